"""Estimation for models with a probability for each cell."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from ordcat._common import Array, cached_property, slices
from ordcat.bayes import hamiltonian, metropolis
from ordcat.bayes.mass import Order
from ordcat.bayes.penalty import Penalty
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError, SpecificationError
from ordcat.families.cells.fit import CellFit
from ordcat.families.cells.outcomes import Known, Outcomes
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.cells.posterior import posterior_target
from ordcat.families.cells.priors import CellPriorTerms
from ordcat.families.family import Family
from ordcat.families.specification import Estimator, Fitting
from ordcat.priors import CloggEliason, Jeffreys, Prior
from ordcat.solvers.functions import Point
from ordcat.solvers.problem import Estimates, Solution
from ordcat.solvers.systems import SPARSE_FROM
from ordcat.solvers.unidimensional import Restrictions, unidimensional_newton
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample, possible_cells

_STARTS = 5


class CellFamily(Family):
    fit_class: type[CellFit] = CellFit

    has_product_of_scores = False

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
    def leverages(self) -> Array:
        """Of each group of cells in the design of its predictors."""
        return np.ones(self.outcomes.n_groups)

    @cached_property
    def independent_sampling(self) -> Sampling:
        return self.outcomes.sampling(lambda source: source.log_prob)

    def fit_at(self, estimator: Estimator, estimates: Estimates) -> CellFit:
        return self.fit_class(self, estimator, estimates)

    def predicted(self, x: Array, log_prob: Array) -> tuple[Array, Array]:
        """Each cell's probability within its group, and the cases in that group."""
        return np.exp(log_prob), self.outcomes.totals_by_cell

    def mean_of(self, x: Array) -> Estimates:
        parts = slices(len(x), 8 * self.outcomes.size)
        log_probs = (self.parameterization.log_prob(x[part]) for part in parts)
        prob = sum(np.exp(each).sum(axis=0) for each in log_probs)
        log_prob = np.log(np.maximum(prob / len(x), 1e-300))[None]
        return self.evaluated(x.mean(axis=0)[None], self.counts, log_prob)

    def loglike(self, at: Point) -> float:
        # A Poisson likelihood is shifted, to equal the multinomial one at the fit.
        return super().loglike(at) + self.as_reported.poisson * float(self.counts.sum())

    def by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        """A family that lists ``methods`` runs them here."""
        raise SpecificationError("This model has no published algorithms.")

    def use_cells(
        self, cells: Array, fixed: Sequence[str], known: Known | None = None
    ) -> None:
        self.fixed = tuple(fixed)
        self.outcomes = Outcomes(self.table, cells, fixed, known)
        self.counts = self.outcomes.counts

    def use_grid(self, impossible: Array, fixed: Sequence[str]) -> None:
        self.use_cells(possible_cells(self.table, impossible), fixed)

    def default_prior(self, sampling: bool) -> Prior:
        return CloggEliason() if self.has_product_of_scores else Jeffreys()

    def prior_terms(self, exact: bool) -> CellPriorTerms:
        return CellPriorTerms(self, exact)

    def evaluated(
        self, x: Array, counts: Array, log_prob: Array | None = None
    ) -> Estimates:
        if log_prob is None:
            with np.errstate(all="ignore"):
                log_prob = self.parameterization.log_prob(x)
        llf = self.outcomes.llf(counts, log_prob)
        return Estimates.at(x, log_prob, llf, len(self.parameterization.rows))

    def from_solution(
        self, found: Solution, counts: Array, slack: Array | float = 1e-10
    ) -> Estimates:
        """The best of the starts of each row of counts; the starts run fastest."""
        source = np.arange(len(counts)).repeat(count := len(found.x) // len(counts))
        best, reached = found.best(source, slack)
        estimates = self.evaluated(best.x, counts).certified_by(best)
        estimates.converged &= np.isfinite(estimates.llf)
        estimates.n_starts[:], estimates.n_best[:] = count, np.bincount(source, reached)
        return estimates

    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        counts = self.outcomes.counts_of(sample)
        if estimator.method is not None:
            return self.by_named_method(counts, estimator)
        return self.maximise(counts, self.fitting(estimator, warm))

    def by_multipliers(
        self, counts: Array, groups: Array, rules: Restrictions, estimator: Estimator
    ) -> tuple[Array, Array]:
        """Vermunt's algorithm within groups, which may split the fixed ones."""
        outcomes, shares = self.outcomes, counts / counts.sum(axis=1, keepdims=True)
        same, prob = groups[:, None] == groups, outcomes.smoothed(counts)

        def joint(within: Array) -> Array:
            completed = outcomes.completed(shares, np.log(prob))
            scaled = within * (completed @ same + 1e-30)
            return scaled / outcomes.cell_sums.dot(scaled)[:, outcomes.groups]

        def completed(within: Array) -> Array:
            prob[:] = joint(within)
            return outcomes.completed(shares, np.log(prob))

        limits, start = (estimator.maxiter, estimator.tol), prob / (prob @ same)
        within, converged = unidimensional_newton(
            completed, start, groups, rules, *limits
        )
        return joint(within), converged

    def starts(self, counts: Array, fitting: Fitting) -> Array:
        """(batch, starts, n): the data, then no association, then blurred data."""
        parameterization, outcomes = self.parameterization, self.outcomes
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

    def from_starts(self, counts: Array, starts: Array, fitting: Fitting) -> Estimates:
        parameterization = self.parameterization
        # Without empty cells, plain Newton steps mostly get there.
        full = counts[:, : self.outcomes.size].all(axis=1).repeat(starts.shape[1])
        small = parameterization.n < SPARSE_FROM
        quick = None if parameterization.convex else full & small
        found = parameterization.solve(counts, starts, fitting, quick=quick)
        return self.from_solution(found, counts)

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        starts = self.starts(counts, fitting)
        first = starts[:, : fitting.n_starts or self.first_starts]
        found = self.from_starts(counts, first, fitting)
        unsure = (found.n_best < found.n_starts) | ~found.converged
        if unsure.any() and first.size < starts.size:
            found.put(unsure, self.from_starts(counts[unsure], starts[unsure], fitting))
        return found

    def for_sampling(self, penalty: Penalty) -> CellParameterization:
        return self.parameterization

    def sampling_start(self, sampled: CellParameterization, counts: Array) -> Array:
        return sampled.start(self.outcomes.smoothed(counts))[0]

    def aligned_draws(self, x: Array, start: Array) -> Array:
        return x

    def draw(
        self, prior: Prior, method: str, draws: int, chains: int, rng: Generator
    ) -> Array:
        target = posterior_target(self, prior, with_data=True)
        sampler = hamiltonian if method == "hmc" else metropolis
        x = sampler.sample(target, draws, chains, rng)
        params = target.to_params(x.reshape(draws * chains, -1))
        return params.reshape(draws, chains, -1)

    def encompassing(self, prior: Prior, with_data: bool) -> tuple[Target, Order]:
        if self.parameterization.rows.equality.all():
            raise InferenceError(
                "A Bayes factor weighs inequalities, and this model has none. Add "
                "constraints=, such as oc.log_odds_ratios() >= 0."
            )
        target, rows = posterior_target(self, prior, with_data).without_order()
        return target, Order.plain(rows)
