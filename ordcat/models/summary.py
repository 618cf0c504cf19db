"""The parts of a summary that all models share."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import MAX_DENSE_PARAMETERS, check_alpha, listing
from ordcat.report import Block, Report, count, facts_block, frame_block, number


def interval_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def readable(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A table of estimates for print; an arbitrary number is not shown."""
    shown = table.astype(object)
    loose = np.isinf(table["std_err"])
    shown.loc[loose, "estimate"] = "undetermined"
    shown.loc[loose, ["lower", "upper"]] = np.nan
    names = dict(zip(["lower", "upper"], interval_names(alpha), strict=True))
    return shown.rename(columns={"std_err": "std err", **names})


def wald_table(results: Any, alpha: float) -> pd.DataFrame:
    ends, pvalues = results.conf_int(alpha), results.pvalues
    table = pd.DataFrame(
        {
            "estimate": results.params,
            "std_err": results.bse,
            "P>|z|": pvalues.map("{:.4f}".format).where(pvalues.notna(), "-"),
            "lower": ends[0],
            "upper": ends[1],
        }
    ).loc[results._shown]
    if pvalues[results._shown].isna().all():
        del table["P>|z|"]
    return readable(table, alpha)


def facts(results: Any) -> list[tuple[str, str]]:
    fit, converged = results._fit, "yes" if results.converged else "NO"
    df = f"{results.df_resid:,}" if results.df_resid < 1e15 else "huge"
    if fit.n_inequalities:
        df += f" + {results.n_active}"
    found = [
        ("Estimator", "posterior mode" if fit.has_prior else "maximum likelihood"),
        ("Cases", count(results.nobs)),
        ("Log-likelihood", number(results.llf, 3)),
        ("Converged", converged),
        ("Starts at the best", f"{results.n_best} of {results.n_starts}"),
        ("G²", number(results.deviance)),
        ("X²", number(results.pearson_chi2)),
        ("df + active" if fit.n_inequalities else "df", df),
        ("AIC", number(results.aic, 2)),
        ("BIC", number(results.bic, 2)),
    ]
    return found


def error_note(results: Any) -> list[str]:
    notes = []
    if results.prior is not None:
        whole = results._fit.estimator.cov_type == "posterior"
        source = "posterior" if whole else "likelihood"
        notes.append(f"Standard errors come from the curvature of the log {source}.")
    if results._fit.active.any():
        notes.append(
            "Standard errors are conditional on the active constraints, so no Wald p "
            "values are given. Use lr_test(), order_test() or bootstrap()."
        )
    return notes


def _constraint_block(results: Any) -> tuple[Block, list[str]]:
    rows = results._fit.chart.rows
    _, multipliers, active = results._row_state()
    labels = np.array(rows.labels(binding=True), dtype=object)[active]
    table = pd.DataFrame({"multiplier": multipliers[active]}, labels)
    total, equalities = results._fit.n_inequalities, int(rows.equality.sum())
    notes = [f"Equalities imposed: {equalities}."] if equalities else []
    if total and not active.any() and np.isfinite(multipliers).all():
        notes.append(f"No inequality is active (of {total}).")
    return frame_block(table, f"Active constraints: {len(table)} of {total}"), notes


def _data_notes(results: Any) -> list[str]:
    model, table = results.model, results.model._table
    notes = []
    if model._fixed:
        notes.append(f"Fixed by design: {listing(model._fixed)}.")
    if partial := table.counts[(table.codes < 0).any(axis=1)].sum():
        notes.append(
            f"{count(partial)} cases lack answers, taken as missing at random."
        )
    if table.n_dropped:
        notes.append(
            f"{count(table.n_dropped)} cases with missing answers were dropped."
        )
    orders: dict[str, list[str]] = {}
    for name, labels in table.levels.items():
        if name not in model._numeric:
            orders.setdefault(listing(labels, 30, " | "), []).append(name)
    for labels, names in list(orders.items())[:20]:
        notes.append(f"Order of {listing(names)}: {labels}")
    return notes


def summarise(results: Any, alpha: float) -> Report:
    check_alpha(alpha)
    title = results.model._title
    blocks = [facts_block(results._facts(), title[0].upper() + title[1:])]
    notes = [f"Warning: {message}" for message, _ in results._troubles]
    if results._fit.chart.n <= MAX_DENSE_PARAMETERS:
        blocks += results._blocks(alpha)
    else:
        notes.append("There are too many parameters to list; see params.")
    if formula := results.model._formula:
        notes.append(f"Formula: {formula}")
    if len(results._fit.chart.rows):
        notes.append(f"Constraints: {results.model._constraint!r}")
    if results.prior is not None:
        notes.append(f"Prior: {results.prior!r}")
    if method := results._fit.estimator.method:
        notes.append(f"Algorithm: {method}")
    active, counts = _constraint_block(results)
    notes += counts + results._error_note() + results._notes() + _data_notes(results)
    return Report([*blocks, active], notes)
