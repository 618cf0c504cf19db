"""Observed against fitted values."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.plotting import canvas

_CENTRED = {"ha": "center", "va": "center"}


def _as_grid(index: pd.Index, across: int) -> tuple[Array, pd.Index, pd.Index]:
    """Each element's place, with one level across and the others down; -1 for none."""
    columns, found = pd.factorize(index.get_level_values(across))
    if index.nlevels == 1:
        return np.arange(len(index))[None], pd.Index([""]), index
    others = index.droplevel(across)
    rows, down_labels = pd.factorize(others.to_flat_index())
    places = np.full((len(down_labels), len(found)), -1)
    places[rows, columns] = np.arange(len(index))
    name = ", ".join(map(str, others.names))
    down = pd.Index(list(down_labels), name=name, tupleize_cols=False)
    labels = pd.Index(list(found), name=index.names[across], tupleize_cols=False)
    return places, down, labels


def _shade(
    ax: Any,
    index: pd.Index,
    across: int,
    values: Array,
    words: Any,
    title: str,
    limit: float,
) -> tuple[Any, Array]:
    places, down, labels = _as_grid(index, across)
    lines = 1 + max(canvas.text(label).count("\n") for label in down)
    wordy = max(len(str(label)) for label in labels) > 10
    width = min(4 + (1.8 if wordy else 0.9) * len(labels), 12)
    height = 2 + wordy / 2 + min(0.3 + 0.25 * lines, 10 / len(down)) * len(down)
    ax = canvas.axes(ax, width, height)
    cells = np.append(values, np.nan)[places]
    image = ax.imshow(cells, canvas.DIVERGING, vmin=-limit, vmax=limit, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label=title)
    if len(down) <= 20 and len(labels) <= 12:
        for (row, column), place in np.ndenumerate(places):
            if np.isfinite(cells[row, column]):
                colour = "white" if abs(values[place]) > 0.7 * limit else "black"
                ax.text(column, row, words[place], color=colour, **_CENTRED)
    canvas.label_x(ax, labels, labels.name)
    canvas.label_y(ax, down, down.name)
    return ax, places


def heat_map(
    fitted: pd.DataFrame, observed: Array | None, marked: Array, ax: Any
) -> Any:
    """Log odds ratios; those that an active constraint holds are framed."""
    observed = np.full(len(fitted), np.nan) if observed is None else observed
    values = fitted["estimate"].to_numpy().clip(-1e3, 1e3)
    finite = np.isfinite(fitted["std_err"].to_numpy())
    words = [
        (f"{round(value, 2) + 0:.2f}" if known else "not finite")
        + (f"\n({seen:.2f})" if np.isfinite(seen) else "\n(-)")
        for value, known, seen in zip(values, finite, observed, strict=True)
    ]
    limit = max(abs(values[finite]).max(initial=0), 0.05)
    title = "fitted log odds ratio"
    ax, places = _shade(ax, fitted.index, 1, values, words, title, limit)
    from matplotlib.patches import Rectangle

    for row, column in np.argwhere(marked[places]):
        corner = column - 0.47, row - 0.45
        ax.add_patch(Rectangle(corner, 0.94, 0.9, fill=False, lw=2))
    framed = "; framed: active constraint" * bool(marked.any())
    ax.set_title(f"fitted (observed){framed}", fontsize=10)
    return ax.figure


def curves(fitted: pd.DataFrame, observed: Array | None, unit: str, ax: Any) -> Any:
    """A line along the last axis, or along stacked variables, for each other value."""
    names = list(fitted.index.names)
    across = len(names) - (2 if names[-2:] == ["variable", "level"] else 1)
    places, series, labels = _as_grid(fitted.index, across)
    ax = canvas.axes(ax, 7.5)
    entries = []
    table = np.vstack([fitted.to_numpy(), np.full(4, np.nan)])
    left_out = np.isinf(table[:, 1])
    table[left_out] = np.nan
    for place in np.flatnonzero(left_out[places].any(axis=0)):
        ax.text(
            place,
            0.97,
            "not finite",
            transform=ax.get_xaxis_transform(),
            color=canvas.GREY,
            ha="center",
            va="top",
        )
    for (k, name), colour, marker in canvas.styled(enumerate(series)):
        values, _, lower, upper = table[places[k]].T
        (line,) = ax.plot(values, marker=marker, color=colour)
        ax.fill_between(
            range(len(values)), lower, upper, color=colour, alpha=0.12, lw=0
        )
        entries.append((line, name if len(series) > 1 else "fitted"))
        if observed is not None:
            ax.plot(observed[places[k]], "x", color=colour)
    if observed is not None:
        entries.append((ax.plot([], "x", color=canvas.GREY)[0], "observed"))
    canvas.label_x(ax, labels, labels.name or "element")
    ax.set_ylabel(canvas.text(f"{unit}, with 95% interval", 45))
    canvas.legend(ax, entries, series.name)
    return ax.figure


def shares_above(
    below: pd.DataFrame, observed: Array | None, levels: pd.Index, ax: Any
) -> Any:
    """Cumulative probabilities turned over, so that more goes up."""
    above = below.assign(estimate=1 - below["estimate"])
    above["lower"] = 1 - below["upper"]
    above["upper"] = 1 - below["lower"]
    names = {a: f"{b} or higher" for a, b in itertools.pairwise(levels)}
    observed = None if observed is None else 1 - observed
    unit = f"probability of {levels[1]}" if len(levels) == 2 else "probability"
    return curves(above.rename(index=names, level=0), observed, unit, ax)


def residuals(index: pd.Index, values: Array, fitted: Array, ax: Any) -> Any:
    """As the table if it is small enough to read, else against the fitted counts."""
    if len(index) <= 40 * index.get_level_values(-1).nunique():
        words = [f"{round(value, 1) + 0:.1f}" for value in values]
        limit = max(abs(values).max(), 3)
        last = index.nlevels - 1
        ax, _ = _shade(ax, index, last, values, words, "Pearson residual", limit)
        return ax.figure
    ax = canvas.axes(ax)
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    ax.plot(fitted, values, ".", color=canvas.COLOURS[0], alpha=0.6)
    ax.set(xlabel="fitted count", ylabel="Pearson residual")
    return ax.figure
