"""How the parameters of a regression give the logits at rows of its design."""

from __future__ import annotations

import itertools

import numpy as np

from ordcat._common import MAX_DENSE_ENTRIES, Array, cached_property, slices
from ordcat.constraints.bound import Axis
from ordcat.constraints.space import Terms
from ordcat.families.logit.specification import LogitSpecification
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.links import Baseline, Continuation, Cumulative, Link
from ordcat.solvers.matrices import (
    Constant,
    along_axis,
    selection,
    triangle_of,
    triangle_with_ones,
)
from ordcat.solvers.regression import Coefficients, Columns, Logits, LogitsAt


class Predictor:
    """The parameters run: slopes, intercepts, and then scores or terms of the scale.

    A row of the design holds the columns of the formula, of the scale, of an offset
    and of any random effects.
    """

    def __init__(self, specification: LogitSpecification, link: str) -> None:
        self.link = link
        self.outcomes = specification.outcomes
        response = specification.response
        design = specification.covariates.design
        labels = specification.table.levels[response][self.outcomes].tolist()
        columns = design.columns
        count = len(labels) - 1
        self.count = count
        self.varying = np.zeros(len(columns), dtype=bool)
        equations = None
        if link == "baseline":
            positions = np.arange(count * len(columns)).reshape(count, -1)
            names = list(columns)
            if count > 1:
                names = [f"{c} [{response}={x}]" for x in labels[1:] for c in columns]
                equations = Axis.of(response, labels[1:])
        else:
            cuts = [f"{a}/{b}" for a, b in itertools.pairwise(labels)]
            for term in design.effects:
                if ":".join(term.factors) in specification.nonparallel:
                    self.varying |= term.columns
                    equations = Axis(
                        response, tuple(cuts), tuple(labels[:-1]), (response,)
                    )
            positions = np.full((count, len(columns)), -1)
            names = []
            for k, column in enumerate(columns):
                if column != "Intercept":
                    positions[:, k] = len(names) + np.arange(count) * self.varying[k]
                    by_cut = [f"{column} [{cut}]" for cut in cuts]
                    names += by_cut if self.varying[k] else [column]
            if link == "stereotype":
                names += [f"Intercept [{response}={x}]" for x in labels[1:]]
            else:
                word = "threshold" if link == "cumulative" else "Intercept"
                names += [f"{word}[{cut}]" for cut in cuts]
        self.terms = Terms(design, positions, equations)
        self.n_linear = len(names)
        self.slopes = np.unique(positions[:, [c != "Intercept" for c in columns]])
        self.columns = list(columns)
        self.scale_terms: Terms | None = None
        self.centre = np.zeros(0)  # of the columns of the scale
        self.mean_row = np.zeros(0)  # of the columns whose slopes the scores multiply
        if link == "stereotype":
            names += [f"score[{x}]" for x in labels[1:-1]]
            means = specification.covariates.rows.mean(axis=0)
            self.mean_row = means[positions[0] >= 0]
        elif specification.scale is not None:
            spread = specification.scale.design
            kept = np.array([c != "Intercept" for c in spread.columns])
            places = np.where(kept, len(names) + np.cumsum(kept) - 1, -1)
            self.scale_terms = Terms(spread, places[None])
            names += [f"scale[{c}]" for c in spread.columns if c != "Intercept"]
            self.columns += spread.columns
            self.centre = specification.scale.rows.mean(axis=0)
        self.spread = slice(len(columns), len(self.columns))
        self.has_offset = specification.offset is not None
        further = specification.designs[1 + (specification.scale is not None) :]
        self.columns += [name for each in further for name in each.design.columns]
        self.names = names
        self.is_linear = len(names) == self.n_linear

    @cached_property
    def link_class(self) -> type[Link]:
        if self.link == "cumulative":
            return Cumulative
        in_stages = self.link == "continuation" or self.count == 1
        return Continuation if in_stages else Baseline

    @cached_property
    def _blocks(self) -> tuple[Array, Array]:
        """The columns of the formula with one slope, and those with one a logit."""
        has_slope = self.terms.positions[0] >= 0
        varies = self.varying | (self.link == "baseline")
        return np.flatnonzero(has_slope & ~varies), np.flatnonzero(varies)

    def from_mean(self, rows: Array) -> Array:
        """With the predictors of a stereotype model centred."""
        if not self.mean_row.size:
            return rows
        rows = rows.copy()
        rows[:, self._blocks[0]] -= self.mean_row
        return rows

    def columns_of(
        self, rows: Array, centred: bool = False, ones: Array | float = 1.0
    ) -> Columns:
        """``centred`` measures the scale from the mean of its terms, not from 0."""
        rows = self.from_mean(rows) if centred else rows
        common, varying = (rows[:, block] for block in self._blocks)
        if self.has_offset:
            common = np.column_stack([common, rows[:, self.spread.stop]])
        if self.link != "baseline":
            varying = np.column_stack([varying, np.zeros(len(rows)) + ones])
        spread = rows[:, self.spread] - centred * self.centre
        if self.scale_terms is not None:
            spread = spread[:, self.scale_terms.positions[0] >= 0]
        return Columns(Constant(common), Constant(varying), Constant(spread))

    def coefficients(self, params: Function) -> Coefficients:
        """The logits of adjacent levels are added up, to those against the first."""
        count = self.count
        positions = self.terms.positions
        common, varying = self._blocks
        # An unobserved level keeps its place between adjacent ones.
        gaps = np.diff(self.outcomes) if self.link == "adjacent" else np.ones(count)
        places = positions[:, varying]
        weights = np.outer(gaps, np.ones(len(varying)))
        if self.link != "baseline":
            places = np.column_stack([places, np.arange(-count, 0) + self.n_linear])
            signs = np.full(count, -1 if self.link == "cumulative" else 1)
            weights = np.column_stack([weights, signs])
        by_logit = params.mapped(
            selection(places.ravel(), params.size, weights.ravel())
        )
        loadings = functions.constant(params.n, gaps)
        if self.link == "adjacent":
            by_logit = by_logit.mapped(along_axis(np.tri(count), places.shape, 0))
            loadings = loadings.mapped(np.tri(count))
        elif self.link == "stereotype":
            loadings = self.scores(params)[1:]
        scale = (
            np.arange(self.n_linear, params.size) if self.scale_terms else common[:0]
        )
        slopes = params[positions[0, common]]
        if self.has_offset:
            slopes = functions.concatenate(
                [slopes, functions.constant(params.n, np.ones(1))]
            )
        return Coefficients(slopes, by_logit, loadings, params[scale])

    def logits(self, params: Function, rows: Array, centred: bool = False) -> Logits:
        return Logits(self.columns_of(rows, centred), self.coefficients(params))

    @cached_property
    def _reported(self) -> Coefficients:
        return self.coefficients(functions.variables(len(self.names)))

    def at(self, rows: Array, params: Array, ones: Array | float = 1.0) -> LogitsAt:
        """The logits at one vector of the reported parameters."""
        return LogitsAt(
            self.columns_of(rows, False, ones), self._reported, params[None]
        )

    def tangent(
        self, rows: Array, params: Array | None = None, ones: Array | float = 1.0
    ) -> Array:
        """The slopes of the logits in the parameters, (rows * logits, parameters).

        Without ``params``, those of their linear part.
        """
        MAX_DENSE_ENTRIES.check(
            float(len(rows)) * self.count * len(self.names),
            "Patterns times levels times parameters",
            "Use fewer terms, or round the covariates.",
        )
        at = np.zeros(len(self.names)) if params is None else params
        return self.at(rows, at, ones).jacobian()[0]

    def short_tangent(self, rows: Array, params: Array | None = None) -> Array:
        """Few rows with the same mean cross-products as :meth:`tangent`."""
        if len(rows) <= rows.shape[1]:
            return self.tangent(rows, params)
        if params is None or self.is_linear:
            triangle = triangle_with_ones(rows)
            triangle *= np.sqrt(len(triangle) / len(rows))
            return self.tangent(triangle[:, :-1], None, triangle[:, -1])
        parts = slices(len(rows), self.count * len(params))
        found = triangle_of(self.tangent(rows[part], params) for part in parts)
        return found * np.sqrt(len(found) / (len(rows) * self.count))

    def scores(self, params: Function) -> Function:
        """Anderson's scores of the levels, from 0 for the first to 1 for the last."""
        places = np.r_[-1, self.n_linear : params.size, -1]
        return params.mapped(selection(places, params.size)) + np.eye(len(places))[-1]

    def log_units(self, params: Function) -> Function:
        """For each parameter: the log of its unit when the scale is centred."""
        assert self.scale_terms is not None
        of_scale = params.mapped(selection(self.scale_terms.positions[0], params.size))
        is_linear = np.arange(params.size) < self.n_linear
        return of_scale.mapped(np.outer(is_linear, self.centre))

    def effect_at_mean(self, params: Function) -> Function:
        """For each parameter of a stereotype model: what centring adds to it."""
        mean = params[self.slopes].mapped(np.tile(self.mean_row, (self.count, 1)))
        places = np.arange(-self.count, 0) + self.n_linear
        return (self.scores(params)[1:] * mean).mapped(selection(places, params.size).T)

    def generic_params(self, rows: Array) -> Array:
        """A point without coincidences, at which every logit is moderate."""
        largest = abs(rows).max(axis=0, keepdims=True)
        sizes = abs(self.tangent(largest)).max(axis=0)
        params = np.random.default_rng(0).uniform(0.2, 1, len(sizes))
        params /= np.where(sizes > 0, sizes, 1)
        if self.scale_terms is not None:
            params[self.n_linear :] = 0
        return params
