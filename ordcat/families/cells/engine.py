"""Between a family and the bilinear engine."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.bilinear import search
from ordcat.solvers.bilinear.model import Bilinear, Maxima
from ordcat.solvers.problem import Estimates


def maxima(model: Bilinear, counts: Array, fitting: Fitting) -> Maxima:
    """Of each row of counts, with the prior's imaginary ones already added."""
    return search.maximise(
        model,
        counts,
        n_starts=fitting.n_starts,
        seed=fitting.seed,
        maxiter=fitting.maxiter,
        tol=fitting.tolerance(1e-6),
    )


def with_record(estimates: Estimates, first: Maxima, *others: Maxima) -> Estimates:
    """Add what the searches behind the estimates say of themselves."""
    estimates.converged = first.converged
    estimates.n_starts = first.n_starts
    estimates.iterations = first.iterations
    estimates.n_best = first.n_best
    residual = first.residual
    for each in others:
        estimates.converged = estimates.converged & each.converged
        estimates.n_starts = np.maximum(estimates.n_starts, each.n_starts)
        estimates.n_best = np.minimum(estimates.n_best, each.n_best)
        residual = np.fmax(residual, each.residual)
    # Near infinity x is too coarse for the KKT conditions to be checked afterwards.
    far = (abs(estimates.x).max(axis=1) > 15) | (estimates.log_prob.min(axis=1) < -14)
    estimates.residual = np.where(far, residual, np.nan)
    return estimates
