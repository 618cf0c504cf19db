"""Tables that are mostly empty, as their filled cells alone."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array


def filled_slots(counts: Array) -> tuple[Array, Array, Array]:
    """For counts (batch, rows, levels): each slot's row, and its level and count.

    A row gets as many slots as the member with most levels there needs, so the rows
    (slots,) are shared. The others are (batch, slots); a spare slot has a count of 0.
    """
    batch, rows, size = counts.shape
    cells = np.flatnonzero(counts > 0)
    weights = counts.take(cells)
    level = cells - size * np.arange(len(cells))
    if len(cells) == batch * rows and 0 <= level.min() <= level.max() < size:
        return np.arange(rows), level.reshape(batch, rows), weights.reshape(batch, rows)
    group, level = np.divmod(cells, size)
    filled = np.bincount(group, minlength=batch * rows)
    slots = filled.reshape(batch, rows).max(axis=0)
    first = np.add.outer(slots.sum() * np.arange(batch), slots.cumsum() - slots)
    places = (first.ravel() - np.cumsum(filled) + filled)[group] + np.arange(len(group))
    levels = np.zeros((batch, slots.sum()), int)
    levels.put(places, level)
    weights = np.bincount(places, weights, levels.size).reshape(levels.shape)
    return np.repeat(np.arange(rows), slots), levels, weights
