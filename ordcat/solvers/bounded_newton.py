"""The active-set Newton-Raphson method of Galindo-Garre (2004, section 4.2.2)."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.functions import Point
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
    objective, rows = problem.objective, problem.constraints
    (batch, n), k = start.shape, rows.size
    axes = axes_along(rows.slope.array)
    origin, members = -axes[:, :k] @ rows.offset, np.arange(batch)
    fixed = np.append(problem.equality, np.zeros(n - k, dtype=bool))
    bounded = np.arange(n) < k

    def allowed(z: Array) -> Array:
        return np.where(bounded, np.maximum(z, 0) * ~fixed, z)

    z = allowed(np.linalg.solve(axes, (start - origin).T).T)
    for _ in range(maxiter or 500):
        at = Point(origin + z @ axes.T)
        gradient = objective.gradient(at, members) @ axes
        free = ~fixed & ~(bounded & (z <= 0) & (gradient >= 0))
        if (converged := largest(gradient * free) < (tol or 1e-10)).all():
            break
        hessian = axes.T @ assemble(objective.curvature(at, members), batch, n) @ axes
        masked = np.where(free[:, :, None] & free[:, None], hessian, np.eye(n))
        masked += 1e-14 * np.eye(n)
        step = np.linalg.solve(masked, (gradient * free)[:, :, None])[:, :, 0]
        ceiling = objective.value(at, members) + 1e-14
        for _ in range(50):
            trial = allowed(z - step)
            value = objective.value(Point(origin + trial @ axes.T), members)
            if not (worse := ~(value <= ceiling)).any():
                break
            step[worse] /= 2
        z = trial
    return origin + z @ axes.T, converged
