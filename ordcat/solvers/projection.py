"""Batched least-squares projections onto cones."""

from __future__ import annotations

import functools
import warnings

import numpy as np
from scipy import linalg, optimize

from ordcat import _progress
from ordcat._common import Array, slices
from ordcat._tolerances import NEGLIGIBLE, SOLVED_ZERO, TRACE_SHARE


@functools.cache
def _runs(size: int) -> tuple[Array, Array]:
    """The levels within each run a..b, and the runs (b, a, i) around each level i."""
    b, a, i = np.indices((size,) * 3)
    numbers = np.minimum(a, i) * size + np.maximum(b, i)
    runs, around = np.unique(numbers, return_inverse=True)
    first, last = np.divmod(runs[:, None], size)
    levels = np.arange(size)
    return 1.0 * ((first <= levels) & (levels <= last)), around.reshape(i.shape)


def isotonic(values: Array, weights: Array) -> Array:
    """Weighted non-decreasing regression of each column of (levels, batch)."""
    size, batch = values.shape
    if not np.count_nonzero(values[1:] < values[:-1]):
        return values.copy()
    # The fit at i is the largest over a <= i of the least over b >= i of mean(a..b).
    if batch * size**3 < 4000:
        within, around = _runs(size)
        means = (within @ (values * weights)) / (within @ weights)
        return means.take(around, 0).min(axis=0).max(axis=0)
    if size > 8 and batch < 4 * size:
        pairs = zip(values.T, weights.T, strict=True)
        fits = [optimize.isotonic_regression(y, weights=w).x for y, w in pairs]
        return np.column_stack(fits)
    totals = values * weights
    mass = weights.copy()
    weighted = totals.copy()
    fitted = np.empty_like(values)
    for first in range(size - 1, -1, -1):
        totals[first + 1 :] += weighted[first]
        mass[first + 1 :] += weights[first]
        means = totals[first:] / mass[first:]
        for row in range(size - first - 2, -1, -1):
            np.minimum(means[row], means[row + 1], out=means[row])
        fitted[first] = means[0]
        np.maximum(fitted[first + 1 :], means[1:], out=fitted[first + 1 :])
    return fitted


def nonnegative_fit(columns: Array, target: Array) -> tuple[Array, float]:
    """Least squares with no negative weight: the weights, and the residual's length."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", linalg.LinAlgWarning)
            return optimize.nnls(columns, target, maxiter=30 * columns.shape[1])
    except (np.linalg.LinAlgError, linalg.LinAlgWarning, RuntimeError):
        # In older versions of SciPy, dependent columns can defeat nnls.
        found = optimize.lsq_linear(columns, target, (0, np.inf), method="bvls")
        return found.x, float(np.linalg.norm(found.fun))


def cone_multipliers(gram: Array, values: Array, equality: Array) -> Array:
    """Solve ``values + gram @ m >= 0``, ``m >= 0``, complementary, by block pivoting.

    This is the dual of a projection onto independent rows. ``values`` is (batch, k);
    ``gram`` is (k, k) or (batch, k, k). Equality rows end at zero, with free m.
    """
    batch, k = values.shape
    result = np.zeros((batch, k))
    inverses = None
    if gram.ndim == 2 and k <= 16 and 2**k <= batch:  # invert each possible set once
        bits = 1 << np.arange(k)
        inverses = np.linalg.inv(_masked(gram, (np.arange(2**k)[:, None] & bits) > 0))
    for part in slices(batch, 8 * k * k):
        live = np.arange(batch)[part]
        held = equality | (values[live] < 0)
        for iteration in range(20 + 10 * k):
            grams = gram if gram.ndim == 2 else gram[live]
            rhs = -values[live] * held
            if inverses is None:
                found = np.linalg.solve(_masked(grams, held), rhs[:, :, None])[:, :, 0]
            else:
                found = np.einsum("bij,bj->bi", inverses.take(held @ bits, 0), rhs)
            result[live] = found
            moved = found @ grams if gram.ndim == 2 else (found[:, None] @ grams)[:, 0]
            wrong = ~equality & (
                np.where(held, found, values[live] + moved) < -TRACE_SHARE
            )
            going = wrong.any(axis=1)
            if not going.any():
                break
            if iteration >= 8:  # Murty's rule, one row at a time, cannot cycle
                wrong &= wrong.cumsum(axis=1) == 1
            live = live[going]
            held = (held ^ wrong)[going]
    return result


def _masked(gram: Array, held: Array) -> Array:
    return np.where(held[:, :, None] & held[:, None, :], gram, np.eye(held.shape[1]))


def count_binding(root: Array, mean: Array, noise: Array) -> Array:
    """How many independent rows bind when each z in noise is projected onto a cone.

    The cone is ``mean + root @ z >= 0`` and the metric is Euclidean.
    """
    k, dimension = root.shape
    values = mean + noise @ root.T
    if k == dimension and k <= 16:
        found = cone_multipliers(root @ root.T, values, np.zeros(k, dtype=bool))
        return (found > 0).sum(axis=1)
    # Lawson and Hanson's least-distance programme keeps its rows independent.
    target = np.append(np.zeros(dimension), 1.0)
    counts = np.zeros(len(noise), dtype=int)
    for draw in np.flatnonzero((values < 0).any(axis=1)):
        _progress.pulse()
        system = np.vstack([root.T, -values[draw]])
        found = nonnegative_fit(system, target)[0]
        counts[draw] = min((found > SOLVED_ZERO).sum(), dimension)
    return counts


def independent_rows(matrix: Array) -> Array:
    """The indices of a largest set of linearly independent rows."""
    if not matrix.size:
        return np.zeros(0, dtype=int)
    triangle, order = linalg.qr(matrix.T, mode="r", pivoting=True)
    pivots = abs(np.diag(triangle))
    return np.sort(order[: (pivots > NEGLIGIBLE * pivots[0]).sum()])


def projected_squares(normals: Array, points: Array) -> Array:
    """The squared length of each point's projection onto ``normals @ z >= 0``."""
    k, dimension = normals.shape
    if k == dimension and k <= 16:
        gram = normals @ normals.T
        equality = np.zeros(k, dtype=bool)
        multipliers = cone_multipliers(gram, points @ normals.T, equality)
    else:
        multipliers = np.array([nonnegative_fit(normals.T, -z)[0] for z in points])
    return ((points + multipliers @ normals) ** 2).sum(axis=1)
