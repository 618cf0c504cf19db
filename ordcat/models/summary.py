"""The parts of a summary that all models share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import Array, listing, tidied
from ordcat._tolerances import SOLVED_ZERO
from ordcat.constraints.words import in_order
from ordcat.exceptions import ConvergenceWarning, DataWarning
from ordcat.likelihood.family import WIDE_SEARCH, Family
from ordcat.likelihood.fit import Fit
from ordcat.report import Block, count, frame_block, number, probability
from ordcat.tables.table import Table


def interval_names(alpha: float) -> list[str]:
    return [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


def readable(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A table of estimates for print; an arbitrary number is not shown."""
    shown = table.astype(object)
    loose = np.isinf(table["std_err"])
    shown.loc[loose, "estimate"] = "undetermined"
    for end in ("lower", "upper"):
        shown.loc[loose & np.isinf(table[end]), end] = np.nan
    names = dict(zip(["lower", "upper"], interval_names(alpha), strict=True))
    return shown.rename(columns={"std_err": "std err", **names})


def _has_chi_square(fit: Fit) -> bool:
    """Whether the test of fit is a plain one, with enough cases in each cell."""
    plain = not (fit.n_inequalities or fit.has_prior or fit.table.survey)
    return (
        plain
        and fit.table_fit.cases_per_cell >= 5
        and 0 < fit.table_fit.df == fit.table_fit.df_of_fit
    )


def fit_note(fit: Fit) -> list[str]:
    notes = []
    has_misfit = fit.family.parts.table_fit and (
        fit.table_fit.df > 0 or fit.n_inequalities
    )
    if has_misfit and not _has_chi_square(fit):
        order = "; to test the order, order_test()" * bool(fit.n_inequalities)
        notes.append(f"For a p value of G², use lr_test(){order}.")
    if fit.estimates.is_doubtful[0] and not lone_start(fit):
        notes.append("Few starts reached this fit, so a higher n_starts may better it.")
    return notes


def table_facts(fit: Fit) -> list[tuple[str, str]]:
    if not fit.family.parts.table_fit:
        return []
    table_fit = fit.table_fit
    df = f"{table_fit.df:,}" if table_fit.df < 1e15 else "huge"
    found = [
        ("G² (misfit)", number(table_fit.deviance)),
        ("X²", number(table_fit.pearson)),
        ("df + ties", f"{df} + {fit.n_active}") if fit.n_active else ("df", df),
    ]
    if _has_chi_square(fit):
        pvalue = special.chdtrc(table_fit.df_of_fit, table_fit.deviance)
        found.append(("p value of G²", probability(pvalue)))
    return found


def design_facts(fit: Fit) -> list[tuple[str, str]]:
    if (units := fit.table.survey) is None:
        return []
    strata, clusters = units.in_domain
    if units.sandwich:
        return [
            ("Errors", units.sandwich),
            *[("Clusters", count(clusters))] * units.clustered,
        ]
    found = [("Population", count(round(float(units.weights.sum()))))]
    if units.n_primary:
        found.append(("Strata", count(strata)))
        found.append(("Clusters", count(clusters) if units.clustered else "none"))
    else:
        found.append(("Replicate weights", count(len(units.strata))))
    found.append(("Design df", count(units.df)))
    found.append(("Design effect", number(fit.covariances.design_effects.mean(), 2)))
    return found


def one_cluster_note(names: Iterable[object]) -> str:
    return (
        f"The estimates of {listing(map(tidied, names), 4)} rest on groups that lie "
        "within one cluster, so the design shows no variance for them. Their errors "
        "borrow the design effect of the rest, and are only a guide. Merge such groups "
        "with others."
    )


def lone_start(fit: Fit) -> list[Warning]:
    """Even a widened search may have met its best value just once."""
    n_starts = fit.estimates.n_starts[0]
    if fit.estimates.n_best[0] > 1 or n_starts <= WIDE_SEARCH or fit.estimator.n_starts:
        return []
    message = (
        f"Only one of {n_starts} starts reached this fit, so a higher maximum may "
        f"exist. Try n_starts={5 * n_starts}, a simpler model, or fit_map()."
    )
    return [ConvergenceWarning(message)]


def design_warnings(fit: Fit) -> list[Warning]:
    if not fit.table.survey or not fit.parameterization.is_small:
        return []
    params = fit.parameterization.params
    if not (unseen := fit.covariances.unseen_errors(params)).any():
        return []
    lonely = unseen > 0.1 * fit.covariances.std_err(params) + SOLVED_ZERO
    names = np.array(fit.data.names, dtype=object)[lonely]
    return [DataWarning(one_cluster_note(names))] if lonely.any() else []


def _thin_note(fit: Fit) -> list[str]:
    if not fit.table.survey or not fit.parameterization.is_small:
        return []
    df, factor = fit.covariances.calibration(fit.parameterization.params)
    if not np.any(thin := np.asarray((df < fit.family.sampling.df) | (factor > 1))):
        return []
    if fit.table.survey.sandwich:
        return [
            "Each estimate has df of its own (Bell and McCaffrey 2002), down to "
            f"{np.min(df):.1f}."
        ]
    return [
        f"Few clusters carry {fit.data.listed(thin)}, so their p values and "
        f"intervals have df of their own, down to {np.min(df):.1f}, and allow for "
        f"errors that are up to {np.max(factor):.2f} times too small."
    ]


def error_note(fit: Fit) -> list[str]:
    notes = _thin_note(fit)
    if fit.has_prior:
        whole = fit.estimator.cov_type == "posterior"
        source = "posterior" if whole else "likelihood"
        notes.append(f"Standard errors come from the curvature of the log {source}.")
    if fit.active_set.active.any():
        notes.append(
            "Standard errors are conditional on the active constraints; the intervals "
            "allow for the chance that these do not bind."
        )
    return notes


def constraint_block(
    fit: Fit, multipliers: Array, active: Array
) -> tuple[Block, list[str]]:
    rows = fit.parameterization.rows
    labels = np.array(rows.labels(binding=True), dtype=object)[active]
    table = pd.DataFrame({"pull of the data": multipliers[active]}, labels)
    total = fit.n_inequalities
    equalities = int(rows.equality.sum())
    notes = [f"Equalities imposed: {equalities}."] if equalities else []
    if active.any():
        notes.append(
            "An active constraint holds the fit at a tie that the data would break; "
            "its pull (multiplier) is how fast the log-likelihood would then "
            "rise. Ties that follow from others, or from empty cells, are not added to "
            "the df."
        )
    if total and not active.any() and np.isfinite(multipliers).all():
        notes.append(f"No inequality is active (of {total}).")
    return frame_block(table, f"Active constraints: {len(table)} of {total}"), notes


def _missing_answers(table: Table) -> list[str]:
    gaps = table.codes < 0
    cases = table.unweighted
    blank = cases[gaps.all(axis=1)].sum()
    lacking = cases[gaps.any(axis=1)].sum()
    if not (lacking or table.n_dropped):
        return []
    kept = f"{count(cases.sum() - lacking)} cases are complete"
    if lacking:
        kept += (
            f"; {count(lacking - blank)} lack some answers and {count(blank)} lack "
            "all, taken as missing at random"
        )
    dropped = count(table.n_dropped)
    return [f"{kept}; {dropped} cases with missing answers were dropped."]


def _orders(family: Family) -> dict[str, Sequence[object]]:
    """The levels of each variable, or of the factor that recodes or reorders it."""
    labels = family.table.labels
    orders: dict[str, Sequence[object]] = {
        v: labels[v]
        for v in labels
        if v not in (*family.data.numeric, *family.data.groupings)
    }
    terms = family.parameterization.space.formula_terms()
    for term in terms.design.effects if terms else ():
        for factor in term.factors:
            axis = term.axis_of(factor)
            if axis in labels and tuple(term.axes[axis]) != labels[axis]:
                orders.pop(axis, None)
                orders[factor] = term.axes[axis]
    if len(family.parameterization.rows):
        used = family.hypothesis.orders.items()
        known = {tuple(each) for each in orders.values()}
        orders |= {name: each for name, each in used if tuple(each) not in known}
    return orders


def data_notes(family: Family) -> list[str]:
    table = family.table
    notes = []
    if given := [v for v in family.data.fixed if v not in family.data.groupings]:
        notes.append(f"Probabilities are given {listing(given)}.")
    notes += _missing_answers(table)
    if table.survey and table.survey.sandwich:
        notes.append(
            "Errors, intervals and tests rest on the sandwich covariance, with t."
        )
    elif table.survey:
        notes.append(
            "Errors, intervals and tests allow for the survey design, with t on its "
            "df. G², X² and fitted counts have the weights scaled to the cases."
        )
    elif (table.counts % 1).any():
        notes.append(
            "Fractional weights were taken as counts of independent cases. For a "
            "survey, use survey=."
        )
    orders: dict[str, list[str]] = {}
    for name, labels in _orders(family).items():
        orders.setdefault(in_order(labels), []).append(name)
    for labels, names in list(orders.items())[:20]:
        notes.append(f"Order of {listing(names)}: {labels}")
    return notes


def model_notes(fit: Fit) -> list[str]:
    notes = []
    if formula := fit.data.formula:
        notes.append(f"Formula: {formula}")
    if len(fit.parameterization.rows):
        hypothesis = fit.hypothesis()
        notes.append(f"Hypothesis: {hypothesis.claim}")
        notes += filter(None, [hypothesis.details(with_orders=False)])
    for name, labels, peak in fit.parameterization.rows.peaks:
        notes.append(f"Best peak of {name}: {labels[peak]}")
    if fit.has_prior:
        notes.append(f"Prior: {fit.estimator.prior!r}")
    if method := fit.estimator.method:
        notes.append(f"Algorithm: {method}")
    return notes


def unfixed_note(names: Sequence[str]) -> str:
    return (
        f"Some cases lack {listing(map(repr, names))}, so that margin is estimated "
        "too, and the probabilities are joint, not conditional. For conditional ones "
        "use missing='drop', or estimate probabilities(..., given=...)."
    )
