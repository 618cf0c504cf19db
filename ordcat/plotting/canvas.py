"""Axes, colours and labels that all plots share."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ordcat._common import tidied

# Okabe and Ito's colours, which stay distinct with any common colour blindness.
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
GREY = "#777777"
DIVERGING = "PuOr_r"


def axes(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # slow to import

    ax = pyplot.subplots(figsize=(width, min(height, 30)), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def styled(series: Iterable[Any]) -> Iterator[tuple[Any, str, str]]:
    """A colour and a marker for each, so that colour is never the only cue."""
    return zip(series, itertools.cycle(COLOURS), itertools.cycle("os^DvP"))


def text(label: Any, width: int = 32, lines: int = 3) -> str:
    """A label, wrapped, that matplotlib will not read as a formula."""
    words = tidied(label)
    if len(words) > width:  # an interaction may break between its factors
        words = words.replace("]:", "]: ")
    wrapped = textwrap.fill(words, width, max_lines=lines, placeholder="...")
    return wrapped.replace("$", r"\$")


def label_x(ax: Any, labels: Iterable[Any], name: Any = None) -> None:
    words = [text(label, 18, 4) for label in labels]
    step = len(words) // 30 + 1
    longest = max(len(line) for word in words for line in word.splitlines() or [""])
    slanted = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"}
    crowded = longest * len(words) > 55 * step
    style = slanted if crowded else {}
    ax.set_xticks(np.arange(len(words))[::step], words[::step], **style)
    ax.set_xlabel(text(name or "", 70))


def label_y(ax: Any, labels: Iterable[Any], name: Any = None) -> None:
    words = [text(label) for label in labels]
    step = len(words) // 80 + 1
    ax.set_yticks(np.arange(len(words))[::step], words[::step])
    ax.set_ylabel(text(name or "", 45))


def legend(ax: Any, entries: list[tuple[Any, Any]], title: Any = None) -> None:
    """Beside the axes. Entries are explicit, or labels like "_a" would vanish."""
    handles = [handle for handle, _ in entries]
    heading = title and text(title, 24)
    place = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)}
    box = ax.legend(
        handles, ["x"] * len(entries), title=heading, frameon=False, **place
    )
    for shown, (_, label) in zip(box.get_texts(), entries, strict=True):
        shown.set_text(text(label, 24))


def interval_dots(ax: Any, table: Any, places: Any, colour: str, marker: str) -> Any:
    """Horizontal intervals from columns 0, 1 and "estimate", if they are finite."""
    finite = np.isfinite(table[[0, 1]].to_numpy(float)).all(axis=1)
    ax.hlines(places[finite], table[0][finite], table[1][finite], color=colour)
    return ax.plot(table["estimate"], places, marker, color=colour)[0]


def ratio_x(ax: Any) -> None:
    """A logarithmic axis with plain numbers."""
    from matplotlib import ticker

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    sparse = (1, 2, 5) if high < 500 * low else (1,)
    steps = (1, 1.5, 2, 3, 5, 7) if high < 8 * low else sparse
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=steps))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.minorticks_off()


def marked(ax: Any, simultaneous: bool) -> Any:
    """The figure, with labels that say if its intervals hold together."""
    for label in (ax.xaxis.label, ax.yaxis.label) if simultaneous else ():
        label.set_text(label.get_text().replace("95%", "simultaneous 95%"))
    return ax.figure
