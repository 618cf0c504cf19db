"""Seeded data for the benchmarks."""

import numpy as np
import pandas as pd
from scipy import special


def square_table(size):
    """A moderate positive association, with 20 cases a cell."""
    scores = np.linspace(-1, 1, size)
    cells = np.exp(np.outer(scores, scores)).ravel()
    return (
        np.random.default_rng(0)
        .multinomial(20 * size**2, cells / cells.sum())
        .reshape(size, size)
    )


def answers(cases, items, classes, levels=4):
    """Items whose answers rise with the class."""
    rng = np.random.default_rng(0)
    member, columns = rng.integers(classes, size=cases), {}
    for item in range(items):
        slope = rng.uniform(0.3, 0.8) * np.outer(
            np.linspace(-1, 1, classes), np.arange(levels)
        )
        below = special.softmax(slope + rng.normal(0, 0.3, levels), axis=1).cumsum(
            axis=1
        )
        columns[f"y{item}"] = (
            (rng.random((cases, 1)) > below[member, :-1]).sum(axis=1).astype(np.int8)
        )
    return pd.DataFrame(columns)
