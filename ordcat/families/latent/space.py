"""Quantities of a latent class model, where "class" is a variable."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat.constraints.space import FormulaSpace
from ordcat.families.latent.data import CLASS
from ordcat.families.latent.items import Items
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.table import grid


@dataclass
class LatentSpace(FormulaSpace):
    items: Items
    theta: Function  # class by class, the probability of each level
    log_theta: Function
    class_sizes: Callable[[], Function]
    sums_out = False  # within a class, the items are independent

    def _product(self, variables: Sequence[str], with_sizes: bool) -> Function:
        """Products of item probabilities, summed over class if it is not named."""
        items = self.items
        n_classes = len(self.levels[CLASS])
        names = list(variables) if CLASS in variables else [*variables, CLASS]
        cells = grid(self.shape(names))
        classes = cells[:, names.index(CLASS)]
        places: list[Array] = []
        for name, column in zip(names, cells.T, strict=True):
            if name != CLASS:
                where = items.places(items.names.index(name))[column]
                places.append(np.where(where < 0, -1, classes * items.width + where))
        picks = [selection(where, self.theta.size) for where in places]
        if len(picks) == 1 and not with_sizes:
            return self.theta.mapped(picks[0])
        logs = [self.log_theta.mapped(each) for each in picks]
        if with_sizes:
            logs.append(functions.log(self.class_sizes())[classes])
        possible = np.all([where >= 0 for where in places] or [classes >= 0], axis=0)
        joint = functions.exp(sum(logs[1:], logs[0])) * (1.0 * possible)
        if CLASS in variables:
            return joint
        rest = np.arange(joint.size) // n_classes
        return joint.mapped(selection(rest, joint.size // n_classes).T)

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        return self._product(variables, CLASS not in free or len(variables) == 1)

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if list(given) == [CLASS]:
            return self._product([*variables, CLASS], False)
        return super().conditional(variables, given)
