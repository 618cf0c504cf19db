"""The unconstrained mode of a binary logit under Jeffreys' prior (Firth 1993)."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.problem import Solution, largest
from ordcat.solvers.systems import solve_positive

# Operations that the prior's exact Hessian may cost; past it, the prior hardly bends.
_AFFORDABLE = 1e6


def firth_mode(design: Array, counts: Array, maxiter: int, tol: float) -> Solution:
    """Unguarded Newton steps from zero; ``counts`` is (batch, patterns, 2).

    The design has full rank. Members that do not settle come back as not converged.
    """
    columns = np.ascontiguousarray(design.T)
    n, patterns = columns.shape
    live, x = np.arange(len(counts)), np.zeros((len(counts), n))
    result = Solution.unsolved(x, 0)
    yes, totals = counts[:, :, 1], counts[:, :, 0] + counts[:, :, 1]
    for _ in range(maxiter + 1):
        logits = np.clip(x @ columns, -30, 30)
        prob = 1 / (1 + np.exp(-logits))
        variance = prob * (1 - prob)
        weighted = columns * (totals * variance)[:, None]
        try:
            root = np.linalg.cholesky(weighted @ design)
        except np.linalg.LinAlgError:
            break
        whitened = np.linalg.inv(root) @ columns
        leverage = totals * variance * np.einsum("bic,bic->bc", whitened, whitened)
        gradient = (yes - totals * prob + leverage * (0.5 - prob)) @ design
        cases = totals.sum(axis=1)
        residual = largest(gradient) / cases
        if (done := (residual <= tol) & (largest(logits) < 30)).any():
            llf = (yes * logits + totals * (np.log(prob) - logits)).sum(axis=1)
            value = -(llf + np.log(np.einsum("bii->bi", root)).sum(axis=1)) / cases
            found = Solution(x, x[:, :0], value, residual, done)
            result.put(live[done], found.take(done))
            if done.all():
                break
        # As if each pattern had its leverage as extra cases: always positive definite.
        hessian = (columns * ((totals + leverage) * variance)[:, None]) @ design
        step, going = solve_positive(hessian, gradient)
        if patterns * n**3 <= _AFFORDABLE:
            skew = weighted * (1 - 2 * prob)[:, None]
            pairs = (whitened[:, :, None] * whitened[:, None]).reshape(
                len(x), n * n, -1
            )
            third = skew @ pairs.transpose(0, 2, 1)
            hessian += third @ third.transpose(0, 2, 1) / 2
            hessian -= (columns * (leverage * (0.5 - 2 * variance))[:, None]) @ design
            exact, concave = solve_positive(hessian, gradient)
            step[concave] = exact[concave]
        x = x + step * (5 / np.maximum(largest(step @ columns), 5))[:, None]
        if not (going := going & ~done).all():
            live, x, yes, totals = live[going], x[going], yes[going], totals[going]
            if not len(live):
                break
    return result
