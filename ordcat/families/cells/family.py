"""Estimation for models with a probability for each cell."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import replace
from functools import partial

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import TINY_SINGLE
from ordcat.bayes.penalty import Penalty
from ordcat.exceptions import InferenceError, SpecificationError
from ordcat.families.cells.asymptotics import CellAsymptotics
from ordcat.families.cells.data import CellData
from ordcat.families.cells.dimensions import CellDimensions
from ordcat.families.cells.empty_cells import CellActiveSet, CellDiagnosis, CellLimits
from ordcat.families.cells.information import CellInformation
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.cells.priors import CellPriorTerms
from ordcat.families.cells.table_fit import CellQuantities, CellTableFit
from ordcat.likelihood.family import Family
from ordcat.likelihood.parts import FitParts
from ordcat.likelihood.solved import Solved
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.priors import CloggEliason, Jeffreys, Prior
from ordcat.solvers.problem import Estimates, Solution
from ordcat.solvers.search import SolverRuns, Standing, Wave, reported, search
from ordcat.solvers.systems import SPARSE_FROM
from ordcat.solvers.unidimensional import Restrictions, unidimensional_newton
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample

_STARTS = 5


class CellFamily(Family):
    data: CellData
    tie = 0.0  # log-likelihoods of two starts that are this close have met
    parts = FitParts(
        active_set=CellActiveSet,
        information=CellInformation,
        limits=CellLimits,
        dimensions=CellDimensions,
        quantities=CellQuantities,
        diagnosis=CellDiagnosis,
        asymptotics=CellAsymptotics,
        table_fit=CellTableFit,
    )

    @cached_property
    @abstractmethod
    def parameterization(self) -> CellParameterization: ...

    @cached_property
    def as_reported(self) -> CellParameterization:
        return self.parameterization

    @property
    def is_saturated(self) -> bool:
        """Whether Jeffreys' prior is that of a free table."""
        return False

    @cached_property
    def independent_sampling(self) -> Sampling:
        return self.data.outcomes.sampling(lambda source: source.log_prob)

    def by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        """A family that lists ``methods`` runs them here."""
        raise SpecificationError("This model has no published algorithms.")

    def default_prior(self, sampling: bool) -> Prior:
        return CloggEliason() if self.data.has_product_of_scores else Jeffreys()

    def prior_terms(self, exact: bool) -> CellPriorTerms:
        return CellPriorTerms(
            self.data.model_name,
            self.data,
            self.is_saturated,
            self._generic_dimension,
            exact,
        )

    def _generic_dimension(self) -> int:
        """Counted at a fit to positive noise, where nothing vanishes."""
        noise = np.random.default_rng(0).uniform(1, 2, self.data.counts.shape)
        estimator = Estimator()
        found = self.maximise(noise, Fitting())
        penalty = partial(self.penalty_for, estimator)
        solved = Solved(
            self.parameterization,
            estimator,
            found,
            penalty,
            self.estimate,
            self.refined,
        )
        return self.parts.dimensions(solved).n_free

    def reproducing(self, other: CellFamily, source: Estimates) -> Estimates | None:
        """The fit to another model's expected counts, if it is perfect."""
        codes, counts = other.data.outcomes.expected_cells(source.log_prob)
        axes = [other.table.axis(name) for name in self.table.variables]
        speck = self.data.speck
        sample = Sample(codes[:, axes], np.where(counts < speck, 0, counts))
        try:
            found = self.estimate(sample, Estimator(), None)
        except InferenceError:
            return None
        gap = self.data.outcomes.saturated_llf(sample) - found.llf
        return found if gap[0] < 10 * speck else None

    def embedding(self, other: Family, estimates: Estimates) -> Estimates | None:
        if not isinstance(other, CellFamily):
            return None
        # A fit may lie in both models by luck, so a fit to noise must do so too.
        big, small = (
            each.variant("unconstrained")
            if each.parameterization.rows.n_inequalities
            else each
            for each in (self, other)
        )
        counts = small.data.counts
        noise = np.random.default_rng(0).uniform(0.7, 1.4, counts.shape)
        blurred = Sample(small.data.outcomes.codes, (counts + counts.mean()) * noise)
        source = small.estimate(blurred, Estimator(), None)
        if big.reproducing(small, source) is None:
            return None
        return self.reproducing(other, estimates)

    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        counts = self.data.outcomes.counts_of(sample)
        if estimator.method is not None:
            return self.by_named_method(counts, estimator)
        return self.maximise(counts, self.fitting(estimator, warm))

    def by_multipliers(
        self, counts: Array, groups: Array, rules: Restrictions, estimator: Estimator
    ) -> tuple[Array, Array]:
        """Vermunt's algorithm within groups, which may split the fixed ones."""
        outcomes = self.data.outcomes
        shares = counts / counts.sum(axis=1, keepdims=True)
        same = groups[:, None] == groups
        prob = outcomes.smoothed(counts)

        def joint(within: Array) -> Array:
            completed = outcomes.completed(shares, np.log(prob))
            scaled = within * (completed @ same + TINY_SINGLE)
            return scaled / outcomes.cell_sums.dot(scaled)[:, outcomes.groups]

        def completed(within: Array) -> Array:
            prob[:] = joint(within)
            return outcomes.completed(shares, np.log(prob))

        limits = (estimator.maxiter, estimator.tol)
        start = prob / (prob @ same)
        within, converged = unidimensional_newton(
            completed, start, groups, rules, *limits
        )
        return joint(within), converged

    def starts(self, counts: Array, fitting: Fitting) -> Array:
        """(batch, starts, n): the data, then no association, then blurred data."""
        parameterization = self.parameterization
        outcomes = self.data.outcomes
        if parameterization.convex:
            if (warm := fitting.warm) and warm.log_prob.min() > -12:
                return np.broadcast_to(warm.x, (len(counts), 1, parameterization.n))
            return parameterization.start(outcomes.smoothed(counts))[:, None]
        shape = fitting.n_starts or _STARTS, outcomes.size
        noise = np.exp(fitting.rng.normal(0, 1, shape))
        noise[0] = 1
        tables = outcomes.smoothed(counts)[:, None] * noise
        tables[:, 1:2] = 1
        flat = tables.reshape(-1, outcomes.size)
        flat = flat / outcomes.cell_sums.dot(flat)[:, outcomes.groups]
        return parameterization.start(flat).reshape(len(counts), -1, parameterization.n)

    @property
    def first_starts(self) -> int:
        """They lie far apart; where they agree, the others are spared."""
        return 2

    def suits_newton(self, counts: Array) -> Array:
        """Whose maximum should be finite, so that plain Newton steps get there."""
        return np.asarray(counts[:, : self.data.outcomes.size].all(axis=1))

    def solved(self, counts: Array, starts: Array, fitting: Fitting) -> SolverRuns:
        """From each start (batch, starts, n) to its maximum."""
        parameterization = self.parameterization
        source = np.arange(len(counts)).repeat(starts.shape[1])
        quick = None
        if not parameterization.convex:
            quick = self.suits_newton(counts).repeat(starts.shape[1])
            quick &= parameterization.n < SPARSE_FROM
        found = parameterization.solve(counts, starts, fitting, quick=quick)
        return SolverRuns.of(found, source)

    def from_solution(self, found: Solution, counts: Array) -> Estimates:
        estimates = self.parameterization.evaluated(found.x, counts).certified_by(found)
        estimates.converged &= np.isfinite(estimates.llf)
        return estimates

    def from_starts(self, counts: Array, starts: Array, fitting: Fitting) -> Estimates:
        """The first starts, and the rest unless those agree."""

        def propose(part: slice, sets: Array) -> SolverRuns:
            runs = self.solved(counts[sets], starts[sets, part], fitting)
            return replace(runs, source=sets[runs.source])

        def disagree(so_far: Standing[SolverRuns]) -> Array:
            return (so_far.n_best < so_far.n_starts) | ~so_far.best.converged

        first = fitting.n_starts or self.first_starts
        waves = [Wave(partial(propose, slice(first)))]
        if first < starts.shape[1]:
            waves.append(Wave(partial(propose, slice(first, None)), needed=disagree))
        found = search(waves, counts.sum(axis=1), self.tie)
        return self.from_solution(reported(found), counts)

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        return self.from_starts(counts, self.starts(counts, fitting), fitting)

    def for_sampling(self, penalty: Penalty) -> CellParameterization:
        return self.parameterization

    def sampling_start(self, sampled: CellParameterization, counts: Array) -> Array:
        return sampled.start(self.data.outcomes.smoothed(counts))[0]

    def aligned_draws(self, x: Array, start: Array) -> Array:
        return x
