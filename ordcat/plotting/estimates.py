"""Coefficients and latent class profiles."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordcat.plotting import canvas


def coefficients(table: pd.DataFrame, ax: Any) -> Any:
    ax = canvas.axes(ax, height=1.4 + 0.4 * len(table))
    places, finite = np.arange(len(table)), np.isfinite(table[0]).to_numpy()
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    canvas.interval_dots(ax, table[finite], places[finite], canvas.COLOURS[0], "o")
    for place in places[~finite]:
        ax.annotate(" not finite", (0, place), va="center", color=canvas.GREY)
    canvas.label_y(ax, table.index)
    ax.set(xlabel="log odds, with 95% interval", ylim=(len(table) - 0.5, -0.5))
    return ax.figure


def profiles(means: pd.DataFrame, sizes: pd.Series, ylabel: str, ax: Any) -> Any:
    """A line for each class (column) over the items (rows)."""
    ax, entries = canvas.axes(ax, 7.5), []
    for (name, values), (colour, marker) in zip(
        means.items(), canvas.styles(), strict=False
    ):
        (line,) = ax.plot(values.to_numpy(), marker=marker, color=colour)
        entries.append((line, f"{name} ({sizes[name]:.0%})"))
    canvas.label_x(ax, means.index, "item")
    ax.set(ylabel=ylabel, ylim=(-0.03, 1.03))
    canvas.legend(ax, entries[::-1], "class (size)")
    return ax.figure


def power_curves(table: pd.DataFrame, ax: Any) -> Any:
    ax, entries = canvas.axes(ax, 7.5), []
    ax.axhline(0.8, color=canvas.GREY, linewidth=0.8, linestyle=":")
    names = {"power": "ordered test", "power_unordered": "chi-square test"}
    for (column, name), (colour, marker) in zip(
        names.items(), canvas.styles(), strict=False
    ):
        entries.append((ax.plot(table[column], marker=marker, color=colour)[0], name))
    ax.set(xlabel="cases in all", ylabel="power", ylim=(0, 1.02))
    canvas.legend(ax, entries)
    return ax.figure
