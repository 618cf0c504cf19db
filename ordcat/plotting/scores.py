"""The scores of association models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordcat.plotting import canvas


def intervals(
    panels: Mapping[str, pd.DataFrame],
    ax: Any,
    unit: str = "score",
    origin: bool = True,
) -> Any:
    """Sets of values, one below the other, with the unconstrained ones in "free"."""
    labels = [label for table in panels.values() for label in ["", *table.index]][1:]
    lines = sum(canvas.text(label).count("\n") for label in labels)
    ax = canvas.axes(ax, 7.5, 1.2 + 0.32 * (len(labels) + 2 * lines))
    if origin:
        ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    entries = []
    extras = {}
    first = 0
    for (title, table), colour, marker in canvas.styled(panels.items()):
        places = first + np.arange(len(table))
        values = table["estimate"].to_numpy()
        entries.append((canvas.interval_dots(ax, table, places, colour, marker), title))
        for k in np.flatnonzero(abs(np.diff(values)) < 1e-7):
            style = {"color": colour, "linewidth": 9, "alpha": 0.3}
            extras["pooled"] = ax.plot(values[k : k + 2], places[k : k + 2], **style)[0]
        if table["free"].notna().any():
            style = {"color": "black", "markersize": 5}
            (crosses,) = ax.plot(table["free"], places + 0.25, "x", **style)
            extras["unconstrained"] = crosses
        first += len(table) + 1
    if unit == "score" and all(t["estimate"].isna().all() for t in panels.values()):
        ax.set_title("phi is 0, so the scores are undefined")
    canvas.label_y(ax, labels, "level")
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel=f"{unit}, with 95% interval", ylim=(len(labels) - 0.4, -0.6))
    canvas.legend(ax, entries + [(handle, name) for name, handle in extras.items()])
    return ax.figure


def biplot(rows: pd.DataFrame, cols: pd.DataFrame, ax: Any) -> Any:
    ax = canvas.axes(ax, 7.5, 5.5)
    entries = []
    for line in (ax.axhline, ax.axvline):
        line(0, color=canvas.GREY, linewidth=0.8)
    for (table, rise), colour, marker in canvas.styled([(rows, 6), (cols, -6)]):
        points = table.to_numpy()[:, :2]
        (dots,) = ax.plot(*points.T, marker, color=colour)
        labels = list(table.index)
        if max(len(str(label)) for label in labels) > 20:  # these would overlap
            entries += [(dots, f"{k}: {label}") for k, label in enumerate(labels, 1)]
            labels = list(range(1, len(labels) + 1))
        else:
            entries.append((dots, table.index.name))
        for label, point in zip(labels, points, strict=True):
            ax.annotate(
                canvas.text(label, 20), point, (0, rise), textcoords="offset points",
                ha="center", va="bottom" if rise > 0 else "top",
                color=colour, fontsize=9,
            )  # fmt: skip
    ax.margins(0.15)
    ax.set_aspect("equal", "datalim")
    ax.set(xlabel="dimension 1 (score × √phi)", ylabel="dimension 2 (score × √phi)")
    canvas.legend(ax, entries)
    return ax.figure
