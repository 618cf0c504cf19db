"""A fitted latent class model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from ordcat._common import Array, Matrix, cached_property, listing
from ordcat.exceptions import BoundaryWarning, IdentificationWarning, InferenceError
from ordcat.families.fit import Fit
from ordcat.families.latent.labelling import Labelling
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.inference.hypotheses import margin_llf
from ordcat.inference.protocols import Nested
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import aliased_columns, dense, rank, unit_rows
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.mixture.saturated import saturated_fit
from ordcat.solvers.problem import Estimates
from ordcat.tables.table import Sample, distinct_rows

if TYPE_CHECKING:
    from ordcat.families.latent.family import LatentFamily

_ON_BOUNDARY = 1e-6
_CHECK_BUDGET = 2e9  # operations that the check of identification may cost


class LatentFit(Fit):
    family: LatentFamily
    parameterization: LatentParameterization
    is_mixture = True

    @cached_property
    def mixture(self) -> Mixture:
        return self.parameterization.mixture(self.estimates.x)

    @property
    def batch_size(self) -> int:
        return int(np.clip(32_000 // self.parameterization.patterns.size, 4, 100))

    @property
    def n_saturated(self) -> int:
        totals = self.family.group_totals
        return (self.family.n_cells // len(totals) - 1) * int((totals > 0).sum())

    def dimension(self, held: Array) -> int:
        parameterization = self.family.for_solving
        design = parameterization.patterns.design @ parameterization.to_logits_of_class
        aliased = design.shape[1] - rank(design)
        free = self.parameterization.n - aliased * (parameterization.classes - 1)
        if not held.any():
            return free
        at = Point(parameterization.x_of(self.mixture))
        n_sums = parameterization.identification.size
        held = np.append(held, np.ones(n_sums, dtype=bool))
        normals = self.jacobian(parameterization.constraints, at, held)
        return free - rank(unit_rows(normals)) + n_sums

    def root_of_inequalities(self, least_favourable: bool) -> Array:
        if least_favourable:
            raise InferenceError(
                "Where all inequalities bind, classes coincide and are not identified, "
                "so there is no least favourable point. Use method='bootstrap'."
            )
        return self.precision.cone_root(self.point, self.information_at_fit)

    def scores(self, at: Point) -> Matrix:
        patterns = self.family.items.patterns(self.table.codes)
        return self.jacobian(self.parameterization.log_prob(patterns), at)

    def vanishing_at(self, x: Array) -> tuple[Function, Array]:
        logs = self.parameterization.log_parts
        return logs, logs(x) < np.log(_ON_BOUNDARY / 10)

    @cached_property
    def information_without_order(self) -> Array:
        """The outer product of the scores, as the curvature may be negative there."""
        slopes = dense(self.scores(self.point))
        return (slopes.T * self.table.counts) @ slopes

    def at(self, x: Array, sample: Sample | None = None) -> Estimates:
        if sample is None:
            return self.family.evaluated(x, self.family.patterns, self.counts)
        patterns = self.family.items.patterns(sample.codes)
        return self.family.evaluated(x, patterns, sample.counts)

    def saturated_llf(self, sample: Sample) -> Array:
        gaps = (self.family.codes < 0).any()
        if self.family.outcomes and gaps:
            return self.family.outcomes.saturated_llf(sample)
        joint = [saturated_fit(sample.codes, counts)[2] for counts in sample.counts]
        return np.array(joint) - margin_llf(self, sample)

    @property
    def cells(self) -> Array:
        """The full table if it is small, else the patterns that occur."""
        return self.family.outcomes.cells if self.family.outcomes else self.family.codes

    def expected(self, source: Estimates) -> Sample:
        if outcomes := self.family.outcomes:
            sizes = outcomes.totals_by_cell
        else:
            keys = [self.family.patterns.groups, *(self.cells < 0).T]
            strata = distinct_rows(keys)[0]
            sizes = np.bincount(strata, self.counts[0])[strata]
        log_prob = self.family.log_prob(source.x, self.cells)
        return Sample(self.cells, sizes * np.exp(log_prob))

    @cached_property
    def fitted(self) -> Array:
        return self.expected(self.estimates).counts[0]

    @cached_property
    def observed(self) -> Array:
        return self.family.outcomes.observed if self.family.outcomes else self.counts[0]

    @cached_property
    def pearson(self) -> float:
        """``sum(observed² / fitted) - cases``, for each set of missing answers."""
        family = self.family
        if outcomes := family.outcomes:
            return outcomes.pearson(family.log_prob(self.estimates.x, outcomes.cells))
        cells, masses, _ = saturated_fit(family.codes, self.counts[0])
        groups = family.covariates.pattern_of(self.table, cells)
        masses = masses / np.bincount(groups, masses)[groups]
        masks, example = distinct_rows((family.codes < 0).T)
        total = -self.counts.sum()
        for mask, gaps in enumerate(family.codes[example] < 0):
            counts = self.counts[0] * (masks == mask)
            sizes = np.bincount(family.patterns.groups, counts)
            shown = np.where(gaps, -1, cells)
            numbers, first = distinct_rows(shown.T)
            log_prob = family.log_prob(self.estimates.x, shown[first])[0]
            with np.errstate(all="ignore"):  # with hundreds of items it may be infinite
                ratios = np.bincount(numbers, masses) ** 2 * np.exp(-log_prob)
            total += sizes[groups[first]] @ ratios
        return float(total)

    def lay_out(self, sample: Sample) -> list[Any]:
        if self.family.outcomes:
            return super().lay_out(sample)
        kept = (Sample(sample.codes[n > 0], n[None, n > 0]) for n in sample.counts)
        return [Fit.lay_out(self, member)[0] for member in kept]

    def aligned(self, x: Array) -> Array:
        matched = Labelling(self.parameterization).matched(x, self.mixture)
        return self.parameterization.x_of(matched)

    def embedding(self, other: Nested) -> Estimates | None:
        if not isinstance(other, LatentFit):
            return None
        mine, theirs = self.parameterization, other.parameterization
        same_items = set(mine.items.names) == set(theirs.items.names)
        if theirs.classes > mine.classes or not same_items:
            return None
        codes = self.family.codes[:, list(map(self.table.axis, other.table.variables))]
        design = mine.patterns.design[mine.patterns.groups]
        wanted = theirs.patterns.design[theirs.items.patterns(codes).groups]
        to_own = np.linalg.lstsq(design, wanted, rcond=None)[0]
        if not np.allclose(design @ to_own, wanted, atol=1e-6):
            return None
        # Spare classes are copies of the last, each with its share of that class.
        source = np.minimum(np.arange(mine.classes), theirs.classes - 1)
        numbers = map(theirs.items.names.index, mine.items.names)
        places = np.concatenate(
            [np.flatnonzero(theirs.items.item_of == k) for k in numbers]
        )
        log_theta, labelling = other.mixture.log_theta[:, source], Labelling(mine)
        mixture = Mixture(
            log_theta[:, :, places], other.mixture.gamma[:, source] @ to_own.T
        )
        mixture = labelling.nearest_allowed(mixture, np.random.default_rng(0))
        same_rules = repr(self.family.constraint) == repr(other.family.constraint)
        same_rules &= self.family.association in (None, other.family.association)
        if labelling.violation(mixture)[0] > 1e-5 and not same_rules:
            return None
        return self.at(mine.x_of(mixture))

    def singularity(self, point: Estimates) -> str | None:
        theta = np.exp(self.parameterization.mixture(point.x).log_theta[0])
        distances = abs(theta[:, None] - theta).max(axis=2) + np.eye(len(theta))
        if distances.min() < 1e-5:
            return "two classes coincide, so they are not identified"
        return None

    @cached_property
    def _shares(self) -> Array:
        return self.parameterization.patterns.posterior(self.mixture)[0][0]

    @property
    def entropy(self) -> float:
        if self.family.n_classes == 1:
            return 1.0
        total = special.entr(self._shares).sum(axis=0) @ self.counts[0]
        return float(1 - total / (self.counts.sum() * np.log(self.family.n_classes)))

    @property
    def classification_error(self) -> float:
        return float(1 - self._shares.max(axis=0) @ self.counts[0] / self.counts.sum())

    def _unidentified(self) -> bool:
        parameterization = self.parameterization
        if self.df < 0 and not self.has_prior:
            return True
        cost = parameterization.patterns.size * parameterization.inner.size**2
        if cost + 10 * parameterization.n**3 > _CHECK_BUDGET:
            return False
        return any(
            self.precision.given_active.undetermined(self.jacobian(f), 1e-3).any()
            for f in (parameterization.theta, parameterization.class_sizes)
        )

    def troubles(self) -> list[Warning]:
        found: list[Warning] = []
        items, levels = self.parameterization.items, self.table.levels
        low = np.argwhere(np.exp(self.mixture.log_theta[0]) < _ON_BOUNDARY)
        pairs = zip(items.names, items.seen, strict=True)
        answers = [f"{name}={x}" for name, seen in pairs for x in levels[name][seen]]
        names = [f"P({answers[c]} | class={k + 1})" for k, c in low]
        sizes = self.point.value(self.parameterization.class_sizes)[0]
        empty = np.flatnonzero(sizes < _ON_BOUNDARY)
        if names := [f"P(class={k + 1})" for k in empty] + names:
            message = (
                f"Some estimates are 0, on the boundary: {listing(names)}. Their "
                "logits are infinite, and the standard errors take them as known. "
                "fit_map() keeps estimates inside."
            )
            found.append(BoundaryWarning(message))
        design = self.family.patterns.design
        if self.family.n_classes > 1 and len(aliased := aliased_columns(design)):
            columns = np.array(self.family.covariates.design.columns)[aliased]
            message = (
                f"{listing(columns)} cannot be told apart from the other covariates "
                "or the intercept, so the logits of the classes are arbitrary. Drop "
                "constant and collinear terms."
            )
            found.append(IdentificationWarning(message))
        if self._unidentified():
            cause = "other values fit equally well, as when classes coincide"
            if self.df < 0:
                cause = "it has more parameters than the table has free cells"
            message = (
                f"The model is not identified: {cause}. Use fewer classes, more items "
                "or constraints, or fit_map()."
            )
            found.append(IdentificationWarning(message))
        return found
