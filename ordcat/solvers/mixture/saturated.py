"""The saturated model for answers missing at random, without the full table.

The maximum puts its mass on few cells. EM fits the masses of some cells, and a search
adds every cell c whose ``sum(count / probability)``, over the patterns that c would
show, exceeds the number of cases. When none is left, the maximum is reached.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ordcat._common import Array, slices
from ordcat._tolerances import EXACT_ZERO, LEAST_POSITIVE, SOLVER_ERROR

_BEAM = 4000  # the partial cells that the search keeps at each variable
_TOL = 1e-6


def _shown(patterns: Array, cells: Array) -> sparse.csr_array:
    """(patterns, cells): whether a cell agrees with all answers of a pattern."""
    parts = (patterns[part, None] for part in slices(len(patterns), cells.size / 4))
    blocks = [sparse.csr_array(((p == cells) | (p < 0)).all(axis=2)) for p in parts]
    return sparse.csr_array(sparse.vstack(blocks, "csr"), dtype=float)


def _masses(
    complete: Array, partial: Array, shown: sparse.csr_array, masses: Array
) -> Array:
    """Accelerated EM; the shares of complete cases are by cell."""
    transposed = sparse.csr_array(shown.T)
    seen = complete > 0

    def step(masses: Array) -> Array:
        return complete + masses * (transposed @ (partial / (shown @ masses)))

    def llf(masses: Array) -> float:
        return complete[seen] @ np.log(masses[seen]) + partial @ np.log(shown @ masses)

    value = llf(masses)
    for _ in range(2000):
        first = step(masses)
        second = step(first)
        change = first - masses
        bend = second - 2 * first + masses
        length = np.clip(
            np.sqrt(change @ change / (bend @ bend + LEAST_POSITIVE)), 1, 100
        )
        leap = np.maximum(masses + length * (2 * change + length * bend), second / 30)
        masses = max(step(leap / leap.sum()), second, key=llf)
        before = value
        value = llf(masses)
        if value - before < EXACT_ZERO:
            break
    return masses


def _better_cells(patterns: Array, gains: Array) -> Array:
    """Cells whose patterns' gains add up to more than 1, by branch and bound."""
    cells = np.zeros((1, patterns.shape[1]), dtype=patterns.dtype)
    agree = np.ones((1, len(patterns)), bool)
    for variable in np.argsort((patterns < 0).sum(axis=0), kind="stable"):
        column = patterns[:, variable]
        levels = np.unique(column[column >= 0] if column.max() >= 0 else 0)
        fits = (column == levels[:, None]) | (column < 0)
        bounds = agree @ (fits * gains).T
        best = np.argsort(-bounds, axis=None)[: min(_BEAM, (bounds > 1 + _TOL).sum())]
        parent, level = np.divmod(best, len(levels))
        cells = cells[parent]
        agree = agree[parent] & fits[level]
        cells[:, variable] = levels[level]
        # Cells that agree with the same patterns are as good as each other.
        packed = np.ascontiguousarray(np.packbits(agree, axis=1))
        keys = packed.view(f"V{packed.shape[1]}").ravel()
        first = np.unique(keys, return_index=True)[1]
        cells = cells[first]
        agree = agree[first]
    return cells


def saturated_fit(codes: Array, counts: Array) -> tuple[Array, Array, float]:
    """The cells with mass, their probabilities, and the log-likelihood.

    ``codes`` is (patterns, variables), with -1 for a missing answer.
    """
    kept = (counts > 0) & (codes >= 0).any(axis=1)
    codes = codes[kept]
    cases = counts[kept].sum()
    shares = counts[kept] / cases
    gaps = (codes < 0).any(axis=1)
    cells = codes[~gaps]
    patterns = codes[gaps]
    if not len(patterns):
        return cells, shares, cases * float(shares @ np.log(shares))
    cells = np.vstack([cells, np.maximum(patterns, 0)])
    complete = np.append(shares[~gaps], np.zeros(len(patterns)))
    masses = np.append(shares[~gaps], shares[gaps])
    shown = _shown(patterns, cells)
    value = -np.inf
    for _ in range(100):
        masses = _masses(complete, shares[gaps], shown, masses / masses.sum())
        kept = (masses > SOLVER_ERROR * shares.min()) | (complete > 0)
        cells = cells[kept]
        masses = masses[kept]
        complete = complete[kept]
        shown = shown[:, kept]
        before = value
        value = special.xlogy(complete, masses).sum()
        value += shares[gaps] @ np.log(shown @ masses)
        new = _better_cells(patterns, shares[gaps] / (shown @ masses))
        if not len(new) or (value - before) * cases < _TOL:
            break
        cells = np.vstack([cells, new])
        complete = np.append(complete, np.zeros(len(new)))
        masses = np.append(masses, np.full(len(new), 0.03 * shares.min()))
        shown = sparse.csr_array(sparse.hstack([shown, _shown(patterns, new)]))
    return cells, masses, cases * float(value)
