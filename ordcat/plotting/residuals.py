"""Residuals of single cases."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.plotting import canvas


def against(values: pd.Series, residuals: Array, ax: Any) -> Any:
    """With their means in groups along the axis, which should all be near zero."""
    ax = canvas.axes(ax, 7.5)
    is_number = values.dtype.kind in "iuf"
    codes, labels = pd.factorize(values, sort=True)
    places = values.to_numpy(float) if is_number else codes
    groups = (
        codes if len(labels) <= 15 else pd.qcut(codes, 12, False, duplicates="drop")
    )
    shown = slice(None, None, len(places) // 5000 + 1)
    jitter = (
        0 if is_number else np.random.default_rng(0).uniform(-0.2, 0.2, len(places))
    )
    ax.axhline(0, color=canvas.GREY, linewidth=0.8)
    (dots,) = ax.plot(
        (places + jitter)[shown],
        residuals[shown],
        ".",
        color=canvas.COLOURS[0],
        alpha=0.25,
    )
    parts = pd.DataFrame({"x": places, "y": residuals}).groupby(groups)
    means = ax.errorbar(
        *parts.mean().to_numpy().T,
        1.96 * parts["y"].sem(),
        marker="s",
        color=canvas.COLOURS[1],
    )
    if not is_number:
        canvas.label_x(ax, labels)
    ax.set(xlabel=canvas.text(values.name, 70), ylabel="surrogate residual")
    canvas.legend(ax, [(dots, "case"), (means, "mean, with 95% interval")])
    return ax.figure
