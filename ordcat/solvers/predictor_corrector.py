"""Mehrotra's (1992) interior-point method, for one large, banded and convex problem.

It takes half the steps of the guarded method, with one factorization for each.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import merged
from ordcat.solvers.problem import Problem
from ordcat.solvers.systems import banded_solver, is_sparse_and_convex

_STEPS = 40


def _longest(values: Array, steps: Array, share: float = 1.0) -> float:
    """The step, at most 1, that goes this share of the way to the nearest zero."""
    return share / max(float((-steps / values).max()), share)


def predictor_corrector(
    problem: Problem, member: int, start: Array, tol: float
) -> tuple[Array, Array] | None:
    """The x and multipliers of a member, under linear inequalities; None on failure."""
    rows, who, x = problem.constraints, np.array([member]), start.copy()
    normals, transposed = rows.slope.matrix, rows.slope.transposed.matrix
    slack = np.maximum(normals @ x + rows.offset, 0.1)
    dual = 0.1 / len(x) / slack
    for _ in range(_STEPS):
        _progress.pulse()
        at = Point(x[None])
        stationarity = problem.objective.gradient(at, who)[0] - transposed @ dual
        miss = normals @ x + rows.offset - slack
        gap = 1e3 * (slack * dual).max()
        if max(abs(stationarity).max(), abs(miss).max(), gap) < tol:
            return x, dual * (slack < dual)
        terms = merged(problem.objective.curvature(at, who))
        bases: list[Any] = [term.left.base for term in terms]
        weights = 1 / (slack / dual + 1 / problem.stiffness)
        solver = is_sparse_and_convex(terms) and banded_solver(
            [*bases, rows.slope], [*(term.weights[0] for term in terms), weights], 0.0
        )
        if not solver:
            break
        products = np.zeros(len(slack))  # that slack * dual should reach
        for correcting in (False, True):
            target = products / dual - slack - miss
            step = solver(transposed @ (weights * target) - stationarity)
            dual_step = weights * (target - normals @ step)
            slack_step = products / dual - slack - slack / dual * dual_step
            if not correcting:
                next_slack = slack + _longest(slack, slack_step) * slack_step
                after = next_slack @ (dual + _longest(dual, dual_step) * dual_step)
                gap = slack @ dual
                centre = max((after / gap) ** 3 * gap / len(slack), 1e-6 * tol)
                products = centre - slack_step * dual_step
        length = min(_longest(slack, slack_step, 0.995), 2 / max(step.max(), 2))
        x, slack = x + length * step, slack + length * slack_step
        dual += _longest(dual, dual_step, 0.995) * dual_step
    return None
