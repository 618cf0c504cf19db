"""Quantities of a latent class model, where "class" is a variable."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array
from ordcat.constraints.space import FormulaSpace
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.table import grid

if TYPE_CHECKING:
    from ordcat.families.latent.parameterization import LatentParameterization

CLASS = "class"


@dataclass
class LatentSpace(FormulaSpace):
    parameterization: LatentParameterization
    sums_out = False  # within a class, the items are independent

    def _product(self, variables: Sequence[str], with_sizes: bool) -> Function:
        """Products of item probabilities, summed over class if it is not named."""
        items, parameterization = self.parameterization.items, self.parameterization
        names = list(variables) if CLASS in variables else [*variables, CLASS]
        cells = grid(self.shape(names))
        classes = cells[:, names.index(CLASS)]
        places: list[Array] = []
        for name, column in zip(names, cells.T, strict=True):
            if name != CLASS:
                where = items.places(items.names.index(name))[column]
                places.append(np.where(where < 0, -1, classes * items.width + where))
        picks = [selection(where, parameterization.theta.size) for where in places]
        if len(picks) == 1 and not with_sizes:
            return parameterization.theta.mapped(picks[0])
        logs = [parameterization.log_theta.mapped(each) for each in picks]
        if with_sizes:
            logs.append(functions.log(parameterization.class_sizes)[classes])
        possible = np.all([where >= 0 for where in places] or [classes >= 0], axis=0)
        joint = functions.exp(sum(logs[1:], logs[0])) * (1.0 * possible)
        if CLASS in variables:
            return joint
        rest = np.arange(joint.size) // parameterization.classes
        return joint.mapped(selection(rest, joint.size // parameterization.classes).T)

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        return self._product(variables, CLASS not in free or len(variables) == 1)

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if list(given) == [CLASS]:
            return self._product([*variables, CLASS], False)
        return super().conditional(variables, given)
