"""Reference distributions, replicates and draws."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from ordcat._common import Array, as_tuple, check_choice
from ordcat.plotting import canvas


def reference(
    law: Any, observed: float, title: str, ax: Any, chances: Array | None = None
) -> Any:
    """A sample, or a distribution with ``cdf`` and ``ppf``, and the observed value."""
    ax = canvas.axes(ax, 7.0)
    sample = isinstance(law, np.ndarray)
    low = min(law.min(), observed) if sample else 0
    high = np.quantile(law, 0.999) if sample else law.ppf(0.999)
    edges = np.linspace(low, max(high, observed * 1.05, low + 1e-6), 51)
    if sample:
        shares = np.histogram(law, edges, weights=chances)[0]
        shares = shares / (len(law) if chances is None else 1)
    else:
        shares = np.diff(law.cdf(edges[1:]), prepend=0)
    bars = ax.stairs(shares, edges, fill=True, color=canvas.COLOURS[5])
    line = ax.axvline(observed, color=canvas.COLOURS[1], linestyle="--")
    ax.set(xlabel="statistic", ylabel="probability", title=canvas.text(title, 60))
    canvas.legend(ax, [(bars, "under the null"), (line, f"observed: {observed:.2f}")])
    return ax.figure


def discrepancies(observed: Array, replicates: Array, title: str, ax: Any) -> Any:
    ax = canvas.axes(ax, 5.2, 4.8)
    ax.plot(observed, replicates, ".", color=canvas.COLOURS[0], alpha=0.3, markersize=4)
    ax.axline((observed.mean(),) * 2, slope=1, color=canvas.COLOURS[1], linestyle="--")
    ax.set(xlabel="data", ylabel="replicate", title=canvas.text(title, 50))
    return ax.figure


def densities(
    draws: pd.DataFrame, names: Any, shown: Sequence[str], title: str, ax: Any
) -> Any:
    """One smoothed density above the other; a parameter that is fixed is a tick."""
    chosen = list(as_tuple(names)) or list(shown[:40])
    wraps = max(canvas.text(name).count("\n") for name in chosen)
    ax = canvas.axes(ax, height=1.4 + (0.45 + 0.08 * wraps) * len(chosen))
    families = dict.fromkeys(str(name).partition("[")[0] for name in chosen)
    colours = {family: colour for family, colour, _ in canvas.styled(families)}
    for name in chosen:
        check_choice("params", name, list(draws.columns))
    finite = draws[chosen].where(np.isfinite(draws[chosen]))
    ends = finite.quantile([0.025, 0.975]).T
    widths = (ends[0.975] - ends[0.025])[lambda width: width > 1e-9]
    apart = ends.stack().max() - ends.stack().min() > 25 * widths.min()
    for row, name in enumerate(chosen):
        values = draws[name].to_numpy()
        values = values[np.isfinite(values)]
        colour = colours[name.partition("[")[0]]
        if not len(values):
            continue
        if apart:  # each on a scale of its own
            left, right = ends.loc[name]
            values = (
                (values - left) / (right - left) if name in widths else 0 * values + 0.5
            )
            for place, end, side in ((0, left, "right"), (1, right, "left")):
                ax.annotate(f"{end:.3g}", (place, row - 0.4), ha=side)
        low, high = np.quantile(values, [0.001, 0.999])
        if high - low > 1e-9:
            counts, edges = np.histogram(values, 120, (low, high))
            spread = values.clip(low, high).std()
            width = 120 * spread * len(values) ** -0.2 / (high - low)
            heights = ndimage.gaussian_filter1d(counts.astype(float), width)
            top = row - 0.85 * heights / heights.max()
            middles = (edges[1:] + edges[:-1]) / 2
            ax.fill_between(middles, row, top, color=colour, alpha=0.6)
        ax.plot([np.median(values)] * 2, [row, row - 0.3], color="black", linewidth=1)
    canvas.label_y(ax, chosen, "parameter")
    scale = "from the 2.5% to the 97.5% point" if apart else "value"
    ax.set(xlabel=f"{scale}; the tick is the median", title=title)
    ax.set(ylim=(len(chosen) - 0.7, -1), **({"xticks": []} if apart else {}))
    return ax.figure


def trace(draws: pd.DataFrame, name: str, ax: Any) -> Any:
    check_choice("param", name, list(draws.columns))
    ax = canvas.axes(ax, 7.0, 3.2)
    chains = draws[name].unstack("chain")
    for (_, values), colour, _ in canvas.styled(chains.items()):
        ax.plot(values.to_numpy(), color=colour, linewidth=0.5, alpha=0.6)
    ax.set(xlabel="draw", ylabel=canvas.text(name), title=f"{chains.shape[1]} chains")
    return ax.figure
