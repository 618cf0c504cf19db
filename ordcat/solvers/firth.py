"""The unconstrained mode of a binary logit under Jeffreys' prior (Firth 1993)."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.problem import Solution, largest
from ordcat.solvers.systems import solve_positive

# Operations that the prior's exact Hessian may cost; past it, the prior hardly bends.
_AFFORDABLE = 1e6
_SLIGHT = 0.02  # leverage per case, below which the information alone steers as well


def firth_mode(design: Array, counts: Array, maxiter: int, tol: float) -> Solution:
    """Unguarded Newton steps from zero; ``counts`` is (batch, patterns, 2).

    The design has full rank. Members that do not settle come back as not converged.
    """
    columns = np.ascontiguousarray(design.T)
    n, patterns = columns.shape
    live = np.arange(len(counts))
    x = np.zeros((len(counts), n))
    result = Solution.unsolved(x, 0)
    yes = counts[:, :, 1]
    totals = counts[:, :, 0] + counts[:, :, 1]
    cases = totals.sum(axis=1)
    for iteration in range(maxiter + 1):
        logits = np.minimum(np.maximum(x @ columns, -30), 30)
        prob = 1 / (1 + np.exp(-logits))
        variance = prob * (1 - prob)
        weights = totals * variance
        weighted = columns * weights[:, None]
        try:
            root = np.linalg.cholesky(hessian := weighted @ design)
        except np.linalg.LinAlgError:
            break
        whitened = np.linalg.inv(root) @ columns
        leverage = weights * np.einsum("bic,bic->bc", whitened, whitened)
        gradient = (yes - totals * prob + leverage * (0.5 - prob)) @ design
        residual = largest(gradient) / cases
        if (done := residual <= tol).any():
            done &= largest(logits) < 30
            llf = (yes * logits + totals * (np.log(prob) - logits)).sum(axis=1)
            value = -(llf + np.log(np.einsum("bii->bi", root)).sum(axis=1)) / cases
            found = Solution(
                x,
                x[:, :0],
                value,
                residual=residual,
                converged=done,
                iterations=np.array(iteration),
            )
            result.put(live[done], found.take(done))
            if done.all():
                break
        affordable = patterns * n**3 <= _AFFORDABLE
        if affordable or (leverage > _SLIGHT * totals).any():
            # As if each pattern had its leverage as extra cases: positive definite.
            hessian = (columns * (weights + leverage * variance)[:, None]) @ design
        step = np.zeros(x.shape)
        going = np.zeros(len(x), dtype=bool)
        if affordable:
            pairs = whitened[:, :, None] * whitened[:, None]
            pairs = pairs.reshape(len(x), n * n, -1)
            third = (weighted * (1 - 2 * prob)[:, None]) @ pairs.transpose(0, 2, 1)
            exact = hessian + third @ third.transpose(0, 2, 1) / 2
            exact -= (columns * (leverage * (0.5 - 2 * variance))[:, None]) @ design
            step, going = solve_positive(exact, gradient)
        if len(rest := (~going).nonzero()[0]):
            step[rest], going[rest] = solve_positive(hessian[rest], gradient[rest])
        x = x + step * (5 / np.maximum(largest(step @ columns), 5))[:, None]
        if not (going := going & ~done).all():
            live = live[going]
            x = x[going]
            yes = yes[going]
            totals = totals[going]
            cases = cases[going]
            if not len(live):
                break
    return result
