"""The posterior of a model with a probability for each cell, as a sampler's target."""

from __future__ import annotations

from typing import NoReturn, cast

import numpy as np

from ordcat._common import Array, slices
from ordcat._tolerances import LEAST_POSITIVE, NEGLIGIBLE
from ordcat.bayes.penalty import Penalty
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.cells.empty_cells import CellDiagnosis
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.posterior import Posterior
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.priors import Dirichlet, Jeffreys, LeverageCounts, Prior
from ordcat.solvers import functions
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import dense, rank
from ordcat.solvers.problem import Estimates, WeightedSum


def _refuse_if_uninformed(parameterization: CellParameterization) -> None:
    """Jeffreys' prior is flat in a direction that only groups without cases show."""
    outcomes = parameterization.outcomes
    if not (empty := outcomes.totals_by_cell == 0).any():
        return
    at = Point(parameterization.start(outcomes.smoothed(outcomes.counts)))
    both = [parameterization.log_prob, parameterization.constraints]
    rows = dense(at.jacobian(functions.concatenate(both)).single())
    if rank(np.delete(rows, np.flatnonzero(empty), axis=0)) < rank(rows):
        raise InferenceError(
            "The posterior under Jeffreys() is improper: there are no cases at "
            f"{outcomes.table.name_cells(outcomes.cells[empty])}, and no other cells "
            "bear on them. Use CloggEliason(), Normal(variance) or fewer terms."
        )


def _refuse_if_improper(
    family: CellFamily, prior: Prior, penalty: Penalty, with_data: bool
) -> None:
    """A log-concave posterior is proper if its mode is finite and unique."""
    outcomes = family.data.outcomes
    cure = "Use a prior such as Jeffreys() or Dirichlet(1)."

    def refuse(cause: str) -> NoReturn:
        raise InferenceError(
            f"The posterior under {prior!r} is improper: {cause}. {cure}"
        )

    bare = (penalty.counts + with_data * outcomes.counts[0, : outcomes.size]) == 0
    if penalty.log_density is not None or not bare.any():
        return
    if not with_data:
        raise InferenceError(
            f"{prior!r} is improper here, so the order has no prior mass. {cure}"
        )
    parameterization = family.parameterization
    if parameterization.n_positive or (
        family.is_saturated and not parameterization.convex
    ):
        refuse(f"the cells {family.table.name_cells(outcomes.cells[bare])} are empty")
    counts = outcomes.counts.copy()
    counts[:, : outcomes.size] += penalty.counts
    mode = Fit(family, Estimator(), family.maximise(counts, Fitting()))
    diagnosis = cast(CellDiagnosis, mode.diagnosis)
    if (cells := diagnosis.at_infinity | ~diagnosis.counted).any():
        named = family.table.name_cells(outcomes.cells[cells])
        refuse(f"the empty cells {named} can vanish")
    slopes = mode.solved.jacobian(parameterization.params)
    if (loose := mode.covariances.given_active.undetermined(slopes)).any():
        refuse(f"the data do not bound {family.data.listed(loose)}")


class CellPosterior(Posterior):
    family: CellFamily

    def target(self, prior: Prior, with_data: bool) -> Target:
        family = self.family
        penalty = family.penalty(prior, sampling=True)
        outcomes = family.data.outcomes
        parameterization = family.for_sampling(penalty)
        _refuse_if_improper(family, prior, penalty, with_data)
        if isinstance(prior, Jeffreys) and penalty.log_density is not None:
            _refuse_if_uninformed(parameterization)
        counts = outcomes.counts * with_data
        parts = parameterization.multinomial(counts, penalty.counts)
        parts += parameterization.prior_parts(penalty)
        if (scales := parameterization.normalization).size:
            # Firm enough that the ridge of equal fits is nearly straight.
            pull = np.full((1, scales.size), 10 + counts.sum() ** 0.5)
            parts.append((functions.square(scales), pull))
        start = family.sampling_start(parameterization, counts)
        conventions = parameterization.conventions
        fixed = conventions[~conventions.curved_rows()].slope.array
        if parameterization.poisson:  # totals are not sampled, but set afterwards
            fixed = np.vstack([fixed, dense(parameterization.level).T])
        held = functions.affine(fixed, -fixed @ start)

        def to_params(x: Array) -> Array:
            parts = slices(len(x), 8 * outcomes.size)
            draws = (parameterization.with_totals_fitted(x[part]) for part in parts)
            aligned = (family.aligned_draws(each, start) for each in draws)
            return np.vstack([parameterization.params(each) for each in aligned])

        return Target(
            WeightedSum(parts),
            functions.concatenate([parameterization.constraints, held]),
            np.append(parameterization.equality, np.ones(held.size, dtype=bool)),
            start,
            parameterization.n_positive,
            to_params,
            len(parameterization.rows),
        )

    def mean_of(self, x: Array) -> Estimates:
        """With the mean of their probabilities."""
        parameterization = self.family.parameterization
        parts = slices(len(x), 8 * parameterization.outcomes.size)
        total = sum(
            np.exp(parameterization.log_prob(x[part])).sum(axis=0) for part in parts
        )
        log_prob = np.log(np.maximum(total / len(x), LEAST_POSITIVE))[None]
        return parameterization.evaluated(
            x.mean(axis=0)[None], self.family.data.counts, log_prob
        )

    @property
    def encompassing_prior(self) -> Prior:
        is_saturated = self.family.data.leverages.min() > 1 - NEGLIGIBLE
        return Dirichlet(1) if is_saturated else LeverageCounts()
