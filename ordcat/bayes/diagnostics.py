"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021)."""

from __future__ import annotations

import numpy as np
from scipy import fft, special

from ordcat._common import Array, slices


def _normal_scores(draws: Array) -> Array:
    from scipy.stats import rankdata  # slow to import

    ranks = rankdata(draws.reshape(len(draws), -1), axis=1)
    return special.ndtri((ranks - 0.375) / (ranks.shape[1] + 0.25)).reshape(draws.shape)


def _variances(draws: Array) -> tuple[Array, Array]:
    """Within the chains, and over all of them."""
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    return within, within * (1 - 1 / draws.shape[2]) + between


def _rhat(draws: Array) -> Array:
    within, total = _variances(draws)
    return np.sqrt(total / within)


def _effective_size(draws: Array) -> Array:
    _, chains, length = draws.shape
    spectrum = fft.rfft(draws - draws.mean(axis=2, keepdims=True), 2 * length)
    covariance = fft.irfft(abs(spectrum) ** 2)[:, :, :length].mean(axis=1) / length
    within, total = _variances(draws)
    correlation = 1 - (within[:, None] - covariance) / total[:, None]
    correlation[:, 0] = 1
    # Geyer's initial monotone sequence of sums of pairs.
    pairs = correlation[:, : length // 2 * 2].reshape(len(draws), -1, 2).sum(axis=2)
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def diagnose(draws: Array) -> Array:
    """R-hat and the bulk and tail sizes for (chains, draws, n); NaN for a constant."""
    chains, length, n = draws.shape
    half = length // 2
    found = np.full((n, 3), np.nan)
    varying = np.flatnonzero(np.ptp(draws, axis=(0, 1)) > 1e-11)
    for part in slices(len(varying), 8 * chains * length):
        chosen = draws[:, :, varying[part]].transpose(2, 0, 1)
        split = np.concatenate([chosen[:, :, :half], chosen[:, :, -half:]], axis=1)
        low, middle, high = np.quantile(split, [0.05, 0.5, 0.95], (1, 2), keepdims=True)
        bulk = _normal_scores(split)
        with np.errstate(all="ignore"):  # a chain that never moved has no variance
            rhat = np.fmax(_rhat(bulk), _rhat(_normal_scores(abs(split - middle))))
            tail = np.fmin(*(_effective_size(1.0 * (split <= q)) for q in (low, high)))
            found[varying[part]] = np.column_stack([rhat, _effective_size(bulk), tail])
    return found
