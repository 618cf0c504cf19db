"""What the inequalities imply for other functions: their range, and their order."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import EXACT_ZERO, HALF_PRECISION, NEGLIGIBLE, SOLVER_ERROR
from ordcat.likelihood.fit import Fit
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense, null_space
from ordcat.solvers.projection import nonnegative_fit

_AFFORDABLE = 1e10  # operations for the range that the constraints allow


def _along(slopes: Array, directions: Array) -> Array:
    """In some orthonormal directions, with zeros for rows of mere rounding error."""
    found = slopes @ directions
    return (
        found
        * (np.linalg.norm(found, axis=1) > EXACT_ZERO * abs(slopes).max())[:, None]
    )


def _cone_weights(slopes: Array, normals: Array, equalities: Array) -> list[Array]:
    """For each row of slopes, and of minus those: its weights on the normals.

    They are NaN unless it is a sum of normals with no negative weight.
    """
    free = null_space(equalities)
    slopes = _along(slopes, free)
    normals = _along(normals, free)
    weights, _, found_rank, _ = np.linalg.lstsq(normals.T, slopes.T, rcond=NEGLIGIBLE)
    tolerance = 1e-7 * np.linalg.norm(slopes, axis=1)
    misses = np.linalg.norm(weights.T @ normals - slopes, axis=1)
    spanned = (misses <= tolerance) & (tolerance > 0)
    found = []
    for sign in (1, -1):
        signed = sign * weights.T
        reaches = signed * np.linalg.norm(normals, axis=1)
        inside = spanned & (reaches >= -tolerance[:, None]).all(axis=1)
        if found_rank < len(normals) and normals.size * spanned.sum() < 1e7:
            for row in np.flatnonzero(spanned & ~inside):
                signed[row], miss = nonnegative_fit(normals.T, sign * slopes[row])
                inside[row] = miss <= tolerance[row]
        found.append(np.where(inside[:, None], signed, np.nan))
    return found


def allowed_range(fit: Fit, function: Function) -> Array:
    """(2, elements): the least and most that the inequalities allow, if known."""
    parameterization = fit.parameterization
    ends = np.array([[-np.inf], [np.inf]]) * np.ones(function.size)
    rows = fit.parameters.reported_rows[~parameterization.rows.equality]
    n = parameterization.n
    cost = (rows.size + n) * n * (n + function.size)
    if not rows.size or fit.searches_peak or cost > _AFFORDABLE:
        return ends
    equalities = parameterization.constraints[parameterization.equality]

    def settled(x: Array, held: Function, steps: int) -> Point | None:
        for _ in range(steps):
            values = (at := Point(x)).value(held)[0]
            slopes = dense(fit.solved.jacobian(held, at))
            if not np.isfinite(slopes).all() or abs(values).max(initial=0) < 1e-11:
                return at if np.isfinite(slopes).all() else None
            x = x - np.linalg.lstsq(slopes, values, rcond=NEGLIGIBLE)[0]
        return None

    def weights_at(at: Point) -> list[Array]:
        slopes = (fit.solved.jacobian(f, at) for f in (function, rows, equalities))
        return _cone_weights(*(np.nan_to_num(dense(each)) for each in slopes))

    with np.errstate(all="ignore"):
        # An element that is a sum of the constraints is so at other points too. At
        # one alone, a curved element can agree by chance.
        x = fit.estimates.x
        curved = not (function.is_affine and rows.is_affine)
        shape = 1 + 3 * curved, 1, x.size
        shaken = x * np.random.default_rng(0).uniform(0.9, 1.1, shape)
        others = list(filter(None, (settled(each, equalities, 8) for each in shaken)))
        for side, weights in enumerate(weights_at(fit.solved.point) if others else ()):
            first, *rest = (
                at.value(function)[0] - (1 - 2 * side) * weights @ at.value(rows)[0]
                for at in (fit.solved.point, *others)
            )
            agree = (abs(first - np.array(rest)) < SOLVER_ERROR).all(axis=0)
            ends[side] = np.where(agree, first, ends[side])
        # One that only grows with them is least where they all bind.
        corner = curved and settled(x, functions.concatenate([rows, equalities]), 8)
        if corner and not fit.parameterization.singularity(
            replace(fit.estimates, x=corner.x)
        ):
            values = corner.value(function)[0]
            for side, weights in enumerate(weights_at(corner)):
                known = ~np.isnan(weights[:, 0]) & np.isinf(ends[side])
                ends[side, known & (abs(values) < HALF_PRECISION)] = 0
    return np.where(abs(ends) < NEGLIGIBLE, 0, ends)


def chains(fit: Fit, function: Function, shape: tuple[int, ...]) -> Iterator[Array]:
    """Runs of neighbours that the constraints keep in order, lowest first."""
    places = np.arange(math.prod(shape)).reshape(shape)
    for axis in (k for k, size in enumerate(shape) if size > 1):
        lines = np.moveaxis(places, axis, -1).reshape(-1, shape[axis])
        steps = function[lines[:, 1:].ravel()] - function[lines[:, :-1].ravel()]
        least, most = allowed_range(fit, steps).reshape(2, len(lines), -1)
        for line, rising, falling in zip(lines, least >= 0, most <= 0, strict=True):
            for ordered, direction in ((rising, 1), (falling, -1)):
                runs = np.split(line, np.flatnonzero(~ordered) + 1)
                yield from (run[::direction] for run in runs if len(run) > 1)
