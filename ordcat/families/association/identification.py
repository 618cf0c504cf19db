"""Pick one of the many scalings, signs and rotations that give the same fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import HALF_PRECISION, NEGLIGIBLE
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.structure import Structure
from ordcat.solvers.projection import nonnegative_fit


def _principal_axes(structure: Structure, x: Array, first: int, pattern: Array) -> None:
    """Make the dimensions from ``first`` on uncorrelated, the strongest first."""
    roots = [np.sqrt(weights) for weights in structure.weights]
    scaled = np.nan_to_num(pattern * np.outer(*roots))
    if structure.homogeneous:
        values, left = np.linalg.eigh(scaled)
        order = np.argsort(-abs(values), axis=2)
        values = np.take_along_axis(values, order, 2)
        right = np.take_along_axis(left, order[:, :, None], 3)
        left = right
        right = right.swapaxes(2, 3)
    else:
        left, values, right = np.linalg.svd(scaled, full_matrices=False)
    count = structure.dimensions - first
    x[:, structure.phi[:, first:]] = values[..., :count]
    for k, vectors in ((0, left.swapaxes(2, 3)), (1, right)):
        units = np.where(roots[k] > 0, roots[k], np.inf)
        x[:, structure.scores[k][:, first:]] = vectors[:, :, :count] / units


def _nearest_allowed(rows: Array, sign: float) -> Array:
    """The projection of plus or minus the first unit vector onto ``rows @ a >= 0``."""
    first = sign * np.eye(rows.shape[1])[0]
    rows = rows[abs(rows).max(axis=1, initial=0) > HALF_PRECISION]
    return first + rows.T @ nonnegative_fit(rows.T, -first)[0] if len(rows) else first


def _turn_within_order(parameterization: AssociationParameterization, x: Array) -> None:
    """Bring the first dimension as near the strongest axis as it may come."""
    structure = parameterization.structure
    rows = parameterization.rows
    free = x.copy()
    pattern = structure.products(x)
    _principal_axes(structure, free, 0, pattern)
    slopes = rows.function.slope.array
    matrix = np.vstack([slopes, -slopes[rows.equality]])
    turnable = rows.function.is_affine and not rows.function.offset.any()
    for member, k in np.ndindex(len(x) * turnable, structure.n_score_sets):
        axes = [free[member, structure.scores[side][k]] for side in (0, 1)]
        phi = free[member, structure.phi[k]]
        limits = [matrix[:, structure.scores[s][k, 0]] @ axes[s].T for s in (0, 1)]
        pairs = ([_nearest_allowed(each, sign) for each in limits] for sign in (1, -1))
        a, b = max(pairs, key=lambda pair: abs(pair[0][0] * pair[1][0]))
        # Taking out a b' / sum(a b / phi) lowers the rank by one (Wedderburn).
        with np.errstate(all="ignore"):
            strength = 1 / (a * b / phi).sum()
        if abs(a[0] * b[0]) > 0.05 and np.isfinite(strength) and strength * phi[0] > 0:
            x[member, structure.phi[k, 0]] = strength
            for side, weights in enumerate((a, b)):
                x[member, structure.scores[side][k, 0]] = weights @ axes[side]
    _principal_axes(structure, x, 1, pattern - structure.products(x, slice(1)))


def _reverse(structure: Structure, x: Array, wrong: Array) -> None:
    """Reverse both sides of some sets of scores, which leaves phi as it is."""
    for factor in structure.factors:
        x[:, factor.positions] *= np.where(wrong, -1, 1)[..., None]


def _centre_trend(parameterization: AssociationParameterization, x: Array) -> None:
    """In R+C, share the linear trend: evenly, or to the middle of what an order allows.

    The middle is the analytic centre, where the logs of the slacks add up to most.
    """
    trends = parameterization.shared_trend
    rows = parameterization.rows
    if not parameterization.fixes_direction:
        balance = parameterization.conventions[parameterization.normalization.size :]
        x -= balance(x) / np.diag(balance.slope.matrix @ trends.T) @ trends
        return
    for trend in trends * rows.function.is_affine:
        rates = rows.function.slope.array @ trend
        moving = abs(rates) > NEGLIGIBLE
        if (
            rows.equality[moving].any()
            or not rates.min() < -NEGLIGIBLE < NEGLIGIBLE < rates.max()
        ):
            continue
        ends = -rows.function(x)[:, moving] / rates[moving]
        low = ends[:, rates[moving] > 0].max(1)
        high = ends[:, rates[moving] < 0].min(1)
        for _ in range(45):
            middle = (low + high) / 2
            with np.errstate(all="ignore"):
                rising = (1 / (middle[:, None] - ends)).sum(axis=1) > 0
            low = np.where(rising, middle, low)
            high = np.where(rising, high, middle)
        x += middle[:, None] * trend


def _centre_pattern(structure: Structure, x: Array, idle: Array) -> None:
    """Take row and column effects out of unidiff's pattern, over the other cells."""
    pattern, weights, _ = structure.factors[0]
    cells = np.indices(structure.sizes).reshape(2, -1)
    effects = np.hstack(
        [np.eye(n)[k] for n, k in zip(structure.sizes, cells, strict=True)]
    )
    root = np.sqrt(weights * ~idle)
    values = x[:, pattern.ravel()]
    fitted = (
        effects
        @ np.linalg.lstsq(effects * root[:, None], (values * root).T, rcond=None)[0]
    )
    x[:, pattern.ravel()] = (values - fitted.T) * ~idle


def canonical(parameterization: AssociationParameterization, x: Array) -> Array:
    """Normalised scores, with phi positive and the last row above the first if free."""
    structure = parameterization.structure
    x = x.copy()
    if len(parameterization.shared_trend):
        _centre_trend(parameterization, x)
    if not structure.factors:
        return x
    if parameterization.idle_pattern.any():
        _centre_pattern(structure, x, parameterization.idle_pattern)
    first = int(parameterization.holds_first_dimension)
    if structure.rotates and first:
        _turn_within_order(parameterization, x)
    elif structure.rotates:
        _principal_axes(structure, x, 0, structure.products(x))
    strength = structure.strength(x, sizes := structure.sizes_of(x))
    vanished = structure.idle(strength)
    if structure.bilinear:
        x[:, structure.phi] = strength * ~vanished
    for factor, size in zip(structure.factors, sizes, strict=True):
        if structure.bilinear:
            x[:, factor.positions] /= np.where(vanished, np.inf, size)[..., None]
        else:  # under a prior, a level without cases has a score of its own
            x[:, factor.positions] *= ~(vanished[..., None] & (factor.weights > 0))
    if not structure.bilinear or (parameterization.fixes_direction and not first):
        return x
    free = _free_dimensions(parameterization)
    if not structure.homogeneous:
        phi = x[:, structure.phi]
        shared = structure.n_score_sets < structure.n_strengths
        total = phi.sum(1, keepdims=True) if shared else phi
        sign = np.where(free & (total < 0), -1, 1)
        x[:, structure.phi] *= sign
        x[:, structure.factors[-1].positions] *= sign[..., None]
    if structure.kind == "RC":
        rows = x[:, structure.scores[0]][..., structure.weights[0] > 0]
        _reverse(structure, x, free & (rows[..., -1] < rows[..., 0]))
    if structure.dimensions > 1 and not (structure.rotates or first):
        strengths = (x[:, structure.phi] ** 2).sum(axis=1)
        _reorder(structure, x, np.argsort(-strengths, axis=1))
    return x


def _free_dimensions(parameterization: AssociationParameterization) -> Array:
    """Those whose direction no constraint sets."""
    later = np.arange(parameterization.structure.dimensions) > 0
    held = parameterization.holds_first_dimension
    return (later & held) | (not parameterization.fixes_direction)


def _reorder(structure: Structure, x: Array, order: Array) -> None:
    x[:, structure.phi] = np.take_along_axis(x[:, structure.phi], order[:, None], 2)
    for places, *_ in structure.factors:
        x[:, places] = np.take_along_axis(x[:, places], order[:, None, :, None], 2)


def aligned(
    parameterization: AssociationParameterization, x: Array, reference: Array
) -> Array:
    """Match the signs, and for several dimensions the axes, to a reference."""
    structure = parameterization.structure
    x = x.copy()
    free = _free_dimensions(parameterization)
    held = parameterization.holds_first_dimension
    if structure.kind != "RC" or not free.any():
        return x

    def agreement(scale: Array | float = 1, of_reference: Array | float = 1) -> Any:
        """Between each dimension of x and each of the reference."""
        return sum(
            np.einsum(
                "bsmi,sni,i->bsmn", x[:, at] * scale, reference[at] * of_reference, w
            )
            for at, w, _ in structure.factors
        )

    dimensions = np.arange(structure.dimensions)
    strengths = reference[structure.phi]
    if structure.rotates and not held and (strengths >= 0).all():  # Procrustes
        phi = x[:, structure.phi]
        root = np.sqrt(abs(phi))[..., None]
        cross = agreement(root, np.sqrt(strengths)[..., None])
        left, _, right = np.linalg.svd(np.nan_to_num(cross))
        positive = phi.min(axis=2)[..., None, None] >= 0
        rotation = np.where(positive, left @ right, np.eye(len(dimensions)))
        for places, *_ in structure.factors:
            x[:, places] = rotation.swapaxes(2, 3) @ (x[:, places] * root)
        x[:, structure.phi] = np.where(phi < 0, -1.0, 1.0)
    elif structure.dimensions > 1 and not (structure.rotates or held):
        order = abs(agreement())[:, 0].argmax(axis=1)
        distinct = (np.sort(order, axis=1) == dimensions).all(axis=1)
        _reorder(structure, x, np.where(distinct[:, None], order, dimensions))
    _reverse(structure, x, free & (np.einsum("bsmm->bsm", agreement()) < 0))
    return x
