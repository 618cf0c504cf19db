"""Exact questions about linear constraints, answered by linear programming."""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from ordcat._common import Array, Matrix
from ordcat._tolerances import HALF_PRECISION, NEGLIGIBLE
from ordcat.solvers.functions import Function


def _two_sided(matrix: Matrix, equality: Array) -> tuple[Matrix, Array, Array]:
    """Write each equality as two inequalities; also give their rows and signs."""
    source = np.concatenate([np.arange(len(equality)), np.flatnonzero(equality)])
    signs = np.where(np.arange(len(source)) < len(equality), 1.0, -1.0)
    return sparse.diags_array(signs) @ sparse.csr_array(matrix)[source], source, signs


def conflicting_rows(rows: Function, equality: Array, nonnegative: bool) -> Array:
    """Affine rows that cannot hold together; empty if all can.

    The rows are relaxed by a common amount. If that must be positive, the rows
    with a positive multiplier are a Farkas certificate.
    """
    matrix, source, signs = _two_sided(rows.slope.matrix, equality)
    fit = optimize.linprog(
        np.append(np.zeros(rows.n), 1.0),
        -sparse.hstack([matrix, np.ones((len(source), 1))]),
        signs * rows.offset[source],
        bounds=[(0 if nonnegative else None, None)] * rows.n + [(0, None)],
    )
    if fit.status != 0 or fit.fun < HALF_PRECISION:
        return np.zeros(0, dtype=int)
    return np.unique(source[abs(fit.ineqlin.marginals) > NEGLIGIBLE])


def widest_direction(
    gains: Matrix, rows: Matrix, equality: Array
) -> tuple[Array, Array]:
    """A direction d with ``gains @ d >= 0`` that is positive in as many rows as can be.

    It also keeps ``rows @ d`` at or above zero (at zero for equalities). Returns the
    direction, and which gains are positive along it.
    """
    count, n = gains.shape
    matrix, source, _ = _two_sided(rows, equality)
    of_gains = [-sparse.csr_array(gains), sparse.eye_array(count)]
    of_rows = [-matrix, sparse.csr_array((len(source), count))]
    upper = sparse.block_array([of_gains, of_rows])
    cost = np.concatenate([np.zeros(n), -np.ones(count)])
    bounds = [(None, None)] * n + [(0, 1)] * count
    fit = optimize.linprog(cost, upper, np.zeros(upper.shape[0]), bounds=bounds)
    if fit.status != 0:
        return np.zeros(n), np.zeros(count, dtype=bool)
    return fit.x[:n], fit.x[n:] > 0.5


def implicit_equalities(rows: Function, equality: Array) -> Array:
    """The equalities among affine rows, with those that a >= b >= a implies."""
    equality = equality.copy()
    matrix = sparse.csr_array(rows.slope.matrix)
    while (free := np.flatnonzero(~equality)).size:
        held = np.flatnonzero(equality)
        fit = optimize.linprog(
            np.append(np.zeros(rows.n), -1.0),
            sparse.hstack([-matrix[free], np.ones((len(free), 1))]),
            rows.offset[free],
            sparse.hstack([matrix[held], np.zeros((len(held), 1))]),
            -rows.offset[held],
            bounds=[(None, None)] * rows.n + [(None, 1)],
        )
        if fit.status != 0 or -fit.fun > NEGLIGIBLE:
            break
        equality[free[abs(fit.ineqlin.marginals) > NEGLIGIBLE]] = True
    return equality
