"""Primal-dual active-set Newton: quick and exact from a good start, but unguarded."""

from __future__ import annotations

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat._tolerances import SOLVER_ERROR
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import Term
from ordcat.solvers.problem import Problem, Solution, largest
from ordcat.solvers.systems import newton_step


def active_set_newton(
    problem: Problem,
    members: Array,
    start: Array,
    multipliers: Array,
    maxiter: int,
    tol: float,
) -> Solution:
    """Take Newton steps, holding the rows that are violated or pressed against.

    Each solves ``(W + G'DG) dx = gradient + G'(multipliers - D g)``, with a huge D in
    those rows ("One problem" in the mathematics).

    Parameters
    ----------
    members : (batch,)
        Which of the objective's data sets to solve.
    start : (batch, n)
    multipliers : (batch, rows)
        Their start; a positive one holds its row in the first step.

    Returns
    -------
    Solution
        Members that do not reach a certified optimum are marked as not converged.
    """
    objective = problem.objective
    rows = problem.constraints
    equality = problem.equality
    result = Solution.unsolved(start, rows.size)
    live = np.arange(len(start))
    x = start
    dual = multipliers
    curved = np.zeros(len(start))
    for iteration in range(maxiter + 1):
        _progress.pulse()
        at = Point(x)
        who = members[live]
        gradient = objective.gradient(at, who)
        values = at.value(rows)
        jacobian = at.jacobian(rows)
        slack = np.where(equality, values, np.minimum(values, dual))
        residual = np.maximum(largest(gradient - jacobian.pull(dual)), largest(slack))
        # A stationary point with negative curvature is a saddle, not an optimum.
        done = (
            (residual <= tol)
            & (curved < SOLVER_ERROR)
            & (problem.convex or iteration > 0)
        )
        if done.any():
            value = objective.value(at, who)
            result.put(
                live[done],
                Solution(
                    x,
                    dual,
                    value,
                    residual=residual,
                    converged=done,
                    iterations=np.array(iteration),
                ).take(done),
            )
        going = ~done & np.isfinite(residual)
        if iteration == maxiter or not going.any():
            break
        if not going.all():
            live = live[going]
            x = x[going]
            dual = dual[going]
            curved = curved[going]
            at = Point(x)
            who = who[going]
            gradient = gradient[going]
            values = at.value(rows)
            jacobian = at.jacobian(rows)

        held = equality | (dual > 0) | ((dual == 0) & (values < -tol / 10))
        dual = dual * held
        weights = held * problem.stiffness
        terms = objective.curvature(at, who) + rows.curvature(at, -dual)
        if rows.size:
            terms.append(Term(jacobian, weights, jacobian))
        rhs = jacobian.pull(dual - weights * values) - gradient
        step, curved = newton_step(terms, np.zeros(1), rhs, curved)
        dual = dual - weights * (values + jacobian.dot(step))

        length = 3 / np.maximum(objective.reach(at, step, who), 3)
        if k := problem.n_positive:
            fall = (-step[:, :k] / x[:, :k]).max(axis=1)
            length = np.minimum(length, 0.9 / np.maximum(fall, 0.9))
        x = x + length[:, None] * step
    np.maximum(result.multipliers, 0, out=result.multipliers, where=~equality)
    return result
