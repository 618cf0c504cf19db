"""The default solver: active-set Newton, backed by an interior-point method."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import optimize

from ordcat._common import Array, slices
from ordcat._tolerances import LEAST_POSITIVE, SLIGHT
from ordcat.solvers.active_set import active_set_newton
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.interior import interior_point
from ordcat.solvers.matrices import dense, row_sums
from ordcat.solvers.problem import ONLY, Problem, Solution
from ordcat.solvers.systems import SPARSE_FROM

TOL = 1e-11
MAXITER = 1000
BINDING = 1e-7  # a row this close to zero binds


def solve(
    problem: Problem,
    start: Array,
    *,
    multipliers: Array | None = None,
    quick: Array | bool | None = None,
    maxiter: int | None = None,
    tol: float | None = None,
    barrier: Array | float = 1e-3,
    entries_each: float = 0.0,
) -> Solution:
    """Solve each member's problem from its start (batch, n).

    ``quick`` marks the members worth trying by active-set Newton alone: by default
    all, if the problem is convex and small. ``multipliers`` is their warm start, and
    ``entries_each`` the size of one member's largest Jacobian.
    """
    size, n = start.shape
    problem, scale = _equilibrated(problem)
    m = problem.constraints.size
    warm = np.zeros((size, m)) if multipliers is None else multipliers / scale
    suits = problem.convex and (n < SPARSE_FROM or bool(problem.equality.all()))
    quick = np.broadcast_to(suits if quick is None else quick, size)
    result = Solution.unsolved(start, m)
    limits = maxiter or MAXITER, tol or TOL, np.broadcast_to(barrier, size)
    # Trial points may overflow; such steps are rejected, never returned.
    with np.errstate(all="ignore"):
        for part in slices(size, max(n * n, entries_each)):
            _solve_members(problem, np.arange(size)[part], quick, warm, result, *limits)
    result.multipliers = result.multipliers * scale
    return result


def _solve_members(
    problem: Problem,
    members: Array,
    quick: Array,
    warm: Array,
    result: Solution,
    maxiter: int,
    tol: float,
    barrier: Array,
) -> None:
    if len(first := members[quick[members]]):
        limit = min(maxiter, 40 if problem.equality.all() else 16)
        found = active_set_newton(
            problem, first, result.x[first], warm[first], limit, tol
        )
        result.put(first[found.converged], found.take(found.converged))
    if not len(rest := members[~result.converged[members]]):
        return
    found = interior_point(problem, rest, result.x[rest], maxiter, tol, barrier[rest])
    result.put(rest, found)

    # The barrier leaves binding rows a hair off zero: land on them exactly.
    inside = (found.x[:, : problem.n_positive] > SLIGHT).all(axis=1)
    if problem.equality.all() or not (chosen := found.converged & inside).any():
        return
    rest = rest[chosen]
    found = found.take(chosen)
    binding = problem.equality | (problem.constraints(found.x) < found.multipliers)
    dual = found.multipliers * binding
    exact = active_set_newton(problem, rest, found.x, dual, 3, tol)
    kept = exact.converged & (exact.value <= found.value + 10 * tol)
    result.put(rest[kept], exact.take(kept))


def row_units(rows: Function) -> Array:
    """The length of each row, if any is far from one; a row's units must not matter."""
    weight = np.zeros(rows.size)
    for matrix in [rows.slope.matrix, *rows.parts.values()]:
        weight += row_sums(matrix * matrix)
    if ((weight > 0.1) & (weight < 100)).all():
        return np.ones(rows.size)
    return np.sqrt(np.where(weight > 1e-26, weight, 1))


def _equilibrated(problem: Problem) -> tuple[Problem, Array]:
    scale = 1 / row_units(problem.constraints)
    if (scale == 1).all():
        return problem, scale
    return replace(problem, constraints=problem.constraints * scale), scale


def certify(problem: Problem, x: Array) -> tuple[Array, float]:
    """The multipliers (rows,) and KKT residual at a point (n,), however it was found.

    They minimise ``|gradient - G' multipliers|`` over the rows that bind.
    """
    at = Point(x[None])
    equality = problem.equality
    gradient = problem.objective.gradient(at, ONLY)[0]
    values = at.value(problem.constraints)[0]
    held = np.flatnonzero(
        equality | (values < BINDING * row_units(problem.constraints))
    )
    empty = np.flatnonzero(x[: problem.n_positive] < BINDING)
    multipliers = np.zeros(len(values))
    if len(held) + len(empty):
        normals = dense(at.jacobian(problem.constraints).single()[held])
        normals = np.vstack([normals, np.eye(len(x))[empty]]).T
        lower = np.append(np.where(equality[held], -np.inf, 0.0), np.zeros(len(empty)))
        scale = max(abs(gradient).max(), LEAST_POSITIVE)
        fit = optimize.lsq_linear(
            normals, gradient / scale, (lower, np.inf), method="bvls", tol=1e-13
        )
        multipliers[held] = fit.x[: len(held)] * scale
        gradient = gradient - normals @ fit.x * scale
    violation = np.where(equality, abs(values), -values).max(initial=0.0)
    return multipliers, float(max(abs(gradient).max(), violation))
