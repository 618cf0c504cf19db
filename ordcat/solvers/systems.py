"""Batches of Newton systems: small ones together, large sparse ones in turn."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from ordcat._common import MAX_DENSE_PARAMETERS, Array, Matrix
from ordcat._tolerances import EXACT_ZERO, ROUNDING_ERROR
from ordcat.solvers.jacobian import Term, assemble, merged
from ordcat.solvers.matrices import LONG_ROW, Constant
from ordcat.solvers.problem import largest

SPARSE_FROM = 400
_RIDGE = 1e-15


def is_many_and_small(batch: int, n: int) -> bool:
    """Whether matrices are factored faster with the batch as the fast axis."""
    return n <= 24 and batch >= 8 * n


def solve_positive(matrices: Array, rhs: Array) -> tuple[Array, Array]:
    """Solve by Cholesky, and say which matrices were positive definite."""
    batch, n = rhs.shape
    if is_many_and_small(batch, n):
        system = np.empty((n + 1, n, batch))
        system[:n] = matrices.transpose(1, 2, 0)
        system[n] = rhs.T
        x, positive = solve_in_place(system)
        return np.where(positive, x, 0.0).T, positive
    solution = np.zeros((batch, n))
    positive = np.zeros(batch, dtype=bool)
    for member in range(batch):
        _, x, info = lapack.dposv(matrices[member].T, rhs[member], lower=1)
        if info == 0:
            solution[member] = x
            positive[member] = True
    return solution, positive


def eliminate(factor: Array) -> Array:
    """Cholesky's L in place, of (n + k, n, batch); and which are positive definite.

    The k further rows, an upper triangle, are multiplied by the inverse of L'.
    """
    n = factor.shape[1]
    positive = np.ones(factor.shape[2], dtype=bool)
    for j in range(n):
        rows = factor[j : n + j + 1]
        column = rows[:, j]
        column -= np.einsum("ikb,kb->ib", rows[:, :j], rows[0, :j])
        positive &= column[0] > 0
        column /= np.sqrt(np.abs(column[0], out=column[0]))
    return positive


def solve_in_place(system: Array) -> tuple[Array, Array]:
    """Of a lower triangle and a last row, (n + 1, n, batch); and which are positive.

    For the others, negative pivots change their sign, so a Newton step still climbs.
    """
    positive = eliminate(system)
    x = system[-1]
    for j in range(len(x) - 1, -1, -1):
        x[j] /= system[j, j]
        x[:j] -= system[j, :j] * x[j]
    return x, positive


def newton_step(
    terms: list[Term], extra_diagonal: Array, rhs: Array, shift: Array
) -> tuple[Array, Array]:
    """Solve with the Hessian, shifted as far as it takes to be positive definite.

    ``shift`` is each member's last shift, as a guess; the ones used are returned.
    """
    batch, n = rhs.shape
    terms = merged(terms)
    if n >= 40 and (step := _low_rank_step(terms, extra_diagonal, rhs)) is not None:
        return step, np.zeros(batch)
    if n >= SPARSE_FROM and is_sparse_and_convex(terms):
        return _sparse_steps(terms, extra_diagonal, rhs), np.zeros(batch)
    MAX_DENSE_PARAMETERS.check(
        n,
        "Parameters in a problem that needs dense algebra",
        "Merge categories, or leave out variables.",
    )
    hessians = assemble(terms, batch, n)
    diagonals = np.einsum("bii->bi", hessians)
    diagonals += extra_diagonal + _RIDGE * abs(diagonals) + 1e-18
    step, positive = solve_positive(hessians, rhs)
    used = np.zeros(batch)
    failed = np.flatnonzero(~positive)
    trial = np.maximum(shift[failed] / 8, ROUNDING_ERROR)
    growth = np.where(shift[failed] > 0, 4.0, 100.0)
    for _ in range(40):
        if not len(failed):
            break
        # Twice the shift that works keeps the step clear of a near-singular matrix.
        shifted = hessians[failed]
        np.einsum("bii->bi", shifted)[:] += trial[:, None]
        _, positive = solve_positive(shifted, rhs[failed])
        np.einsum("bii->bi", shifted)[:] += trial[:, None]
        done = failed[positive]
        step[done] = solve_positive(shifted[positive], rhs[done])[0]
        used[done] = trial[positive]
        failed = failed[~positive]
        growth = growth[~positive]
        trial = trial[~positive] * growth
    return step, used


def whitened_step(terms: list[Term], rhs: Array) -> Array:
    """A Newton step where the Hessian's digits cancel, as far down a curved valley.

    The Hessian is added up in coordinates in which its squared terms are the identity;
    their QR decomposition loses half as many digits. Negative curvature changes sign.
    """
    terms = merged(terms)
    squared = (a.scaled(abs(w) ** 0.5).stack() for a, w, b in terms if a.base is b.base)
    rows = np.nan_to_num(np.hstack(list(squared)))
    ridge = _RIDGE * np.eye(rhs.shape[1]) * (np.linalg.norm(rows, axis=1)[:, None] + 1)
    axes = np.linalg.inv(np.linalg.qr(np.hstack([rows, ridge]), "r"))
    parts = (
        (a.scaled(w).stack() @ axes).swapaxes(1, 2) @ (b.stack() @ axes)
        for a, w, b in terms
    )
    hessian = np.nan_to_num(sum(parts))
    scale = abs(np.einsum("bii->bi", hessian)).clip(1)[:, None] ** -0.5
    values, vectors = np.linalg.eigh(hessian * scale * scale.swapaxes(1, 2))
    axes = axes * scale @ vectors
    along = np.einsum("bi,bij->bj", rhs, axes) / abs(values).clip(1e-10)
    return np.einsum("bij,bj->bi", axes, along)


def _low_rank_step(
    terms: list[Term], extra_diagonal: Array, rhs: Array
) -> Array | None:
    """By Woodbury's identity, for a diagonal plus a few rows, as of margins."""
    diagonal = extra_diagonal + np.zeros(rhs.shape)
    rows = []
    weights = []
    for left, term_weights, right in terms:
        if left.base is not right.base or not isinstance(left.base, Constant):
            return None
        if left.base.squares is None:
            rows.append(left.base)
            weights.append(term_weights)
        else:
            diagonal += left.base.squares.dot(term_weights)
    if not 0 < 3 * sum(base.shape[0] for base in rows) < min(rhs.shape[1], 600):
        return None
    roots = np.hstack(weights)
    if not ((diagonal > 0).all() and (roots >= 0).all()):
        return None
    # An empty cell with mass has next to no curvature; a floor only slows its step.
    diagonal = np.maximum(diagonal, EXACT_ZERO * roots.max(axis=1, keepdims=True))
    border = np.vstack([base.array for base in rows]) * np.sqrt(roots)[:, :, None]
    scaled = border / diagonal[:, None]
    core = scaled @ border.swapaxes(1, 2) + np.eye(roots.shape[1])
    np.einsum("bii->bi", core)[:] *= 1 + 10 * _RIDGE
    step = np.zeros(rhs.shape)
    miss = rhs
    for _ in range(3):  # iterative refinement, as the weights span many digits
        dual = solve_positive(core, (scaled @ miss[:, :, None])[:, :, 0])[0]
        step += miss / diagonal - (dual[:, None] @ scaled)[:, 0]
        of_rows = (border @ step[:, :, None]).swapaxes(1, 2) @ border
        miss = rhs - diagonal * step - of_rows[:, 0]
    return step if (largest(miss) <= 1e-4 * largest(rhs) + EXACT_ZERO).all() else None


def is_sparse_and_convex(terms: list[Term]) -> bool:
    return all(
        isinstance(left.base, Constant)
        and left.base is right.base
        and (left.base.is_sparse or left.base.shape[0] < 50)
        and (weights >= 0).all()
        for left, weights, right in terms
    )


def _sparse_steps(terms: list[Term], extra_diagonal: Array, rhs: Array) -> Array:
    bases: list[Any] = [term.left.base for term in terms]
    extra = np.broadcast_to(extra_diagonal, rhs.shape)
    steps = []
    rows = cache(
        lambda: sparse.vstack([sparse.csr_array(b.matrix) for b in bases], "csr")
    )
    for member, side in enumerate(rhs):
        weights = [term.weights[member] for term in terms]
        if solver := banded_solver(bases, weights, extra[member]):
            steps.append(solver(side))
        else:
            steps.append(
                _bordered_step(rows(), np.hstack(weights), extra[member], side)
            )
    return np.stack(steps)


def banded_solver(
    bases: list[Constant], weights: list[Array], extra: Array | float
) -> Callable[[Array], Array] | None:
    """For the sum of ``base.T @ diag(w) @ base``, if it is banded and positive."""
    maps = [base.band for base in bases if base.band is not None]
    if len(maps) < len(bases):
        return None
    band = np.zeros(max(to_band.shape[0] for to_band in maps))
    for to_band, w in zip(maps, weights, strict=True):
        band[: to_band.shape[0]] += to_band @ w
    band = band.reshape(-1, bases[0].shape[1])
    band[0] += extra + 10 * _RIDGE * band[0] + 1e-18
    factor, info = lapack.dpbtrf(band, lower=1)
    return None if info else lambda rhs: lapack.dpbtrs(factor, rhs, lower=1)[0]


def _bordered_step(rows: Matrix, weights: Array, extra: Array, rhs: Array) -> Array:
    """Long rows, such as a total, border the system so that it stays sparse."""
    n = len(rhs)
    long = np.diff(rows.indptr) > LONG_ROW
    weighted = sparse.csr_array(sparse.diags_array(np.sqrt(weights)) @ rows)
    short = weighted[np.flatnonzero(~long)]
    border = weighted[np.flatnonzero(long)]
    core = short.T @ short
    ridge = extra + 10 * _RIDGE * core.diagonal() + 1e-18
    upper = [core + sparse.diags_array(ridge), border.T]
    lower = [border, -sparse.eye_array(border.shape[0])]
    system = sparse.block_array([upper, lower], format="csc")
    try:
        factor = splu(system, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=1e-6)
    except RuntimeError:  # singular: no step, which shows as a failure to converge
        return np.zeros(n)
    return factor.solve(np.concatenate([rhs, np.zeros(border.shape[0])]))[:n]
