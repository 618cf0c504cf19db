"""Stacked bars of an ordinal response, as trials print them."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, tidied
from ordcat.plotting import canvas
from ordcat.report import count


def stacked_bars(shares: pd.DataFrame, cases: Array | None, kind: str, ax: Any) -> Any:
    """A bar for each row, from light to dark, its cuts joined to the next bar's."""
    from matplotlib import colormaps

    ax = canvas.axes(ax, 8, max(1.3 + 0.7 * len(shares), 1 + 0.25 * shares.shape[1]))
    percents = 100 * shares.fillna(0).to_numpy()
    ends = percents.cumsum(axis=1)
    places = np.arange(len(shares))
    entries = []
    for k, shade in enumerate(np.linspace(0.15, 0.95, shares.shape[1])):
        style = {"color": colormaps["Blues"](shade), "edgecolor": "white"}
        bars = ax.barh(
            places, percents[:, k], 0.6, ends[:, k] - percents[:, k], **style
        )
        words = [f"{value:.0f}" if value >= 3 else "" for value in percents[:, k]]
        ax.bar_label(
            bars, words, label_type="center", color="white" if shade > 0.55 else "black"
        )
        entries.append((bars, shares.columns[k]))
    for row in places[:-1]:
        ax.plot(
            ends[row : row + 2, :-1],
            [row + 0.3, row + 0.7],
            color=canvas.GREY,
            linewidth=0.6,
        )
    labels = list(map(tidied, shares.index))
    if cases is not None:
        labels = [
            f"{label} (n = {count(n)})" for label, n in zip(labels, cases, strict=True)
        ]
    canvas.label_y(ax, labels, shares.index.name)
    ax.set(
        xlim=(0, 100),
        ylim=(len(shares) - 0.5, -0.5),
        xlabel=f"{kind} share of the group (%)",
    )
    canvas.legend(ax, entries, shares.columns.name)
    return ax.figure
