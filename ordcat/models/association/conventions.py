"""Pick one of the many scalings, signs and rotations that give the same fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from ordcat._common import Array
from ordcat.models.association.chart import AssociationChart
from ordcat.models.association.structure import Structure


def _principal_axes(own: Structure, x: Array) -> None:
    """Make the dimensions uncorrelated, the strongest first."""
    roots = [np.sqrt(weights) for weights in own.weights]
    rows, cols = x[:, own.scores[0]], x[:, own.scores[1]]
    pattern = np.einsum("bsm,bsmi,bsmj->bsij", x[:, own.phi], rows, cols)
    scaled = np.nan_to_num(pattern * np.outer(*roots))
    if own.homogeneous:
        values, left = np.linalg.eigh(scaled)
        order = np.argsort(-abs(values), axis=2)
        values, right = (
            np.take_along_axis(values, order, 2),
            np.take_along_axis(left, order[:, :, None], 3),
        )
        left, right = right, right.swapaxes(2, 3)
    else:
        left, values, right = np.linalg.svd(scaled, full_matrices=False)
    count = own.dimensions
    x[:, own.phi] = values[..., :count]
    for k, vectors in ((0, left.swapaxes(2, 3)), (1, right)):
        x[:, own.scores[k]] = vectors[:, :, :count] / np.where(
            roots[k] > 0, roots[k], np.inf
        )


def _reverse(own: Structure, x: Array, wrong: Array) -> None:
    """Reverse both sides of some sets of scores, which leaves phi as it is."""
    for factor in own.factors:
        x[:, factor.positions] *= np.where(wrong, -1, 1)[..., None]


def canonical(chart: AssociationChart, x: Array) -> Array:
    """Normalised scores, with phi positive and the last row above the first if free."""
    own, x = chart.structure, x.copy()
    if len(chart.shared_trend) and not chart.locked:
        balance = chart.conventions[chart.anchors.size :]
        amount = balance(x) / np.diag(balance.slope.matrix @ chart.shared_trend.T)
        x -= amount @ chart.shared_trend
    if not own.factors:
        return x
    if own.rotates:
        _principal_axes(own, x)
    vanished = own.vanished(x)
    if own.bilinear:
        x[:, own.phi] = own.strength(x) * ~vanished
    for factor, size in zip(own.factors, own.sizes_of(x), strict=True):
        scale = np.where(vanished, np.inf, size if own.bilinear else 1)
        x[:, factor.positions] /= scale[..., None]
    if chart.locked or not own.bilinear:
        return x
    if not own.homogeneous:
        phi = x[:, own.phi]
        sign = np.where(
            (phi if own.sets == own.strengths else phi.sum(1, keepdims=True)) < 0, -1, 1
        )
        x[:, own.phi] *= sign
        x[:, own.factors[-1].positions] *= sign[..., None]
    if own.kind == "RC":
        rows = x[:, own.scores[0]][..., own.weights[0] > 0]
        _reverse(own, x, rows[..., -1] < rows[..., 0])
    if own.dimensions > 1 and not own.rotates:
        _reorder(own, x, np.argsort(-(x[:, own.phi] ** 2).sum(axis=1), axis=1))
    return x


def _reorder(own: Structure, x: Array, order: Array) -> None:
    x[:, own.phi] = np.take_along_axis(x[:, own.phi], order[:, None], 2)
    for factor in own.factors:
        x[:, factor.positions] = np.take_along_axis(
            x[:, factor.positions], order[:, None, :, None], 2
        )


def aligned(chart: AssociationChart, x: Array, reference: Array) -> Array:
    """Match the signs, and for several dimensions the axes, to a reference."""
    own, x = chart.structure, x.copy()
    if own.kind != "RC" or chart.locked:
        return x

    def agreement(scale: Array, reference_scale: Array) -> Any:
        """Between each dimension of x and each of the reference."""
        return sum(
            np.einsum(
                "bsmi,sni,i->bsmn",
                x[:, f.positions] * scale,
                reference[f.positions] * reference_scale,
                f.weights,
            )
            for f in own.factors
        )

    if own.rotates and (reference[own.phi] >= 0).all():  # Procrustes
        phi = x[:, own.phi]
        root = np.sqrt(abs(phi))[..., None]
        left, _, right = np.linalg.svd(
            np.nan_to_num(agreement(root, np.sqrt(reference[own.phi])[..., None]))
        )
        rotation = np.where(
            phi.min(axis=2)[..., None, None] >= 0,
            left @ right,
            np.eye(own.dimensions),
        )
        for factor in own.factors:
            x[:, factor.positions] = rotation.swapaxes(2, 3) @ (
                x[:, factor.positions] * root
            )
        x[:, own.phi] = np.where(phi < 0, -1.0, 1.0)
    elif own.dimensions > 1 and not own.rotates:
        order = abs(agreement(np.ones(1), np.ones(1)))[:, 0].argmax(axis=1)
        distinct = (np.sort(order, axis=1) == np.arange(own.dimensions)).all(axis=1)
        _reorder(own, x, np.where(distinct[:, None], order, np.arange(own.dimensions)))
    _reverse(own, x, np.einsum("bsmm->bsm", agreement(np.ones(1), np.ones(1))) < 0)
    return x
