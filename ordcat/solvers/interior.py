"""A primal-dual interior-point method with a line search, for a batch of problems.

Equalities and binding inequalities enter the Newton system with a large but finite
weight (a proximal step on their multipliers), so redundant and degenerate rows need
no special care.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat._tolerances import ROUNDING_ERROR, SOLVED_ZERO, TINY_SINGLE
from ordcat.solvers.functions import Point
from ordcat.solvers.iteration import backtrack
from ordcat.solvers.jacobian import Term
from ordcat.solvers.problem import Batch, Problem, Solution, largest
from ordcat.solvers.systems import newton_step, whitened_step

# The barrier of a slack is log(s) - s / _FAR, so that it cannot run to infinity.
_FAR = 30.0
_ON_PATH = 1e-5  # an error that a lower barrier may follow, after some steps
_HALVINGS = 30  # of a step, before it counts as a stall
DEEP = 100.0  # a logit or log probability of this size lies far down a valley


@dataclass
class _Iterate(Batch):
    index: Array
    x: Array
    slack: Array  # 1 in the rows of equalities
    dual: Array
    bound_dual: Array
    barrier: Array  # (batch, 1)
    shift: Array
    stalls: Array
    waited: Array  # steps at this barrier
    offered: Array  # far down a valley, twice the gain that the last step promised


def interior_point(
    problem: Problem,
    members: Array,
    start: Array,
    maxiter: int,
    tol: float,
    barrier: Array | float = 1e-3,
    final_barrier: float = 0.0,
) -> Solution:
    """Follow the central path ``slack * multiplier = barrier`` to ``final_barrier``.

    Its step is that of "One problem" in the mathematics, with D = multiplier / slack.

    Parameters
    ----------
    members : (batch,)
        Which of the objective's data sets to solve.
    start : (batch, n)
        It need not meet the constraints.
    barrier : (batch,) or float
        Where the path begins; a low one keeps a start in its basin.
    """
    rows = problem.constraints
    k = problem.n_positive
    size = len(start)
    inequality = ~problem.equality
    barrier = np.zeros((size, 1)) + np.reshape(barrier, (-1, 1))
    slack = np.where(
        inequality, np.maximum(rows(start), (barrier**0.5).clip(max=0.1)), 1.0
    )
    state = _Iterate(
        np.arange(size),
        start.copy(),
        slack,
        inequality * barrier / slack,
        barrier / start[:, :k],
        barrier,
        np.zeros(size),
        np.zeros(size, dtype=int),
        np.zeros(size, dtype=int),
        np.full(size, np.inf),
    )
    # Ratios among vanishing cells have no limit, so those cells get a barrier too.
    objective = problem.objective
    pads = not (k or rows.is_affine) or problem.straight is not None
    floor = max(final_barrier, 1e-5 * tol)
    result = Solution.unsolved(start, rows.size)
    for iteration in range(maxiter + 1):
        _progress.pulse()
        at = Point(state.x)
        who = members[state.index]
        if pads:
            problem = replace(problem, objective=objective.padded(who, state.barrier))
        gradient = problem.objective.gradient(at, who)
        value = problem.objective.value(at, who)
        multipliers = state.dual - inequality * state.barrier / _FAR
        stationarity = gradient - rows.gradient(at, multipliers)
        stationarity[:, :k] -= state.bound_dual
        # Scaled for probabilities near zero, where the gradient is a ratio of specks.
        dual = state.bound_dual
        positive = state.x[:, :k]
        stationarity[:, :k] *= np.where(dual > 1, 1 / dual, np.sqrt(positive))
        miss = at.value(rows) - inequality * state.slack
        # Far down a valley a gradient has no natural scale, but the gain it offers has.
        error = np.maximum(
            np.minimum(largest(stationarity), 100 * state.offered), largest(miss)
        )
        products = np.hstack(
            [(state.slack * state.dual)[:, inequality], positive * dual]
        )
        gap = largest(products - final_barrier)
        residual = np.maximum(error, gap)
        met = residual <= 1e3 * tol
        if problem.straight is not None:
            # Down a valley rounding swamps the gradient, so the path's end must do.
            met |= (state.barrier[:, 0] < 1e-12) & (residual < _ON_PATH)
        # A certified point is given up only for a better one.
        no_better = value > result.value[state.index] - 1e3 * tol
        certified = result.converged[state.index] & no_better
        better = (residual < result.residual[state.index]) | (~met & ~certified)
        better |= met & ~result.converged[state.index]
        better &= np.isfinite(residual)
        found = Solution(
            state.x,
            multipliers,
            value,
            residual=residual,
            converged=met,
            iterations=np.array(iteration),
        )
        result.put(state.index[better], found.take(better))

        state.stalls = np.where(better & (residual <= 1e3 * tol), 0, state.stalls)
        state.stalls += result.converged[state.index]
        done = (error <= tol) & (gap <= max(1e-4 * tol, 1e-3 * final_barrier))
        going = ~done & np.isfinite(residual) & (state.stalls < 8)
        if iteration == maxiter or not going.any():
            break
        mu = state.barrier[:, 0]
        centred = np.maximum(error, largest(products - state.barrier))
        lower = np.maximum(floor, np.minimum(0.1 * mu, np.maximum(mu**1.3, 0.01 * mu)))
        # Where cells vanish the barrier's own centre may lie at infinity.
        overdue = (state.waited > 8) & (error < _ON_PATH)
        onward = (centred <= np.maximum(20 * mu, tol)) | overdue
        state.barrier[:, 0] = np.where(onward, lower, mu)
        state.waited = np.where(onward, 0, state.waited + 1)
        if not going.all():
            state = state.take(going)
            gradient = gradient[going]
            value = value[going]
            at = Point(state.x)
            who = who[going]
        _advance(problem, state, at, who, value, gradient)
    np.maximum(result.multipliers, 0, out=result.multipliers, where=inequality)
    return result


def _longest_step(values: Array, steps: Array) -> Array:
    """The step length, at most 1, that keeps positive values positive."""
    return 0.995 / (-steps / values).max(axis=1, initial=0.995)


def _straightened(
    problem: Problem, x: Array, step: Array, stiffness: Array, slow: Array
) -> Point:
    """``x + step``, corrected so that logits and rows move as the step promised."""
    logits = problem.straight
    end = x + step
    if logits is None or not slow.any():
        return Point(end)
    at = Point(x[slow])
    target = at.value(logits) + at.jacobian(logits).dot(step[slow])
    weights = 1 / np.cosh(np.minimum(abs(target), 100)) + TINY_SINGLE
    rows = problem.constraints
    stiffness = stiffness[slow]
    wanted = at.value(rows) + at.jacobian(rows).dot(step[slow])
    for _ in range(2):
        trial = Point(end[slow])
        slopes, normals = map(trial.jacobian, (logits, rows))
        terms = [Term(slopes, weights, slopes), Term(normals, stiffness, normals)]
        rhs = slopes.pull(weights * (target - trial.value(logits)))
        rhs += normals.pull(stiffness * (wanted - trial.value(rows)))
        end[slow] += newton_step(terms, np.zeros(1), rhs, np.zeros(len(rhs)))[0]
    return Point(end)


def _advance(
    problem: Problem,
    state: _Iterate,
    at: Point,
    who: Array,
    value: Array,
    gradient: Array,
) -> None:
    """Move each member along its Newton direction."""
    rows = problem.constraints
    k = problem.n_positive
    inequality = ~problem.equality
    x = state.x
    slack = state.slack
    dual = state.dual
    mu = state.barrier
    values = at.value(rows)
    jacobian = at.jacobian(rows)
    positive_dual = np.where(inequality, dual, 1.0)
    softness = inequality * slack / positive_dual
    stiffness: Array | float = problem.stiffness
    if problem.straight is not None:
        # Far down a valley, a missed tie between scores is multiplied by the depth.
        depth = largest(at.value(problem.straight)) / DEEP
        stiffness *= np.maximum(depth[:, None] * ~rows.curved_rows(), 1) ** 2
    weights = 1 / (softness + 1 / stiffness)
    target = inequality * mu / positive_dual - values
    multipliers = dual - inequality * mu / _FAR

    if problem.straight is not None and (depth > 1).any():
        at = Point(x, factored=True)
    terms = problem.objective.curvature(at, who) + rows.curvature(at, -multipliers)
    if rows.size:
        terms.append(Term(jacobian, weights, jacobian))
    extra = np.zeros(x.shape)
    extra[:, :k] = state.bound_dual / x[:, :k]
    gradient[:, :k] -= mu / x[:, :k]
    rhs = jacobian.pull(multipliers + weights * target) - gradient
    if not (k or rows.is_affine):
        # Vanishing cells drift at no cost, and would keep curved rows from closing.
        astray = largest(values - inequality * slack)
        extra += (astray * (state.waited > 4) * (mu[:, 0] < SOLVED_ZERO))[:, None]
    step, state.shift = newton_step(terms, extra, rhs, state.shift)
    if problem.straight is not None:
        if (deep := depth > 1).any():
            step[deep] = whitened_step(terms, rhs)[deep]
        state.offered = np.where(deep, (rhs * step).sum(axis=1), np.inf)
    change = jacobian.dot(step)
    dual_step = weights * (target - change)
    slack_step = inequality * (mu / positive_dual - slack) - softness * dual_step
    bound_step = mu / x[:, :k] - state.bound_dual - extra[:, :k] * step[:, :k]

    # The merit function is the augmented Lagrangian at the new multipliers.
    new = multipliers + dual_step
    miss = values - inequality * slack
    slack_slope = inequality * (new - mu / slack + mu / _FAR)
    slope = (gradient * step).sum(1) - (new * change).sum(1)
    slope += (slack_slope * slack_step).sum(1)
    closing = -(miss * (change - slack_step)).sum(1)
    penalty = np.clip(4 * slope / np.maximum(closing, TINY_SINGLE), 1e-2, 1e9)

    def merit(value: Array, values: Array, x: Array, s: Array, on: Array) -> Array:
        off = values - inequality * s
        boundaries = (inequality * (np.log(s) - s / _FAR)).sum(1)
        boundaries += np.log(x[:, :k]).sum(1)
        augmented = (penalty[on, None] / 2 * off - new[on]) * off
        return value - mu[on, 0] * boundaries + augmented.sum(1)

    length = np.minimum(
        np.minimum(
            _longest_step(slack, slack_step), _longest_step(x[:, :k], step[:, :k])
        ),
        1.0 if k else 8 / np.maximum(problem.objective.reach(at, step, who), 8),
    )
    ceiling = merit(value, values, x, slack, np.arange(len(x))) + ROUNDING_ERROR * (
        1 + abs(value)
    )

    def accepts(pending: Array, attempt: int) -> Array:
        trial = Point(x[pending] + length[pending, None] * step[pending])
        if problem.straight is not None and attempt < 6:
            moved = length[pending, None] * step[pending]
            slow = state.waited[pending] > 3
            trial = _straightened(problem, x[pending], moved, weights[pending], slow)
        trial_slack = slack[pending] + length[pending, None] * slack_step[pending]
        trial_values = trial.value(rows)
        trial_value = problem.objective.value(trial, who[pending])
        reached = merit(trial_value, trial_values, trial.x, trial_slack, pending)
        if problem.straight is not None or not rows.is_affine:
            # Bends in a row that still holds comfortably are no reason to stop short.
            snug = inequality & (trial_values > 0.2 * trial_slack)
            snug_slack = np.where(snug, trial_values, trial_slack)
            other = merit(trial_value, trial_values, trial.x, snug_slack, pending)
            trial_slack = np.where((other < reached)[:, None], snug_slack, trial_slack)
            reached = np.minimum(other, reached)
        good = reached <= ceiling[pending]
        x[pending[good]] = trial.x[good]
        slack[pending[good]] = trial_slack[good]
        return good

    state.stalls[backtrack(accepts, length, _HALVINGS)] += 1

    dual_length = np.minimum(
        _longest_step(positive_dual, inequality * dual_step),
        _longest_step(state.bound_dual, bound_step),
    )[:, None]
    dual += np.where(inequality, dual_length, length[:, None]) * dual_step
    state.bound_dual += dual_length * bound_step
