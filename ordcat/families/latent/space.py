"""Quantities of a latent class model, where "class" is a variable."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ordcat._common import MAX_CELLS, Array
from ordcat.constraints.space import FormulaSpace
from ordcat.families.latent.data import CLASS, LatentData
from ordcat.families.latent.items import Items
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.solvers.mixture.direct import tilted_logs
from ordcat.tables.table import distinct_rows, grid


@dataclass
class LatentSpace(FormulaSpace):
    items: Items
    theta: Function  # class by class, the probability of each level
    log_theta: Function
    class_sizes: Callable[[], Function]
    data: LatentData
    log_sizes_at: Callable[[Array], Function]  # at rows of the covariates' design
    direct: Function
    sums_out = False  # within a class, the items are independent

    @property
    def predictors(self) -> Sequence[str]:
        return self.data.fixed

    @property
    def usual_variables(self) -> Sequence[str]:
        return [*self.items.names, CLASS]

    def _over_cases(
        self, variables: Sequence[str], codes: Array, shares: Array
    ) -> Function:
        """Joint probabilities, where the covariates have some codes in some shares."""
        data = self.data
        items = self.items
        frame = data.covariates.frame(data.table, codes)
        is_own = codes is data.covariates.patterns
        design = (
            data.covariates.rows
            if is_own
            else data.covariates.for_new_data(data.table, frame)[0]
        )
        tilts = {
            tilt.item: tilt
            for tilt in (data.tilts if is_own else data.direct.tilts(frame))
        }
        names = [CLASS, *(name for name in variables if name in items.names)]
        *columns, group = grid([*self.shape(names), len(codes)]).T
        by_name = dict(zip(names, columns, strict=True))
        place = columns[0] * len(codes) + group
        logs = self.log_sizes_at(design)[place]
        weights = shares[group]
        for name in names[1:]:
            item = items.names.index(name)
            level = items.places(item)[by_name[name]]
            weights = weights * (level >= 0)
            level = np.maximum(level, items.starts[item])
            if item in tilts:
                tilted = tilted_logs(
                    self.log_theta, self.direct, tilts[item], data.n_classes
                )
                logs = (
                    logs
                    + tilted[place * items.sizes[item] + level - items.starts[item]]
                )
            else:
                logs = logs + self.log_theta[columns[0] * items.width + level]
        by_name |= {name: codes[group, data.table.axis(name)] for name in data.fixed}
        shape = self.shape(variables)
        cells = np.ravel_multi_index([by_name[name] for name in variables], shape)
        return functions.exp(logs).mapped(selection(cells, math.prod(shape), weights).T)

    def standardized(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        data = self.data
        if not (set_alike := [name for name in given if name in data.fixed]):
            return self.conditional(variables, given)
        codes = data.covariates.patterns.copy()
        axes = list(map(data.table.axis, set_alike))
        codes[:, axes] = 0
        numbers, example = distinct_rows(codes.T)
        shares = np.bincount(numbers, data.group_totals) / data.group_totals.sum()
        settings = grid(self.shape(set_alike))
        cure = "Round the covariate in given=."
        MAX_CELLS.check(
            float(len(settings)) * len(example), "Predictions to average", cure
        )
        codes = np.tile(codes[example], (len(settings), 1))
        codes[:, axes] = settings.repeat(len(example), axis=0)
        joint = self._over_cases(
            [*variables, *given], codes, np.tile(shares, len(settings))
        )
        return self._given(joint, given)

    def _given(self, joint: Function, given: Sequence[str]) -> Function:
        """Divided by its sum over the axes before those given."""
        size = math.prod(self.shape(given))
        stratum = np.arange(joint.size) % size
        totals = joint.mapped(selection(stratum, size).T)
        return (
            joint
            * functions.reciprocal(totals + totals.zero_rows())[stratum]
            * ~joint.zero_rows()
        )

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
        data = self.data
        if set(variables) & set(data.fixed):
            shares = data.group_totals / data.group_totals.sum()
            return self._over_cases(variables, data.covariates.patterns, shares)
        return self._product(variables, CLASS not in free or len(variables) == 1)

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if set(self.data.fixed) & {*variables, *given}:
            return self._given(self.margin([*variables, *given]), given)
        if list(given) == [CLASS]:
            return self._product([*variables, CLASS], False)
        return super().conditional(variables, given)
