"""The parts of a summary that all models share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import MAX_DENSE_PARAMETERS, Array, listing, tidied
from ordcat.constraints.words import in_order
from ordcat.exceptions import DataWarning
from ordcat.families.family import Family
from ordcat.families.fit import Fit
from ordcat.report import Block, count, frame_block, number, probability
from ordcat.tables.table import Table

if TYPE_CHECKING:
    from ordcat.models.results import Results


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


def wald_table(results: Results, shown: list[str], alpha: float) -> pd.DataFrame:
    table = pd.DataFrame({"estimate": results.params, "std_err": results.bse})
    if (pvalues := results.pvalues)[shown].notna().any():
        name = "P>|t|" if results.use_t else "P>|z|"
        table[name] = pvalues.map(probability)
    table[["lower", "upper"]] = results.conf_int(alpha)
    return readable(table.loc[shown], alpha)


def _has_chi_square(fit: Fit) -> bool:
    """Whether the test of fit is a plain one, with enough cases in each cell."""
    plain = not (fit.n_inequalities or fit.has_prior or fit.table.survey)
    return plain and fit.cases_per_cell >= 5 and 0 < fit.df == fit.df_of_fit


def fit_note(fit: Fit) -> list[str]:
    notes = []
    if (fit.df > 0 or fit.n_inequalities) and not _has_chi_square(fit):
        order = "; to test the order, order_test()" * bool(fit.n_inequalities)
        notes.append(f"For a p value of G², use lr_test(){order}.")
    if fit.estimates.n_starts[0] > 1 == fit.estimates.n_best[0]:
        notes.append("Only one starting point reached this fit; try a higher n_starts.")
    return notes


def facts(results: Results, fit: Fit) -> list[tuple[str, str]]:
    converged = "yes" if results.converged else "NO"
    df = f"{results.df_resid:,}" if results.df_resid < 1e15 else "huge"
    found = [
        ("Estimator", "posterior mode" if fit.has_prior else "maximum likelihood"),
        ("Cases", count(results.nobs)),
        ("Log-likelihood", number(results.llf, 3)),
        ("Converged", converged),
        *[("Starts that agree", f"{results.n_best} of {results.n_starts}")]
        * (results.n_starts > 1),
        ("G² (misfit)", number(results.deviance)),
        ("X²", number(results.pearson_chi2)),
        ("df + ties", f"{df} + {results.n_active}") if fit.n_active else ("df", df),
    ]
    if _has_chi_square(fit):
        pvalue = special.chdtrc(fit.df_of_fit, fit.deviance)
        found.append(("p value of G²", probability(pvalue)))
    found += [("AIC", number(results.aic, 2)), ("BIC", number(results.bic, 2))]
    if units := fit.table.survey:
        strata, clusters = units.in_domain
        design = [("Population", count(round(results.population_size)))]
        if units.n_primary:
            design += [("Strata", count(strata))]
            design += [("Clusters", count(clusters) if units.clustered else "none")]
        else:
            design += [("Replicate weights", count(len(units.strata)))]
        design += [("Design df", count(units.df))]
        design += [("Design effect", number(results.design_effect, 2))]
        found = found[:2] + design + found[2:-1]
    return found


def one_cluster_note(names: Iterable[object]) -> str:
    return (
        f"The estimates of {listing(map(tidied, names), 4)} rest on groups that lie "
        "within one cluster, so the design shows no variance for them. Their errors "
        "borrow the design effect of the rest, and are only a guide. Merge such groups "
        "with others."
    )


def design_troubles(fit: Fit) -> list[Warning]:
    if not fit.table.survey or fit.parameterization.n > MAX_DENSE_PARAMETERS // 5:
        return []
    params = fit.parameterization.params
    if not (unseen := fit.precision.unseen_errors(params)).any():
        return []
    lonely = unseen > 0.1 * fit.precision.std_err(params) + 1e-10
    names = np.array(fit.family.names, dtype=object)[lonely]
    return [DataWarning(one_cluster_note(names))] if lonely.any() else []


def _thin_note(fit: Fit) -> list[str]:
    if not fit.table.survey or fit.parameterization.n > MAX_DENSE_PARAMETERS // 5:
        return []
    df, factor = fit.precision.calibration(fit.parameterization.params)
    if not np.any(thin := np.asarray((df < fit.sampling.df) | (factor > 1))):
        return []
    return [
        f"Few clusters carry {fit.family.listed(thin)}, so their p values and "
        f"intervals have df of their own, down to {np.min(df):.1f}, and allow for "
        f"errors that are up to {np.max(factor):.2f} times too small."
    ]


def error_note(fit: Fit) -> list[str]:
    notes = _thin_note(fit)
    if fit.has_prior:
        whole = fit.estimator.cov_type == "posterior"
        source = "posterior" if whole else "likelihood"
        notes.append(f"Standard errors come from the curvature of the log {source}.")
    if fit.active.any():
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
    total, equalities = fit.n_inequalities, int(rows.equality.sum())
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
    gaps, cases = table.codes < 0, table.unweighted
    blank, lacking = cases[gaps.all(axis=1)].sum(), cases[gaps.any(axis=1)].sum()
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
        v: labels[v] for v in labels if v not in family.numeric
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
    if family.fixed:
        notes.append(f"Probabilities are given {listing(family.fixed)}.")
    notes += _missing_answers(table)
    if table.survey:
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
    if formula := fit.family.formula:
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
