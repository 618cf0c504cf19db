"""Quantities of a logit model, also at patterns of the predictors that no case has."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np

from ordcat._common import MAX_CELLS, MAX_DENSE_ENTRIES, Array, cached_property, slices
from ordcat.constraints.bound import Axis, BoundQuantity, transformed
from ordcat.constraints.space import CellSpace
from ordcat.exceptions import ConstraintError, DataError
from ordcat.families.logit.data import LogitData
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.formula import names_in
from ordcat.tables.table import distinct_rows, grid, locate


@dataclass
class RegressionSpace(CellSpace):
    """Over the patterns that cases have."""

    data: LogitData
    probabilities_at: Callable[[Array], Function]  # at rows of the design

    @property
    def response(self) -> str:
        return self.data.response

    def shifts(
        self, response: str, by: str, given: Sequence[str]
    ) -> BoundQuantity | None:
        data = self.data
        predictor = data.predictor
        design = data.design
        own = [term for term in design.effects if by in term.variables]
        columns = np.any([term.columns for term in own], axis=0)
        parallel = predictor.is_linear and not (predictor.varying & columns).any()
        alone = {name for t in own for f in t.factors for name in names_in(f)} & {
            *self.levels
        } == {by}
        ordinal = data.link != "baseline" or predictor.count == 1
        known = response == self.response and {*given} <= {*self.predictors}
        if not (own and parallel and alone and ordinal and known):
            return None
        axis = self.axis(by)
        codes = np.tile(data.covariates.patterns[0], (len(axis.labels), 1))
        codes[:, data.table.axis(by)] = np.arange(len(codes))
        rows = data.rows_for(data.covariates.frame(data.table, codes))[0]
        rows = rows[:, : len(columns)] * columns
        if by in self.numbers and columns.sum() == 1:
            # A curve of one slope that runs one way is ordered if its two ends are.
            steps = np.diff(rows[:, columns].ravel())
            if (steps >= 0).all() or (steps <= 0).all():
                rows = rows[[0, -1]]
                axis = Axis.of(by, [axis.labels[0], axis.labels[-1]])
        picks = selection(predictor.terms.positions[0], len(self.param_names))
        effects = self.params().mapped(rows @ picks)
        words = [f"effect({by}={label})" for label in axis.labels]
        return BoundQuantity.labelled(
            effects, [axis], words, ordered=frozenset([response])
        )

    def between_neighbours(self, slopes: BoundQuantity) -> BoundQuantity:
        names = [axis.name for axis in slopes.axes]
        if self.data.link != "baseline" or self.response not in names:
            return slopes
        k = names.index(self.response)
        steps = np.eye(slopes.shape[k]) - np.eye(slopes.shape[k], k=-1)
        function = transformed(slopes.function, slopes.defined, steps, k)[0]
        return replace(slopes, function=function, words="step of " + slopes.words)

    def scores(self, variable: str | None) -> list[BoundQuantity]:
        data = self.data
        if data.link != "stereotype":
            return super().scores(variable)
        name = data.response
        if variable not in (None, name):
            raise ConstraintError(f"Only the response, {name!r}, has scores.")
        labels = tuple(self.levels[name][data.specification.outcomes].tolist())
        words = [f"score({name}={label})" for label in labels]
        scores = data.predictor.scores(self.params())
        return [BoundQuantity.labelled(scores, [Axis.of(name, labels)], words)]

    def coef(self, term: str) -> BoundQuantity:
        terms = self.data.predictor.scale_terms
        of_scale = terms if term.startswith("scale[") else None
        if of_scale and (found := of_scale.bind(term[6:-1], self.params())):
            words = [f"scale[{word}]" for word in found.words.ravel()]
            return BoundQuantity.labelled(found.function, found.axes, words)
        return super().coef(term)

    def standardized(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        data = self.data
        table = data.table
        names = data.covariates.names
        outcomes = data.specification.outcomes
        if list(variables) != [data.response]:
            raise ConstraintError(
                f"Only the response, {data.response!r}, can be standardized. Name "
                "the predictor in given=."
            )
        codes = data.covariates.patterns.copy()
        axes = [table.axis(name) for name in given]
        codes[:, axes] = 0
        numbers, example = distinct_rows(codes.T)
        totals = data.outcomes.totals
        shares = np.bincount(numbers, totals) / totals.sum()
        example = example[shares > 0]
        shares = shares[shares > 0]
        settings = grid(self.shape(given)) if given else np.zeros((1, 0), dtype=int)
        MAX_DENSE_ENTRIES.check(
            float(len(settings)) * len(example) * len(outcomes),
            "Predictions to average",
            "Round the predictor in given=, or use get_margeff().",
        )
        size = len(self.levels[data.response])
        is_predictor = np.isin(table.variables, names)

        def averaged(chosen: Array) -> Function:
            """At some settings, with the levels of the response running fastest."""
            patterns = np.tile(codes[example], (len(chosen), 1))
            patterns[:, axes] = np.repeat(chosen, len(example), axis=0)
            frame = data.covariates.frame(table, patterns)
            rows = data.rows_for(frame)[0] if names else data.rows
            setting = np.arange(len(patterns)) // len(example)
            if (loose := ~data.determines(rows)).any():
                cells = np.where(is_predictor, patterns[loose], -1)
                raise ConstraintError(
                    "Standardizing needs predictions that the data do not determine, "
                    f"as at {table.name_cells(cells, 2)}. Merge levels, or drop the "
                    "interaction."
                )
            places = (outcomes + size * setting[:, None]).ravel()
            weights = np.repeat(np.tile(shares, len(chosen)), len(outcomes))
            averaging = selection(places, size * len(chosen), weights).T
            return self.probabilities_at(rows).mapped(averaging)

        parts = slices(len(settings), 20 * len(example) * len(outcomes))
        blocks = [functions.on_demand(partial(averaged, settings[p])) for p in parts]
        by_level = np.arange(size * len(settings)).reshape(-1, size).T.ravel()
        possible = np.isin(np.arange(size), outcomes).repeat(len(settings))
        return functions.concatenate(blocks)[by_level] * possible


@dataclass
class LogitSpace(RegressionSpace):
    """For reports, which reach other patterns too."""

    @cached_property
    def _whole(self) -> CellSpace:
        """Over every pattern at which the data determine the logits."""
        data = self.data
        table = data.table
        covariates = data.covariates
        outcomes = data.specification.outcomes
        shape = [len(table.levels[name]) for name in covariates.names]
        size = math.prod(map(float, shape))
        observed = CellSpace(
            **{field.name: getattr(self, field.name) for field in fields(CellSpace)}
        )
        if size == len(covariates.patterns) or size * len(outcomes) > MAX_CELLS:
            return observed
        codes = np.zeros((int(size), len(table.shape)), dtype=int)
        codes[:, list(map(table.axis, covariates.names))] = grid(shape)
        try:
            rows = data.rows_for(covariates.frame(table, codes))[0]
        except DataError:
            return observed
        known = data.determines(np.nan_to_num(rows)) & ~np.isnan(rows).any(axis=1)
        impossible = data.specification.impossible
        if impossible is not None and len(impossible):
            known &= locate(codes, impossible) < 0
        cells = np.repeat(codes[known], len(outcomes), axis=0)
        cells[:, table.axis(data.response)] = np.resize(outcomes, len(cells))
        prob = self.probabilities_at(rows[known])
        shares = np.full(len(cells), 1 / len(outcomes))
        return replace(observed, cells=lambda: prob, codes=cells, shares=shares)

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        if self.fixed and set(self.fixed) <= set(free):
            return self._whole.margin(variables, free)
        return super().margin(variables, free)

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if self.fixed and set(self.fixed) == set(given):
            return self._whole.conditional(variables, given)
        return super().conditional(variables, given)
