"""A fitted latent class model."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np

from ordcat._common import Array, listing
from ordcat.exceptions import (
    BoundaryWarning,
    IdentificationWarning,
    InferenceError,
    LimitError,
)
from ordcat.inference.protocol import Estimates
from ordcat.models.cells.outcomes import log_likelihood
from ordcat.models.chart import Estimator
from ordcat.models.fit import Fit
from ordcat.models.latent import labelling
from ordcat.models.latent.charts import LogitChart
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import rank, unit_rows
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.tables.table import Sample, distinct_rows, group_numbers

_ON_BOUNDARY = 1e-6
_CHECK_BUDGET = 2e9  # operations that the check of identification may cost


class LatentFit(Fit):
    @classmethod
    def at_mean(cls, model: Any, estimator: Estimator, x: Array) -> Self:
        """The mean probabilities of some draws."""
        drawn = model._chart.mixture(x)
        log_theta = np.log(np.exp(drawn.log_theta).mean(axis=0, keepdims=True))
        mean = model._chart.x_of(
            Mixture(log_theta, drawn.gamma.mean(axis=0, keepdims=True))
        )
        return cls(
            model, estimator, model._evaluated(mean, model._patterns, model._counts)
        )

    @property
    def chart(self) -> LogitChart:
        return self.model._chart

    @cached_property
    def mixture(self) -> Mixture:
        return self.chart.mixture(self.estimates.x)

    @property
    def batch_size(self) -> int:
        return int(np.clip(10_000 // self.chart.patterns.size, 4, 100))

    @property
    def n_saturated(self) -> int:
        totals = self.model._group_totals
        return (self.model._n_cells // len(totals) - 1) * int((totals > 0).sum())

    def dimension(self, held: Array) -> int:
        chart = self.model._solving_chart
        aliased = len(chart.units) - rank(chart.patterns.design / chart.units)
        free = self.chart.n - aliased * (chart.classes - 1)
        if not held.any():
            return free
        normals = self.jacobian(chart.constraints, Point(chart.x_of(self.mixture)))
        held = np.append(held, np.ones(chart.gauge.size, dtype=bool))
        return free - rank(unit_rows(normals[np.flatnonzero(held)])) + chart.gauge.size

    def root_of_inequalities(self, least_favourable: bool) -> Array:
        if least_favourable:
            raise InferenceError(
                "Where all inequalities bind, classes coincide and are not identified, "
                "so there is no least favourable point. Use method='bootstrap'."
            )
        return self.cone_root(self.point, self.own_information)

    def _log_prob(self, x: Array, codes: Array) -> Array:
        return self.chart.items.patterns(codes).posterior(self.chart.mixture(x))[1]

    def simulate(
        self, rng: np.random.Generator, size: int, source: Estimates | None = None
    ) -> Sample:
        x = (source or self.estimates).x
        if outcomes := self.model._outcomes:
            return outcomes.simulate(self._log_prob(x, outcomes.cells), rng, size)
        drawn = [
            self._simulate_cases(x[[member % len(x)]], rng) for member in range(size)
        ]
        codes = np.vstack([codes for codes, _ in drawn])
        numbers, example = distinct_rows(codes.T)
        pieces = zip(np.split(numbers, size), drawn, strict=True)
        return Sample(
            codes[example],
            np.array([np.bincount(n, w, len(example)) for n, (_, w) in pieces]),
        )

    def _simulate_cases(
        self, x: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Each case keeps its covariates, its weight and its missing answers."""
        items, patterns, mixture = (
            self.chart.items,
            self.chart.patterns,
            self.chart.mixture(x),
        )
        copies = np.maximum(np.round(self.counts[0]), 1).astype(np.int64)
        source = np.repeat(np.arange(len(copies)), copies)
        codes = self.model._codes[source]

        def pick(chances: Array, row: Array) -> Array:
            return (
                rng.random(len(row))[:, None] > chances.cumsum(axis=1)[row, :-1]
            ).sum(axis=1)

        classes = pick(
            np.exp(patterns.log_sizes(mixture.gamma)[0].T), patterns.groups[source]
        )
        for item, axis in enumerate(items.axes):
            levels = pick(
                np.exp(mixture.log_theta[0][:, items.item_of == item]), classes
            )
            codes[:, axis] = np.where(codes[:, axis] < 0, -1, items.seen[item][levels])
        return codes, (self.counts[0] / copies)[source]

    def at(self, x: Array, sample: Sample | None = None) -> Estimates:
        if sample is None:
            return self.model._evaluated(x, self.chart.patterns, self.counts)
        return self.model._evaluated(
            x, self.chart.items.patterns(sample.codes), sample.counts
        )

    @property
    def has_deviance(self) -> bool:
        return self.model._outcomes is not None or not (self.model._codes < 0).any()

    def saturated_llf(self, sample: Sample) -> Array:
        if not self.has_deviance:
            raise LimitError(
                "With missing answers the saturated model needs the full table, which "
                "is too large here. Test against other results, or use missing='drop'."
            )
        if (self.model._codes < 0).any():
            return self.model._outcomes.saturated_llf(sample)
        groups = group_numbers(
            sample.codes, [self.table.axis(name) for name in self.fixed]
        )
        totals = np.array(
            [np.bincount(groups, counts)[groups] for counts in sample.counts]
        )
        return log_likelihood(
            sample.counts, np.log((sample.counts + 1e-300) / (totals + 1e-300))
        )

    @property
    def cells(self) -> Array:
        """The full table if it is small, else the patterns that occur."""
        return self.model._outcomes.cells if self.model._outcomes else self.model._codes

    def expected(self, source: Estimates) -> Sample:
        if outcomes := self.model._outcomes:
            sizes = outcomes.totals_by_cell
        else:
            strata = distinct_rows([self.chart.patterns.groups, *(self.cells < 0).T])[0]
            sizes = np.bincount(strata, self.counts[0])[strata]
        return Sample(self.cells, sizes * np.exp(self._log_prob(source.x, self.cells)))

    @cached_property
    def fitted(self) -> Array:
        return self.expected(self.estimates).counts[0]

    @cached_property
    def observed(self) -> Array:
        return self.model._outcomes.observed if self.model._outcomes else self.counts[0]

    @property
    def pearson(self) -> float:
        if outcomes := self.model._outcomes:
            return outcomes.pearson(self._log_prob(self.estimates.x, outcomes.cells))
        if not self.has_deviance:
            return np.nan
        with np.errstate(all="ignore"):  # with hundreds of items it may be infinite
            return float((self.observed**2 / self.fitted).sum() - self.observed.sum())

    def lay_out(self, sample: Sample) -> list[Any]:
        if self.model._outcomes:
            return super().lay_out(sample)
        kept = (
            Sample(sample.codes[row > 0], row[None, row > 0]) for row in sample.counts
        )
        return [Fit.lay_out(self, own)[0] for own in kept]

    def aligned(self, x: Array) -> Array:
        return self.chart.x_of(
            labelling.matched(self.chart, self.chart.mixture(x), self.mixture)
        )

    def embedding(self, other: Any) -> Estimates | None:
        if not isinstance(other, LatentFit) or other.chart.classes > self.chart.classes:
            return None
        own, theirs = self.chart, other.chart
        if set(own.items.names) != set(theirs.items.names):
            return None
        codes = self.model._codes[
            :, [self.table.axis(v) for v in other.table.variables]
        ]
        design = own.patterns.design[own.patterns.groups]
        wanted = theirs.patterns.design[theirs.items.patterns(codes).groups]
        to_own = np.linalg.lstsq(design, wanted, rcond=None)[0]
        if not np.allclose(design @ to_own, wanted, atol=1e-6):
            return None
        # Spare classes are copies of the last, each with its share of that class.
        source = np.minimum(np.arange(own.classes), theirs.classes - 1)
        places = np.concatenate(
            [
                np.flatnonzero(theirs.items.item_of == theirs.items.names.index(v))
                for v in own.items.names
            ]
        )
        mixture = Mixture(
            other.mixture.log_theta[:, source][:, :, places],
            other.mixture.gamma[:, source] @ to_own.T,
        )
        mixture = labelling.nearest_to_constraints(
            own, mixture, np.random.default_rng(0)
        )
        same_rules = repr(self.model._constraint) == repr(other.model._constraint)
        if labelling.violation(own, mixture)[0] > 1e-5 and not same_rules:
            return None
        return self.at(own.x_of(mixture))

    def singularity(self, point: Estimates) -> str | None:
        theta = np.exp(self.chart.mixture(point.x).log_theta[0])
        distances = abs(theta[:, None] - theta).max(axis=2) + np.eye(len(theta))
        return (
            "two classes coincide, so they are not identified"
            if distances.min() < 1e-5
            else None
        )

    def _unidentified(self) -> bool:
        chart = self.chart
        if self.df < 0 and not self.has_prior:
            return True
        if chart.patterns.size * chart.inner.size**2 + 10 * chart.n**3 > _CHECK_BUDGET:
            return False
        return any(
            self.geometry.undetermined(self.jacobian(f), 1e-3).any()
            for f in (chart.theta, chart.class_sizes)
        )

    def troubles(self) -> list[tuple[str, type[Warning]]]:
        found: list[tuple[str, type[Warning]]] = []
        items, levels = self.chart.items, self.table.levels
        low = np.argwhere(np.exp(self.mixture.log_theta[0]) < _ON_BOUNDARY)
        pairs = zip(items.names, items.seen, strict=True)
        answers = [f"{name}={x}" for name, seen in pairs for x in levels[name][seen]]
        names = [f"P({answers[c]} | class={k + 1})" for k, c in low]
        empty = np.flatnonzero(
            self.point.value(self.chart.class_sizes)[0] < _ON_BOUNDARY
        )
        if names := [f"P(class={k + 1})" for k in empty] + names:
            message = (
                f"Some estimates are 0, on the boundary: {listing(names)}. Their "
                "logits are infinite, and the standard errors take them as known. "
                "fit_map() keeps estimates inside."
            )
            found.append((message, BoundaryWarning))
        if self._unidentified():
            cause = (
                "it has more parameters than the table has free cells"
                if self.df < 0
                else "other values fit equally well, as when classes coincide"
            )
            message = (
                f"The model is not identified: {cause}. Use fewer classes, more items "
                "or constraints, or fit_map()."
            )
            found.append((message, IdentificationWarning))
        return found
