"""Starts for the association models in which estimated parameters multiply."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ordcat._common import Array
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.structure import Structure
from ordcat.families.specification import Estimator

_RANDOM_STARTS = 6
_MOST_EDGES = 40


def _log_ratios(parameterization: AssociationParameterization, counts: Array) -> Array:
    """Observed against quasi-independent counts, double-centred."""
    structure, observed = parameterization.structure, parameterization.tables(counts)
    used = parameterization.tables(np.ones((1, counts.shape[1])))
    if structure.diagonal.size:
        used = used * (1 - np.eye(structure.sizes[0]))
    fitted = used + 0 * observed
    for axis in (3, 2) * 8:
        totals = (observed * used + 1e-9).sum(axis, keepdims=True)
        fitted *= totals / (fitted + 1e-30).sum(axis, keepdims=True)
    ratios = np.log((observed + 0.5) / (fitted + 0.5)) * used
    rows, cols = (weights / weights.sum() for weights in structure.weights)
    ratios -= (rows @ ratios)[:, :, None]
    return ratios - (ratios @ cols)[..., None]


def _set_scores(structure: Structure, x: Array, pattern: Array, skip: int = 0) -> None:
    """Scores that suit an interaction (batch, sets, rows, columns)."""
    if structure.kind == "unidiff":
        x[:, structure.pattern] = pattern.reshape(len(x), 1, 1, -1)
    elif structure.kind != "RC":
        for k, positions in structure.scores.items():
            view = pattern.swapaxes(2, 3) if k else pattern
            weighted = structure.weights[1 - k] * structure.fixed[1 - k]
            x[:, positions] = (view @ weighted)[:, :, None]
    else:
        if structure.homogeneous:
            pattern = pattern + pattern.swapaxes(2, 3)
        roots = [np.sqrt(np.maximum(w, 1e-3 * w.max())) for w in structure.weights]
        left, values, right = np.linalg.svd(pattern * np.outer(*roots), False)
        chosen = np.arange(structure.dimensions)
        chosen[-1] = min(chosen[-1] + skip, values.shape[2] - 1)
        x[:, structure.scores[1]] = right[:, :, chosen] / roots[1]
        x[:, structure.scores[0]] = left.swapaxes(2, 3)[:, :, chosen] / roots[0]


def _finished(structure: Structure, x: Array, ratios: Array, positive: bool) -> Array:
    """Normalise the scores, and fit phi to the log ratios by least squares."""
    for k, positions in structure.scores.items():
        means = np.average(x[:, positions], 3, structure.weights[k])
        x[:, positions] -= means[..., None]
    for factor, size in zip(structure.factors, structure.sizes_of(x), strict=True):
        x[:, factor.positions] /= np.maximum(size, 1e-9)[..., None]
    if structure.kind == "unidiff":
        pattern = x[:, structure.pattern].reshape(len(x), 1, 1, *structure.sizes)
    elif structure.kind == "RC":
        rows, cols = (x[:, structure.scores[k]] for k in (0, 1))
        pattern = rows[..., None] * cols[:, :, :, None]
    else:
        terms = [
            x[:, at][..., None] * structure.fixed[1 - k]
            for k, at in structure.scores.items()
        ]
        sides = zip(structure.scores, terms, strict=True)
        pattern = np.asarray(sum(t.swapaxes(3, 4) if k else t for k, t in sides))
    phi = (pattern * ratios[:, :, None] * np.outer(*structure.weights)).sum(axis=(3, 4))
    if structure.n_strengths == 1:
        phi = phi.mean(axis=1, keepdims=True)
    least = 0.1 / abs(pattern).max(axis=(3, 4)).clip(0.1)
    x[:, structure.phi] = np.where((phi if positive else abs(phi)) > least, phi, least)
    return x


def _ordered(
    parameterization: AssociationParameterization, x: Array
) -> Iterator[Array]:
    """The same start, moved to the middle of the cone and near each of its edges."""
    structure, rows = parameterization.structure, parameterization.rows
    scores = np.concatenate([f.positions.ravel() for f in structure.factors])
    matrix = rows.function.slope.array
    chosen = ~rows.function.curved_rows() & matrix[:, scores].any(axis=1)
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
    parameterization: AssociationParameterization, counts: Array, estimator: Estimator
) -> Array:
    """(batch, starts, n), from singular vectors, the edges of the order, and noise."""
    structure, rng = parameterization.structure, estimator.rng
    ratios = _log_ratios(parameterization, counts)
    base = parameterization.start(parameterization.outcomes.smoothed(counts))
    pooled = ratios if structure.n_score_sets > 1 else ratios.mean(1, keepdims=True)

    def from_pattern(pattern: Array, skip: int = 0) -> Array:
        _set_scores(structure, x := base.copy(), pattern, skip)
        return x

    starts = [from_pattern(pooled)]
    if parameterization.fixes_direction:
        starts = list(_ordered(parameterization, starts[0])) + starts
    if structure.kind == "RC":
        starts.append(from_pattern(pooled, 1))
    if structure.n_strengths > structure.n_score_sets:
        starts += [from_pattern(ratios[:, [k]]) for k in range(structure.layers)[:6]]
    count = estimator.n_starts or len(starts) + _RANDOM_STARTS
    spread = pooled.std(axis=(1, 2, 3), keepdims=True) + 1e-3
    while len(starts) < count:
        noise = rng.standard_normal(pooled.shape[1:])
        starts.append(from_pattern(pooled + 2 * spread * noise))
    positive = parameterization.model_inequalities.size > 0
    return np.stack(
        [_finished(structure, x, ratios, positive) for x in starts[:count]], 1
    )


def best_layers(
    parameterization: AssociationParameterization, counts: Array, x: Array
) -> Array:
    """Join each separate layer's best solution (batch, starts, n) into a start."""
    structure, (batch, n_starts, _) = parameterization.structure, x.shape
    log_prob = parameterization.log_prob(x.reshape(-1, parameterization.n))
    llf = parameterization.tables(counts.repeat(n_starts, 0) * log_prob).sum(
        axis=(2, 3)
    )
    best = np.nan_to_num(llf, nan=-np.inf).reshape(batch, n_starts, -1).argmax(axis=1)
    joined, blocks = x[:, 0].copy(), [structure.phi, structure.diagonal]
    blocks += [*structure.scores.values(), *structure.effects]
    for layer in range(structure.layers):
        positions = np.concatenate([b[layer] for b in blocks if b.size], axis=None)
        joined[:, positions] = x[np.arange(batch), best[:, layer]][:, positions]
    return joined
