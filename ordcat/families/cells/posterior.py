"""The posterior of a model with a probability for each cell, as a sampler's target."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array, slices
from ordcat.bayes.penalty import Penalty
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.specification import Estimator, Fitting
from ordcat.priors import Jeffreys, Prior
from ordcat.solvers import functions
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import dense, rank
from ordcat.solvers.problem import WeightedSum

if TYPE_CHECKING:
    from ordcat.families.cells.family import CellFamily


def _refuse_if_uninformed(
    family: CellFamily, parameterization: CellParameterization
) -> None:
    """Jeffreys' prior is flat in a direction that only groups without cases show."""
    outcomes = family.outcomes
    if not (empty := outcomes.totals_by_cell == 0).any():
        return
    at = Point(parameterization.start(outcomes.smoothed(outcomes.counts)))
    slopes = at.jacobian(
        functions.concatenate([parameterization.log_prob, parameterization.constraints])
    )
    rows = dense(slopes.single())
    if rank(np.delete(rows, np.flatnonzero(empty), axis=0)) < rank(rows):
        raise InferenceError(
            "The posterior under Jeffreys() is improper: there are no cases at "
            f"{family.table.name_cells(outcomes.cells[empty])}, and no other cells "
            "bear on them. Use CloggEliason(), Normal(variance) or fewer terms."
        )


def _refuse_if_improper(
    family: CellFamily, prior: Prior, penalty: Penalty, with_data: bool
) -> None:
    """A log-concave posterior is proper if its mode is finite and unique."""
    outcomes, cure = family.outcomes, "Use a prior such as Jeffreys() or Dirichlet(1)."
    bare = (penalty.counts + with_data * outcomes.counts[0, : outcomes.size]) == 0
    if penalty.log_density is not None or not bare.any():
        return
    if not with_data:
        raise InferenceError(
            f"{prior!r} is improper here, so the order has no prior mass. {cure}"
        )
    parameterization = family.parameterization
    if family.is_saturated or parameterization.n_positive:
        cause = f"the cells {family.table.name_cells(outcomes.cells[bare])} are empty"
        if not parameterization.convex or parameterization.n_positive:
            raise InferenceError(
                f"The posterior under {prior!r} is improper: {cause}. {cure}"
            )
    counts = outcomes.counts.copy()
    counts[:, : outcomes.size] += penalty.counts
    mode = family.fit_at(Estimator(), family.maximise(counts, Fitting()))
    loose = mode.precision.given_active.undetermined(
        mode.jacobian(parameterization.params)
    )
    cells = mode.at_infinity | ~mode.counted
    if loose.any() or cells.any():
        cause = f"the data do not bound {family.listed(loose)}"
        if cells.any():
            named = family.table.name_cells(outcomes.cells[cells])
            cause = f"the empty cells {named} can vanish"
        raise InferenceError(
            f"The posterior under {prior!r} is improper: {cause}. {cure}"
        )


def posterior_target(family: CellFamily, prior: Prior, with_data: bool) -> Target:
    """The posterior, or without the data the prior."""
    penalty, outcomes = family.penalty(prior, sampling=True), family.outcomes
    parameterization = family.for_sampling(penalty)
    _refuse_if_improper(family, prior, penalty, with_data)
    if isinstance(prior, Jeffreys) and penalty.log_density is not None:
        _refuse_if_uninformed(family, parameterization)
    counts = outcomes.counts * with_data
    parts = parameterization.multinomial(counts, penalty.counts)
    if penalty.log_density is not None:
        parts.append((penalty.log_density(parameterization), -np.ones((1, 1))))
    if k := parameterization.n_positive:  # priors are densities on the log scale
        parts.append((functions.log(parameterization.x[:k]), np.ones((1, k))))
    if (
        parameterization.normalization.size
    ):  # firm enough that the ridge of equal fits is nearly straight
        pull = np.full(
            (1, parameterization.normalization.size), 10 + counts.sum() ** 0.5
        )
        parts.append((functions.square(parameterization.normalization), pull))

    start = family.sampling_start(parameterization, counts, prior)
    fixed = parameterization.conventions[
        ~parameterization.conventions.curved_rows()
    ].slope.array
    if parameterization.poisson:  # totals are not sampled, but set afterwards
        fixed = np.vstack([fixed, dense(parameterization.level).T])
    held = functions.affine(fixed, -fixed @ start)

    def to_params(x: Array) -> Array:
        parts = slices(len(x), 8 * outcomes.size)
        draws = (parameterization.with_totals_fitted(x[part]) for part in parts)
        return np.vstack(
            [family.draws_as_params(parameterization, d, start) for d in draws]
        )

    return Target(
        WeightedSum(parts),
        functions.concatenate([parameterization.constraints, held]),
        np.append(parameterization.equality, np.ones(held.size, dtype=bool)),
        start,
        parameterization.n_positive,
        to_params,
        len(parameterization.rows),
    )
