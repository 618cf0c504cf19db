"""Starts for the association models in which estimated parameters multiply."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ordcat._common import Array
from ordcat.models.association.chart import AssociationChart
from ordcat.models.association.structure import Structure
from ordcat.models.chart import Estimator

_RANDOM_STARTS = 6
_MOST_EDGES = 40


def _log_ratios(chart: AssociationChart, counts: Array) -> Array:
    """Observed against quasi-independent counts, double-centred."""
    own, observed = chart.structure, chart.tables(counts)
    used = chart.tables(np.ones((1, counts.shape[1])))
    if own.diagonal.size:
        used = used * (1 - np.eye(own.sizes[0]))
    fitted = used + 0 * observed
    for axis in (3, 2) * 8:
        fitted *= (observed * used + 1e-9).sum(axis, keepdims=True) / (
            fitted + 1e-30
        ).sum(axis, keepdims=True)
    ratios = np.log((observed + 0.5) / (fitted + 0.5)) * used
    rows, cols = (weights / weights.sum() for weights in own.weights)
    ratios -= (rows @ ratios)[:, :, None]
    return ratios - (ratios @ cols)[..., None]


def _set_scores(own: Structure, x: Array, pattern: Array, skip: int = 0) -> None:
    """Scores that suit an interaction (batch, sets, rows, columns)."""
    if own.kind == "unidiff":
        x[:, own.pattern] = pattern.reshape(len(x), 1, 1, -1)
    elif own.kind != "RC":
        for k, positions in own.scores.items():
            view = pattern.swapaxes(2, 3) if k else pattern
            x[:, positions] = (view @ (own.weights[1 - k] * own.fixed[1 - k]))[
                :, :, None
            ]
    else:
        if own.homogeneous:
            pattern = pattern + pattern.swapaxes(2, 3)
        roots = [
            np.sqrt(np.maximum(weights, 1e-3 * weights.max()))
            for weights in own.weights
        ]
        left, values, right = np.linalg.svd(
            pattern * np.outer(*roots), full_matrices=False
        )
        chosen = np.arange(own.dimensions)
        chosen[-1] = min(chosen[-1] + skip, values.shape[2] - 1)
        x[:, own.scores[1]] = right[:, :, chosen] / roots[1]
        x[:, own.scores[0]] = left.swapaxes(2, 3)[:, :, chosen] / roots[0]


def _finished(own: Structure, x: Array, ratios: Array, positive: bool) -> Array:
    """Normalise the scores, and fit phi to the log ratios by least squares."""
    for k, positions in own.scores.items():
        x[:, positions] -= np.average(x[:, positions], 3, own.weights[k])[..., None]
    for factor, size in zip(own.factors, own.sizes_of(x), strict=True):
        x[:, factor.positions] /= np.maximum(size, 1e-9)[..., None]
    if own.kind == "unidiff":
        pattern = x[:, own.pattern].reshape(len(x), 1, 1, *own.sizes)
    elif own.kind == "RC":
        pattern = x[:, own.scores[0]][..., None] * x[:, own.scores[1]][:, :, :, None]
    else:
        terms = [x[:, at][..., None] * own.fixed[1 - k] for k, at in own.scores.items()]
        sides = zip(own.scores, terms, strict=True)
        pattern = np.asarray(sum(t.swapaxes(3, 4) if k else t for k, t in sides))
    phi = (pattern * ratios[:, :, None] * np.outer(*own.weights)).sum(axis=(3, 4))
    if own.strengths == 1:
        phi = phi.mean(axis=1, keepdims=True)
    least = 0.1 / abs(pattern).max(axis=(3, 4)).clip(0.1)
    x[:, own.phi] = (
        np.maximum(phi, least) if positive else np.where(abs(phi) > least, phi, least)
    )
    return x


def _ordered(chart: AssociationChart, x: Array) -> Iterator[Array]:
    """The same start, moved to the middle of the cone and near each of its edges."""
    own, rows = chart.structure, chart.rows
    is_score = np.isin(
        np.arange(chart.n), np.concatenate([f.positions.ravel() for f in own.factors])
    )
    matrix = rows.function.slope.array
    chosen = ~rows.function.curved_rows() & matrix[:, is_score].any(axis=1)
    matrix, open_rows = matrix[chosen], 1.0 * ~rows.equality[chosen]
    rays = np.linalg.pinv(matrix).T
    free = x - x @ matrix.T @ rays
    yield free + open_rows @ rays
    related = abs(rays @ rays.T) > 1e-9
    edges = np.flatnonzero(open_rows)
    for edge in edges[:: len(edges) // _MOST_EDGES + 1]:
        gaps = np.where(related[edge], 0.02, 1.0)
        gaps[edge] = 1
        yield free + (gaps * open_rows) @ rays


def bilinear_starts(
    chart: AssociationChart, counts: Array, estimator: Estimator
) -> Array:
    """(batch, starts, n), from singular vectors, the edges of the order, and noise."""
    own, rng = chart.structure, estimator.rng
    ratios = _log_ratios(chart, counts)
    base = chart.start(chart.outcomes.smoothed(counts))
    pooled = ratios if own.sets > 1 else ratios.mean(axis=1, keepdims=True)

    def from_pattern(pattern: Array, skip: int = 0) -> Array:
        _set_scores(own, x := base.copy(), pattern, skip)
        return x

    starts = [from_pattern(pooled)]
    if chart.locked:
        starts = list(_ordered(chart, starts[0])) + starts
    if own.kind == "RC":
        starts.append(from_pattern(pooled, 1))
    if own.strengths > own.sets:
        starts += [from_pattern(ratios[:, [k]]) for k in range(min(own.layers, 6))]
    count = estimator.n_starts or len(starts) + _RANDOM_STARTS
    spread = pooled.std(axis=(1, 2, 3), keepdims=True) + 1e-3
    while len(starts) < count:
        starts.append(
            from_pattern(pooled + 2 * spread * rng.standard_normal(pooled.shape[1:]))
        )
    return np.stack(
        [_finished(own, x, ratios, chart.walls.size > 0) for x in starts[:count]],
        axis=1,
    )


def best_layers(chart: AssociationChart, counts: Array, x: Array) -> Array:
    """Join each separate layer's best solution (batch, starts, n) into a start."""
    own, (batch, n_starts, _) = chart.structure, x.shape
    log_prob = chart.log_prob(x.reshape(-1, chart.n))
    llf = chart.tables(np.repeat(counts, n_starts, axis=0) * log_prob).sum(axis=(2, 3))
    best = np.nan_to_num(llf, nan=-np.inf).reshape(batch, n_starts, -1).argmax(axis=1)
    joined = x[:, 0].copy()
    for layer in range(own.layers):
        blocks = [own.phi, *own.scores.values(), *own.effects, own.diagonal]
        positions = np.concatenate(
            [block[layer].ravel() for block in blocks if block.size]
        )
        joined[:, positions] = x[np.arange(batch), best[:, layer]][:, positions]
    return joined
