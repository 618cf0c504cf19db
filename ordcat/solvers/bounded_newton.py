"""The active-set Newton-Raphson method of Galindo-Garre (2004, section 4.2.2)."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import ROUNDING_ERROR
from ordcat.solvers.functions import Point
from ordcat.solvers.iteration import backtrack
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.matrices import axes_along
from ordcat.solvers.problem import Problem, largest


def bounded_newton(
    problem: Problem, start: Array, maxiter: int | None, tol: float | None
) -> tuple[Array, Array]:
    """Solve with independent linear rows as the first parameters.

    A parameter that turns negative is set to zero, and stays there until its
    gradient points inward. Returns x and whether it converged.
    """
    objective = problem.objective
    rows = problem.constraints
    batch, n = start.shape
    k = rows.size
    axes = axes_along(rows.slope.array)
    origin = -axes[:, :k] @ rows.offset
    members = np.arange(batch)
    fixed = np.append(problem.equality, np.zeros(n - k, dtype=bool))
    bounded = np.arange(n) < k

    def allowed(z: Array) -> Array:
        return np.where(bounded, np.maximum(z, 0) * ~fixed, z)

    def descended(z: Array, step: Array, before: Array) -> Array:
        moved = z.copy()
        length = np.ones(batch)

        def accepts(pending: Array, attempt: int) -> Array:
            moved[pending] = allowed(z[pending] - length[pending, None] * step[pending])
            value = objective.value(Point(origin + moved[pending] @ axes.T), pending)
            return value <= before[pending] + ROUNDING_ERROR

        backtrack(accepts, length, 50)
        return moved

    z = allowed(np.linalg.solve(axes, (start - origin).T).T)
    for _ in range(maxiter or 500):
        at = Point(origin + z @ axes.T)
        gradient = objective.gradient(at, members) @ axes
        free = ~fixed & ~(bounded & (z <= 0) & (gradient >= 0))
        if (converged := largest(gradient * free) < (tol or 1e-10)).all():
            break
        hessian = axes.T @ assemble(objective.curvature(at, members), batch, n) @ axes
        masked = np.where(free[:, :, None] & free[:, None], hessian, np.eye(n))
        masked += ROUNDING_ERROR * np.eye(n)
        step = np.linalg.solve(masked, (gradient * free)[:, :, None])[:, :, 0]
        z = descended(z, step, objective.value(at, members))
    return origin + z @ axes.T, converged
