"""Latent class models, ordered or not."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self, cast

import numpy as np
import pandas as pd

from ordcat._common import Array, cached_property
from ordcat._tolerances import SAME_FIT, SLIGHT
from ordcat.constraints.algebra import (
    OF_PROBABILITIES,
    Constraint,
    joined,
    leaves,
    unpacked,
    without,
)
from ordcat.constraints.doubts import variables_of
from ordcat.families.latent import estimation
from ordcat.families.latent.data import (
    SMALL_TABLE,
    LatentData,
    LatentSpecification,
)
from ordcat.families.latent.fit import (
    LatentAsymptotics,
    LatentDiagnosis,
    LatentDimensions,
    LatentInformation,
    LatentLimits,
    LatentParameters,
)
from ordcat.families.latent.labelling import Labelling
from ordcat.families.latent.parameterization import (
    ItemLogits,
    LatentParameterization,
)
from ordcat.families.latent.priors import LatentPriorTerms
from ordcat.families.latent.sampling import CaseByCase
from ordcat.families.latent.score_estimation import maximise_scores
from ordcat.families.latent.scores import ItemScores
from ordcat.families.latent.table_fit import LatentTableFit
from ordcat.likelihood.family import WIDE_SEARCH, Family
from ordcat.likelihood.parts import FitParts
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.priors import Dirichlet, MarginPreserving, Prior
from ordcat.solvers.mixture.likelihood import Mixture, Patterns
from ordcat.solvers.problem import SAME_LLF, Estimates
from ordcat.tables.covariates import Covariates
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample, Table

_ROUGH_STARTS = 4


class LatentFamily(Family, reads=LatentSpecification):
    specification: LatentSpecification
    data: LatentData
    data_class = LatentData
    parts = FitParts(
        information=LatentInformation,
        parameters=LatentParameters,
        limits=LatentLimits,
        dimensions=LatentDimensions,
        diagnosis=LatentDiagnosis,
        asymptotics=LatentAsymptotics,
        table_fit=LatentTableFit,
    )
    is_mixture = True

    def __init__(self, specification: LatentSpecification) -> None:
        super().__init__(specification)
        self.methods = (
            () if specification.association or specification.direct else ("em",)
        )

    def batch_size(self, estimates: Estimates) -> int:
        return int(np.clip(32_000 // self.data.patterns.size, 4, 100))

    def further_starts(self, found: Estimates) -> int:
        """Under RC the best of many maxima may draw few starts, so most must agree."""
        if self.data.association == "RC" and 2 * found.n_best[0] < found.n_starts[0]:
            return WIDE_SEARCH // 2
        return super().further_starts(found)

    @property
    def ordered(self) -> frozenset[str]:
        spaced = self.data.items.names if self.data.association in ("U", "R") else ()
        return super().ordered.union(
            spaced, self.data.covariates.design.ordinal_variables
        )

    @cached_property
    def parameterization(self) -> LatentParameterization:
        return (ItemScores if self.data.association else ItemLogits)(self.data)

    @cached_property
    def as_reported(self) -> LatentParameterization:
        return (ItemScores if self.data.association else ItemLogits)(
            self.data, scaled=False
        )

    @cached_property
    def without_form(self) -> LatentFamily:
        """Free classes, whose fits are the starts under ``association``."""
        return self.changed(association=None, constraint=joined(None))

    def variant(self, name: str, only: Constraint | None = None) -> Self:
        if name != "equality" or self.data.association != "RC":
            return super().variant(name, only)
        # Scores from 0 to 1 cannot all be equal; the levels are alike without a tie.
        rows = self.parameterization.bound(self.constraint if only is None else only)
        touched = abs(rows.function.slope.array[~rows.equality]).sum(axis=0)
        if not any(touched[tie.inner].any() for tie in self.data.ties):
            return super().variant(name, only)
        values: dict[int, float] = {}
        for tie in self.data.ties:
            if touched[tie.inner].any() or touched[tie.slopes].any():
                values |= dict.fromkeys(tie.slopes, 0.0)
                values |= zip(tie.inner, tie.steps[1:-1] / tie.steps[-1], strict=True)
        return self.holding(values, values.values())

    @property
    def for_solving(self) -> LatentParameterization:
        return self.parameterization.for_solving

    def check_constraints(self) -> None:
        self.for_solving.check_consistent()

    def lifted(self, table: Table) -> Self:
        if (covariates := self.data.covariates.lifted(self.table, table)) is None:
            return self
        direct = tuple(
            replace(
                each,
                covariates=cast(Covariates, each.covariates.lifted(self.table, table)),
            )
            for each in self.specification.direct
        )
        return self.changed(table=table, covariates=covariates, direct=direct)

    def default_prior(self, sampling: bool) -> Prior:
        return Dirichlet(1) if sampling else MarginPreserving()

    def prior_terms(self, exact: bool) -> LatentPriorTerms:
        return LatentPriorTerms(self.data.model_name, self.parameterization, exact)

    def _by_patterns(
        self, sample: Sample, maximise: Callable[[Patterns, Array], Estimates]
    ) -> Estimates:
        filled = sample.counts > 0
        used = filled.any(axis=0)
        most_shared = max(SMALL_TABLE, 2 * filled.sum(axis=1).max())
        if len(filled) > 1 and used.sum() > most_shared:
            # They share few patterns, so each is fitted on its own.
            alone = (Sample(sample.codes, row[None]) for row in sample.counts)
            return Estimates.join([self._by_patterns(each, maximise) for each in alone])
        with np.errstate(all="ignore"):  # a start that breaks down is outranked
            if (
                sample.codes is self.table.codes
                and np.array_equal(sample.counts[0], self.table.counts)
                and len(filled) == 1
            ):
                return maximise(self.data.patterns, self.data.counts)
            patterns = self.data.patterns_of(sample.codes[used])
            return maximise(patterns, sample.counts[:, used])

    def _is_on_covariates(self, part: Constraint) -> bool:
        """Whether it restricts shares by a covariate, or a direct effect."""
        space = self.parameterization.space
        of_shares = (
            variables_of(leaf, space)
            for leaf in leaves(part)
            if unpacked(leaf)[0] in OF_PROBABILITIES
        )
        by_covariate = any(
            set(self.data.fixed) & {*names, *given} for names, given in of_shares
        )
        return by_covariate or any(
            name in repr(part) for name in self.data.direct.names
        )

    @cached_property
    def plain(self) -> LatentFamily | None:
        """Without direct effects or constraints by covariates, if it has any.

        Its classes are the start. So they are numbered by the items alone, and no order
        on their shares can be met by numbering them backwards.
        """
        dropped = []

        def is_dropped(part: Constraint) -> bool:
            dropped.append(self._is_on_covariates(part))
            return dropped[-1]

        constraint = without(self.constraint, is_dropped)
        return (
            self.changed(direct=(), constraint=constraint)
            if any(dropped) or self.data.tilts
            else None
        )

    def _with_equal_shares(self, mixture: Mixture) -> Mixture:
        """The same classes, of their average size whatever the covariates."""
        patterns = self.data.patterns
        sizes = np.exp(patterns.log_sizes(mixture.gamma)) @ self.data.group_totals
        logits = np.log(sizes + 1)[:, :, None]
        return replace(mixture, gamma=logits * estimation.intercept_of(patterns.design))

    def _from_plain(
        self, sample: Sample, fitting: Fitting, first: Estimates
    ) -> Estimates:
        assert self.plain is not None
        classes = self.plain.parameterization.mixture(first.x)
        found = self.finished(sample, fitting, classes)
        if len(self.parameterization.rows) > len(self.plain.parameterization.rows):
            # Where a covariate empties a class, the constraints could empty it for all.
            other = self.finished(sample, fitting, self._with_equal_shares(classes))
            height, other_height = (
                each.llf + self.log_prior(each.x, fitting) for each in (found, other)
            )
            is_better = ~found.converged | (other_height > height + SAME_LLF)
            is_better &= other.converged
            found.put(is_better, other.take(is_better))
        return replace(found, n_starts=first.n_starts, n_best=first.n_best)

    def finished(self, sample: Sample, fitting: Fitting, starts: Mixture) -> Estimates:
        """By Newton's method, from a start for each member."""
        members = iter(range(len(sample.counts)))

        def maximise(patterns: Patterns, counts: Array) -> Estimates:
            chosen = starts.take(np.array([next(members) for _ in counts]))
            return estimation.finished(
                self.parameterization, patterns, counts, chosen, fitting
            )

        return self._by_patterns(sample, maximise)

    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        model = self.parameterization
        fitting = self.fitting(estimator, warm)
        if (plain := self.plain) is not None:
            start = warm and replace(
                warm, x=plain.parameterization.x_of(model.mixture(warm.x))
            )
            return self._from_plain(
                sample, fitting, plain.estimate(sample, estimator, start)
            )
        if isinstance(model, ItemScores):
            free = self.without_form.for_solving
            return self._by_patterns(
                sample, partial(maximise_scores, model, free, fitting=fitting)
            )
        return self._by_patterns(
            sample, partial(estimation.maximise, model, fitting=fitting)
        )

    def refined(
        self, sample: Sample, estimator: Estimator, warm: Estimates
    ) -> Estimates:
        """From the data's classes alone: another maximum would be other classes."""
        if self.rivals:
            return super().refined(sample, estimator, warm)
        fitting = self.fitting(estimator, warm)
        found = self._by_patterns(
            sample, partial(estimation.refined, self.parameterization, fitting=fitting)
        )
        if (failed := ~found.converged).any():
            found.put(
                failed,
                self.estimate(
                    Sample(sample.codes, sample.counts[failed]), estimator, warm
                ),
            )
        return found

    def shares_maximum_with(self, other: Family) -> bool:
        """If they differ only in what covariates do, they have the same classes."""
        if not isinstance(other, LatentFamily) or (self.plain or other.plain) is None:
            return False
        ours, theirs = (
            (
                f.data.n_classes,
                f.data.association,
                (f.plain or f).parameterization.rows.labels(),
            )
            for f in (self, other)
        )
        return ours == theirs

    def rough(self, estimator: Estimator) -> Estimator | None:
        if estimator.n_starts or estimator.method or estimator.tol:
            return None
        if estimation.has_plain_em(self.parameterization, self.penalty_for(estimator)):
            estimator = replace(estimator, method="em", tol=estimation.SCREENING_TOL)
        return replace(estimator, n_starts=_ROUGH_STARTS)

    def work(self, estimator: Estimator, estimates: Estimates) -> float:
        return np.inf if self.data.n_classes > 1 else 0.0

    @cached_property
    def independent_sampling(self) -> Sampling:
        if (outcomes := self.data.outcomes) is None:
            return CaseByCase(self.parameterization)
        return outcomes.sampling(
            lambda source: self.parameterization.log_prob_of(source.x, outcomes.cells)
        )

    def embedding(self, other: Family, estimates: Estimates) -> Estimates | None:
        if not isinstance(other, LatentFamily):
            return None
        mine = self.parameterization
        theirs = other.parameterization
        same_items = set(mine.items.names) == set(theirs.items.names)
        own_effects = pd.Index(self.data.direct.names).get_indexer(
            other.data.direct.names
        )
        if theirs.classes > mine.classes or not same_items or (own_effects < 0).any():
            return None
        codes = self.data.codes[:, list(map(self.table.axis, other.table.variables))]
        design = mine.patterns.design[mine.patterns.groups]
        wanted = theirs.patterns.design[theirs.data.patterns_of(codes).groups]
        to_own = np.linalg.lstsq(design, wanted, rcond=None)[0]
        if not np.allclose(design @ to_own, wanted, atol=SLIGHT):
            return None
        smaller = theirs.mixture(estimates.x)
        # Spare classes are copies of the last, each with its share of that class.
        source = np.minimum(np.arange(mine.classes), theirs.classes - 1)
        numbers = map(theirs.items.names.index, mine.items.names)
        places = np.concatenate(
            [np.flatnonzero(theirs.items.item_of == k) for k in numbers]
        )
        log_theta = smaller.log_theta[:, source]
        labelling = Labelling(mine)
        direct = np.zeros((1, len(self.data.direct.names)))
        direct[:, own_effects] = smaller.direct
        mixture = Mixture(
            log_theta[:, :, places], smaller.gamma[:, source] @ to_own.T, direct
        )
        mixture = labelling.nearest_allowed(mixture, np.random.default_rng(0))
        same_rules = repr(self.constraint) == repr(other.constraint)
        same_rules &= self.data.association in (None, other.data.association)
        if labelling.violation(mixture)[0] > SAME_FIT and not same_rules:
            return None
        return mine.evaluated(mine.x_of(mixture), self.data.counts)
