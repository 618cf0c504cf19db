"""Quantities of a latent class model, where "class" is a variable."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ordcat._common import Array
from ordcat.constraints.space import FormulaSpace
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.table import grid

CLASS = "class"


@dataclass
class LatentSpace(FormulaSpace):
    chart: Any

    def _product(self, variables: Sequence[str], with_sizes: bool) -> Function:
        """Products of item probabilities, summed over class if it is not named."""
        items, chart = self.chart.items, self.chart
        names = list(variables) if CLASS in variables else [*variables, CLASS]
        cells = grid(self.shape(names))
        classes = cells[:, names.index(CLASS)]
        places: list[Array] = []
        for name, column in zip(names, cells.T, strict=True):
            if name != CLASS:
                own = items.places(items.names.index(name))[column]
                places.append(np.where(own < 0, -1, classes * items.width + own))
        if len(places) == 1 and not with_sizes:
            return chart.theta.mapped(selection(places[0], chart.theta.size))
        logs = [
            chart.log_theta.mapped(selection(own, chart.theta.size)) for own in places
        ]
        if with_sizes:
            logs.append(functions.log(chart.class_sizes)[classes])
        possible = np.all([own >= 0 for own in places] or [classes >= 0], axis=0)
        joint = functions.exp(sum(logs[1:], logs[0])) * (1.0 * possible)
        if CLASS in variables:
            return joint
        rest = np.arange(joint.size) // chart.classes
        return joint.mapped(selection(rest, joint.size // chart.classes).T)

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        return self._product(variables, CLASS not in free or len(variables) == 1)

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if list(given) == [CLASS]:
            return self._product([*variables, CLASS], False)
        return super().conditional(variables, given)
