"""The posterior of a model with a probability for each cell, as a sampler's target."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordcat._common import Array, listing, slices
from ordcat.bayes.penalty import Penalty
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.models.chart import Estimator
from ordcat.priors import Jeffreys, Prior
from ordcat.solvers import functions
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import dense, rank
from ordcat.solvers.problem import WeightedSum


def _refuse_if_uninformed(model: Any, chart: Any) -> None:
    """Jeffreys' prior is flat in a direction that only groups without cases show."""
    outcomes = model._outcomes
    if not (empty := outcomes.totals_by_cell == 0).any():
        return
    at = Point(chart.start(outcomes.smoothed(outcomes.counts)))
    slopes = at.jacobian(functions.concatenate([chart.log_prob, chart.constraints]))
    rows = dense(slopes.single())
    if rank(np.delete(rows, np.flatnonzero(empty), axis=0)) < rank(rows):
        raise InferenceError(
            "The posterior under Jeffreys() is improper: there are no cases at "
            f"{model._table.name_cells(outcomes.cells[empty])}, and no other cells "
            "bear on them. Use CloggEliason(), Normal(variance) or fewer terms."
        )


def _refuse_if_improper(
    model: Any, prior: Prior, penalty: Penalty, with_data: bool
) -> None:
    """A log-concave posterior is proper if its mode is finite and unique."""
    outcomes, cure = model._outcomes, "Use a prior such as Jeffreys() or Dirichlet(1)."
    bare = (penalty.counts + with_data * outcomes.counts[0, : outcomes.size]) == 0
    if penalty.log_density is not None or not bare.any():
        return
    if not with_data:
        raise InferenceError(
            f"{prior!r} is improper here, so the order has no prior mass. {cure}"
        )
    chart = model._chart
    if model._is_saturated or chart.n_positive:
        cause = f"the cells {model._table.name_cells(outcomes.cells[bare])} are empty"
        if not chart.convex or chart.n_positive:
            raise InferenceError(
                f"The posterior under {prior!r} is improper: {cause}. {cure}"
            )
    counts = outcomes.counts.copy()
    counts[:, : outcomes.size] += penalty.counts
    mode = model._fit_class(
        model, Estimator(), model._maximise(counts, None, Estimator(), None)
    )
    loose = mode.geometry.undetermined(mode.jacobian(chart.params))
    cells = mode.at_infinity | ~mode.counted
    if loose.any() or cells.any():
        cause = f"the data do not bound {listing(model._names[loose])}"
        if cells.any():
            named = model._table.name_cells(outcomes.cells[cells])
            cause = f"the empty cells {named} can vanish"
        raise InferenceError(
            f"The posterior under {prior!r} is improper: {cause}. {cure}"
        )


def posterior_target(model: Any, prior: Prior, with_data: bool) -> Target:
    """The posterior, or without the data the prior."""
    penalty, outcomes = model._penalty(prior, sampling=True), model._outcomes
    chart = model._sampling_chart(penalty)
    _refuse_if_improper(model, prior, penalty, with_data)
    if isinstance(prior, Jeffreys) and penalty.log_density is not None:
        _refuse_if_uninformed(model, chart)
    counts = outcomes.counts * with_data
    parts = chart.multinomial(counts, penalty.counts)
    if penalty.log_density is not None:
        parts.append((penalty.log_density(chart), -np.ones((1, 1))))
    if k := chart.n_positive:  # priors are densities on the log scale
        parts.append((functions.log(chart.x[:k]), np.ones((1, k))))
    if (
        chart.anchors.size
    ):  # firm enough that the ridge of equal fits is nearly straight
        pull = np.full((1, chart.anchors.size), 10 + counts.sum() ** 0.5)
        parts.append((functions.square(chart.anchors), pull))

    start = model._sampling_start(chart, counts, prior)
    fixed = chart.conventions[~chart.conventions.curved_rows()].slope.array
    if chart.poisson:  # totals are not sampled, but set afterwards
        fixed = np.vstack([fixed, dense(chart.level).T])
    held = functions.affine(fixed, -fixed @ start)

    def to_params(x: Array) -> Array:
        found = []
        for part in slices(len(x), 8 * outcomes.size):
            own = x[part]
            if chart.poisson:
                excess = chart.predictor(own) - chart.log_prob(own)
                first = np.unique(outcomes.groups, return_index=True)[1]
                own = own - excess[:, first] @ dense(chart.level).T
            found.append(model._draws_as_params(chart, own, start))
        return np.vstack(found)

    return Target(
        WeightedSum(parts),
        functions.concatenate([chart.constraints, held]),
        np.append(chart.equality, np.ones(held.size, dtype=bool)),
        start,
        chart.n_positive,
        to_params,
        len(chart.rows),
    )
