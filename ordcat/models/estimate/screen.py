"""Test one order on each of many outcomes."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.multitest import multipletests

from ordcat import _progress
from ordcat._common import Seed, as_tuple, check_choice, entropy_of, listing, warn
from ordcat.constraints.algebra import Quantity
from ordcat.constraints.vocabulary import coef
from ordcat.exceptions import (
    DataWarning,
    OrdcatError,
    OrdcatWarning,
    SpecificationError,
)
from ordcat.inference.criteria import binding_chances
from ordcat.inference.lr import LRTest
from ordcat.likelihood.fit import Fit
from ordcat.models.comparison import Comparison
from ordcat.models.logit.model import LogitModel
from ordcat.models.testing import fit_for_testing
from ordcat.normal.chibar import ChiBarSquare, f_bar_tail
from ordcat.plotting import estimates
from ordcat.tables.columns import column_of
from ordcat.tables.formula import parse_formula, quoted
from ordcat.tables.frames import as_frame
from ordcat.tables.order import read_variable, requested_levels
from ordcat.tables.survey.design import SurveyDesign
from ordcat.tables.table import Table

_ADJUSTMENTS = (
    "holm",
    "bonferroni",
    "sidak",
    "holm-sidak",
    "simes-hochberg",
    "hommel",
    "fdr_bh",
    "fdr_by",
    None,
)
_COLUMNS = [
    "statistic",
    "pvalue",
    "pvalue_adjusted",
    "violation_pvalue",
    "estimate",
    "lower",
    "upper",
    "nobs",
]


class Screening(Comparison):
    """A DataFrame from :func:`screen`, with a plot."""

    _title = "Tests of the order, by outcome"

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """Draw each outcome's effect, marked by its tests, and return the figure."""
        return estimates.screening(pd.DataFrame(self), alpha, ax)


def _beyond_replicates(test: LRTest, fit: Fit) -> float:
    """A p value that no replicate reached is too coarse to be adjusted for many tests.

    It is then read from the large-sample law, stretched to the mean of the replicates
    (Rocke 1989).
    """
    draws = test.replicates
    if draws is None or (draws >= test.statistic).any():
        return test.pvalue
    law = ChiBarSquare(binding_chances(fit, None)[::-1])
    statistic = test.statistic / max(draws.mean() / law.mean(), 1)
    return min(f_bar_tail(law, statistic, fit.family.sampling.df)[0], test.pvalue)


def _tested(model: LogitModel, effects: Quantity, seed: int) -> dict[str, float]:
    results = model.fit()
    test = results.order_test(rng=seed, progress=False)
    steps = len(fit_for_testing(results).quantities.bind(effects)[1]) - 1
    span = results.estimate([-1, *[0] * (steps - 1), 1] @ effects).iloc[0]
    return {
        "statistic": test.trend.statistic,
        "pvalue": _beyond_replicates(test.trend, fit_for_testing(results)),
        "violation_pvalue": test.violation.pvalue,
        **span[["estimate", "lower", "upper"]],
        "nobs": results.nobs,
    }


def screen(
    data: Any,
    outcomes: Any,
    *,
    by: str,
    direction: str = "increasing",
    adjust: str | None = "holm",
    covariates: Any = None,
    survey: SurveyDesign | None = None,
    freq_weights: Any = None,
    levels: Mapping[str, Sequence[Any]] | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Test for each of many ordinal outcomes whether it rises along one variable.

    Each gets a cumulative logit in which the effects of ``by`` are in order, on the
    cases that have it, and :meth:`~Results.order_test`.

    Parameters
    ----------
    data : DataFrame
    outcomes : list of str
    by : str
        The ordered groups.
    direction : {"increasing", "decreasing"}
    adjust : str or None
        For the number of outcomes that could be tested, by a name of statsmodels'
        ``multipletests``: ``"holm"`` bounds the chance of any false trend, and
        ``"fdr_bh"`` their share.
    covariates : str or list of str, optional
        Terms to adjust for.
    survey, freq_weights, levels
        As in :meth:`LogitModel.from_formula`.
    rng, progress
        As in :meth:`~Results.lr_test`; the seed is fixed by default.

    Returns
    -------
    DataFrame
        By outcome: the trend's ``statistic``, ``pvalue`` and ``pvalue_adjusted``; the
        ``violation_pvalue``, not adjusted; the log odds ratio of the last group against
        the first as ``estimate``, ``lower`` and ``upper``; ``nobs``; and a ``note`` of
        any warning, or of why there is no test. ``plot()`` draws it.

    Examples
    --------
    >>> data = oc.datasets.load("pain_trial", long=True).query("week == 12")
    >>> found = oc.screen(data, ["pain"], by="dose", direction="decreasing")
    >>> bool(found.loc["pain", "pvalue_adjusted"] < 0.05)
    True
    """
    check_choice("direction", direction, ("increasing", "decreasing"))
    check_choice("adjust", adjust, _ADJUSTMENTS)
    frame = as_frame(data)
    names = list(as_tuple(outcomes))
    effects = coef(term := f"C({quoted(str(by))})")
    terms = [quoted(str(c)) if c in frame.columns else c for c in as_tuple(covariates)]
    right = " + ".join([term, *terms])
    used = parse_formula(right, frame.columns).right
    if not names or len(set(names)) < len(names):
        raise SpecificationError("outcomes must list one or more columns, each once.")
    requested = requested_levels(levels, list(map(str, frame.columns)))
    # What is wrong with the groups is wrong for all outcomes, so it is said at once.
    groups = read_variable(by, column_of(frame, by), requested.get(by))
    doubts = {by: groups.doubt} if groups.doubt else {}
    Table(
        {by: groups.levels}, groups.codes[:0], np.zeros(0), doubts=doubts
    ).require_order([by])
    requested[by] = groups.levels.tolist()
    seed = entropy_of(0 if rng is None else rng)
    rows = []
    with _progress.showing("screening", progress, len(names)):
        for name in names:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", OrdcatWarning)
                try:
                    model = LogitModel.from_formula(
                        f"{quoted(str(name))} ~ {right}",
                        frame,
                        link="cumulative",
                        constraints=getattr(effects, direction)(),
                        survey=survey,
                        freq_weights=freq_weights,
                        levels={
                            v: requested[v] for v in (name, *used) if v in requested
                        },
                    )
                    row = _tested(model, effects, seed)
                    notes = [str(each.message) for each in caught]
                except OrdcatError as error:
                    row, notes = {}, [str(error)]
            rows.append(row | {"note": " ".join(dict.fromkeys(notes))})
            _progress.advance()
    table = pd.DataFrame(rows, pd.Index(names, name="outcome"), [*_COLUMNS, "note"])
    table = table.astype(dict.fromkeys(_COLUMNS, float))
    tested = table["pvalue"].dropna()
    if adjust and len(tested):
        tested[:] = multipletests(tested, method=adjust)[1]
    table["pvalue_adjusted"] = tested
    if len(noted := table.index[table["note"] != ""]):
        warn(
            f"See the note for {listing(noted, 4)}: not tested, or with a warning.",
            DataWarning,
        )
    return Screening(table)
