"""Primal-dual active-set Newton: quick and exact from a good start, but unguarded."""

from __future__ import annotations

import numpy as np

from ordcat import _progress
from ordcat._common import Array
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

    Members that do not reach a certified optimum come back as not converged.
    """
    objective, rows, equality = problem.objective, problem.constraints, problem.equality
    result = Solution.unsolved(start, rows.size)
    live, x, dual = np.arange(len(start)), start, multipliers
    curved = np.zeros(len(start))
    for iteration in range(maxiter + 1):
        _progress.pulse()
        at, who = Point(x), members[live]
        gradient, values = objective.gradient(at, who), at.value(rows)
        jacobian = at.jacobian(rows)
        slack = np.where(equality, values, np.minimum(values, dual))
        residual = np.maximum(largest(gradient - jacobian.pull(dual)), largest(slack))
        # A stationary point with negative curvature is a saddle, not an optimum.
        done = (residual <= tol) & (curved < 1e-7) & (problem.convex or iteration > 0)
        if done.any():
            value = objective.value(at, who)
            result.put(live[done], Solution(x, dual, value, residual, done).take(done))
        going = ~done & np.isfinite(residual)
        if iteration == maxiter or not going.any():
            break
        if not going.all():
            live, x, dual, curved = live[going], x[going], dual[going], curved[going]
            at, who, gradient = Point(x), who[going], gradient[going]
            values, jacobian = at.value(rows), at.jacobian(rows)

        held = equality | (dual > 0) | ((dual == 0) & (values < -tol / 10))
        dual, weights = dual * held, held * problem.stiffness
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
