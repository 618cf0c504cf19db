"""Coefficients and latent class profiles."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import tidied
from ordcat.plotting import canvas
from ordcat.report import count, p_equals, probability


def coefficients(table: pd.DataFrame, unit: str, ax: Any, ratios: bool = False) -> Any:
    ax = canvas.axes(ax, height=1.4 + 0.4 * len(table))
    none = int(ratios)
    places = np.arange(len(table))
    finite = np.isfinite(table[[0, 1]].to_numpy()).all(axis=1)
    finite &= (table[0] > 0).to_numpy() | (not ratios)
    ax.axvline(none, color=canvas.GREY, linewidth=0.8)
    canvas.interval_dots(ax, table[finite], places[finite], canvas.COLOURS[0], "o")
    for place in places[~finite]:
        ax.annotate(" not finite", (none, place), va="center", color=canvas.GREY)
    if ratios:
        canvas.ratio_x(ax)
    canvas.label_y(ax, table.index, "term")
    ax.set(xlabel=f"{unit}, with 95% interval", ylim=(len(table) - 0.5, -0.5))
    return ax.figure


def predictions(
    table: pd.DataFrame,
    along: pd.Index,
    levels: pd.Index,
    continuous: bool,
    held: Mapping[str, Any],
    ax: Any,
) -> Any:
    ax = canvas.axes(ax, 7.5)
    entries = []
    places = along.to_numpy(float) if continuous else np.arange(len(along))
    for k, colour, marker in canvas.styled(range(len(levels))):
        values, _, lower, upper = table.iloc[k :: len(levels)].to_numpy().T
        style = {"color": colour, "marker": marker}
        if continuous:
            (line,) = ax.plot(
                places, values, markevery=0.15 if len(levels) > 1 else [], **style
            )
            ax.fill_between(places, lower, upper, color=colour, alpha=0.15, linewidth=0)
        else:  # side by side, since nothing lies between two levels
            beside = places + 0.3 * (k - (len(levels) - 1) / 2) / len(levels)
            (line,) = ax.plot(beside, values, linewidth=0.8, **style)
            ax.vlines(beside, lower, upper, color=colour)
        entries.append((line, levels[k]))
    if not continuous:
        canvas.label_x(ax, along)
    ax.set_xlabel(canvas.text(along.name, 70))
    low, high = ax.get_ylim()
    ax.set_ylim(0 if low < high / 3 else low, min(high, 1))
    ax.set_ylabel(
        f"predicted probability, with 95% {'band' if continuous else 'interval'}"
    )
    words = ", ".join(
        f"{k} = {f'{v:.4g}' if isinstance(v, float) else v}" for k, v in held.items()
    )
    ax.set_title(canvas.text(f"At {words}" * bool(held), 70), fontsize="medium")
    canvas.legend(ax, entries[::-1], levels.name)
    return ax.figure


def profiles(means: pd.DataFrame, sizes: pd.Series, ylabel: str, ax: Any) -> Any:
    """A line for each class (column) over the items (rows)."""
    ax = canvas.axes(ax, 7.5)
    entries = []
    for (name, values), colour, marker in canvas.styled(means.items()):
        (line,) = ax.plot(values.to_numpy(), marker=marker, color=colour)
        entries.append((line, f"{name} ({sizes[name]:.0%})"))
    canvas.label_x(ax, means.index, "item")
    ax.set(ylabel=ylabel, ylim=(-0.03, 1.03))
    canvas.legend(ax, entries[::-1], "class (size)")
    return ax.figure


def power_curves(table: pd.DataFrame, ax: Any) -> Any:
    ax = canvas.axes(ax, 7.5)
    entries = []
    ax.axhline(0.8, color=canvas.GREY, linewidth=0.8, linestyle=":")
    names = {"power": "ordered test", "power_unordered": "chi-square test"}
    for (column, name), colour, marker in canvas.styled(names.items()):
        entries.append((ax.plot(table[column], marker=marker, color=colour)[0], name))
    ax.set(xlabel="cases in all", ylabel="power", ylim=(0, 1.02))
    canvas.legend(ax, entries)
    return ax.figure


def caterpillar(table: pd.DataFrame, factor: str, effect: str, ax: Any) -> Any:
    """Each cluster's effect with its interval, in their order."""
    table = table.sort_values("estimate")
    is_few = len(table) <= 40
    ax = canvas.axes(ax, height=1.4 + 0.2 * len(table) if is_few else 6)
    places = np.arange(len(table))
    colour = canvas.COLOURS[0]
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    ax.hlines(
        places, table["lower"], table["upper"], color=colour, alpha=1 if is_few else 0.3
    )
    ax.plot(table["estimate"], places, "o", color=colour, markersize=5 if is_few else 2)
    if is_few:
        canvas.label_y(ax, table.index, factor)
    else:
        ax.set(
            yticks=[],
            ylabel=canvas.text(f"{len(table):,} clusters of {factor}, in order", 60),
        )
    ax.set_xlabel(canvas.text(f"random {effect}, with 95% interval", 70))
    return ax.figure


def screening(table: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """The outcomes with the strongest trends first, marked by what the tests say."""
    shown = (
        table.sort_values("pvalue").iloc[:60].rename(columns={"lower": 0, "upper": 1})
    )
    ax = canvas.axes(ax, 7.5, 1.4 + 0.25 * len(shown))
    ax.axvline(0, color=canvas.GREY, linewidth=0.8)
    places = np.arange(len(shown))
    violated = (shown["violation_pvalue"] <= alpha).to_numpy()
    trend = (shown["pvalue_adjusted"] <= alpha).to_numpy()
    kinds = {
        "trend, adjusted": trend & ~violated,
        "order violated": violated,
        "neither": ~trend & ~violated,
    }
    entries = [
        (canvas.interval_dots(ax, shown[chosen], places[chosen], colour, marker), name)
        for (name, chosen), colour, marker in canvas.styled(kinds.items())
        if chosen.any()
    ]
    for place in places[~np.isfinite(shown["estimate"])]:
        word = "not tested" if np.isnan(shown["pvalue"].iloc[place]) else "not finite"
        ax.annotate(f" {word}", (0, place), va="center", color=canvas.GREY)
    rest = f", the first {len(shown)} of {len(table)}" * (len(shown) < len(table))
    canvas.label_y(ax, shown.index, f"outcome{rest}")
    ax.set(
        xlabel="log odds ratio of the last group to the first, with 95% interval",
        ylim=(len(shown) - 0.5, -0.5),
    )
    canvas.legend(ax, entries, f"at the {100 * alpha:g}% level")
    return ax.figure


def forest(table: pd.DataFrame, unit: str, ratios: bool, ax: Any) -> Any:
    """The overall effect, and then each variable's subgroups under its test."""
    rows = [table.iloc[:1].set_axis([f"overall (n = {count(table['nobs'].iloc[0])})"])]
    for name, part in table.iloc[1:].groupby(level=0, sort=False):
        pvalue = p_equals(probability(part["interaction_pvalue"].iloc[0]))
        rows.append(
            pd.DataFrame(np.nan, [f"{name}: interaction {pvalue}"], part.columns)
        )
        rows.append(
            part.set_axis(
                [
                    f"{tidied(level)} (n = {count(n)})"
                    for (_, level), n in part["nobs"].items()
                ]
            )
        )
    shown = pd.concat(rows).rename(columns={"lower": 0, "upper": 1})
    ax = canvas.axes(ax, 7.5, 1.2 + 0.35 * len(shown))
    places = np.arange(len(shown))
    is_heading = shown["nobs"].isna().to_numpy()
    finite = (
        np.isfinite(shown[[0, 1]]).all(axis=1) & ((shown[0] > 0) | (not ratios))
    ).to_numpy()
    ax.axvline(int(ratios), color=canvas.GREY, linewidth=0.8)
    ax.axvline(
        shown["estimate"].iloc[0], color=canvas.COLOURS[0], linewidth=0.8, linestyle=":"
    )
    canvas.interval_dots(ax, shown[finite], places[finite], canvas.COLOURS[0], "s")
    for place in places[~finite & ~is_heading]:
        ax.annotate(" not finite", (int(ratios), place), va="center", color=canvas.GREY)
    if ratios:
        canvas.ratio_x(ax)
    ax.set_yticks(places, [canvas.text(label, 45, 2) for label in shown.index])
    for label, bold in zip(ax.get_yticklabels(), is_heading, strict=True):
        label.set_fontweight("bold" if bold else "normal")
    ax.tick_params(axis="y", length=0)
    ax.set(
        xlabel=canvas.text(unit, 60), ylabel="subgroup", ylim=(len(shown) - 0.5, -0.5)
    )
    return ax.figure


def criteria(table: pd.DataFrame, ax: Any) -> Any:
    """A line for each criterion, with a ring around its best model."""
    ax = canvas.axes(ax, 7.5)
    names = (
        ["aic", "bic", "sabic", "caic"]
        if "entropy" in table
        else ["aic", "bic", "goric"]
    )
    entries = []
    for (name, values), colour, marker in canvas.styled(
        table[names].dropna(axis=1, how="all").items()
    ):
        entries.append(
            (
                ax.plot(values.to_numpy(), marker=marker, color=colour)[0],
                str(name).upper(),
            )
        )
        (ring,) = ax.plot(
            values.argmin(),
            values.min(),
            "o",
            markersize=13,
            fillstyle="none",
            color=canvas.GREY,
        )
    canvas.label_x(ax, table.index, "model")
    if "entropy" in table:
        rows = table[["entropy", "smallest_class"]].itertuples()
        labels = [
            f"{canvas.text(name, 14)}\n{entropy:.2f}\n{least:.0%}"
            for name, entropy, least in rows
        ]
        ax.set_xticks(range(len(table)), labels, rotation=0, ha="center")
        ax.set_xlabel("classes, their entropy, and the smallest of them")
    ax.set_ylabel("criterion; lower is better")
    canvas.legend(ax, [*entries, (ring, "lowest")])
    return ax.figure
