"""Likelihood-ratio tests, and the two tests of an order side by side."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ordcat._common import check_alpha, check_choice, warn
from ordcat.constraints.algebra import Constraint
from ordcat.exceptions import ConvergenceWarning, InferenceError
from ordcat.inference import design_based
from ordcat.inference.defaults import default_method, trend_method, violation_method
from ordcat.inference.hypotheses import Pair, pair_for
from ordcat.inference.references import METHODS
from ordcat.inference.replicates import Run
from ordcat.likelihood.fit import Fit
from ordcat.normal.distance import DesignScale
from ordcat.plotting import distributions
from ordcat.report import (
    Report,
    Summarised,
    facts_block,
    frame_block,
    number,
    p_equals,
    probability,
)
from ordcat.tables.sampling import SandwichSampling

_FLOOR = "≤ marks the smallest p value that so many replicates can give."
_JOINT = "The terms are tested together, so a trend may come from one alone; see only=."


def _printed(test: LRTest) -> str:
    if test.pvalue_bounds:
        return " to ".join(map(probability, test.pvalue_bounds))
    draws = test.replicates if test.pvalue_se else None
    at_floor = draws is not None and test.pvalue * (len(draws) + 1) < 1.5
    return probability(test.pvalue, at_floor)


def _stopping_note(test: LRTest, what: str) -> list[str]:
    if test.replicates is None or not test.is_sequential:
        return []
    return [
        f"Replicates are slow here, so they stopped once the {what} was settled: "
        f"after {len(test.replicates)}. For more, give reps=."
    ]


class LRTest(Summarised):
    """The outcome of a likelihood-ratio test.

    Attributes
    ----------
    statistic : float
        Twice the gap between the log-likelihoods.
    pvalue : float
        For ``"bounds"``, the upper bound.
    pvalue_se : float
        Its Monte Carlo standard error; 0 where nothing was simulated.
    pvalue_bounds : tuple of float or None
        The lower and upper p values of ``"bounds"``.
    method : str
    null, alternative : str
        The hypotheses in words.
    df : int or None
        Of a chi-square test, or of the one that ``"conditional-bootstrap"`` corrects.
    distribution : ChiBarSquare or None
        The reference, unless it is a sample.
    replicates : ndarray or None
        The simulated statistics.
    n_failed : int
        Replicates that did not converge, and are left out.

    Examples
    --------
    >>> table = oc.datasets.load("mental_health")
    >>> test = oc.AssociationModel(table).fit().lr_test("saturated")
    >>> test.method, test.df, round(test.pvalue, 3)
    ('chi2', 8, 0.894)
    """

    def __init__(self, pair: Pair, method: str | None, run: Run) -> None:
        sampling = pair.null.family.sampling
        method = default_method(pair) if method is None else method
        if isinstance(sampling, SandwichSampling):
            method = "rao-scott" if method == "chi2" else method
        elif method == "rao-scott":
            raise InferenceError(
                "method='rao-scott' needs a model with survey=. Use method='chi2'."
            )
        check_choice("method", method, [*METHODS, "rao-scott"])
        for fit in filter(None, (pair.null, pair.alternative)):
            if not fit.estimates.converged[0]:
                warn(
                    f"The fit of '{fit.description}' did not converge, so this test "
                    "may be wrong. Fit again with a higher maxiter or more n_starts.",
                    ConvergenceWarning,
                )
        self.method = method
        self.statistic = pair.statistic
        self.null = pair.null.description
        self.alternative = "the saturated model"
        if pair.alternative:
            self.alternative = pair.alternative.description
        if isinstance(sampling, SandwichSampling):
            found = design_based.reference(pair, method, run.checked(), sampling)
        else:
            found = METHODS[method](pair, run.checked())
        self.pvalue = found.pvalue
        self.pvalue_se = found.pvalue_se
        self.df = found.df
        self.distribution = found.law
        self.replicates = found.draws
        self._reference = found
        self.n_failed = found.n_failed
        lower = found.lower_pvalue
        self.pvalue_bounds = None if lower is None else (lower, found.pvalue)

    @property
    def is_sequential(self) -> bool:
        """Whether the replicates were stopped once the p value was settled."""
        return self._reference.sequential

    @property
    def f_test(self) -> tuple[float, float, float] | None:
        """Under a survey design, Rao and Scott's F with its two df.

        A test of fit has it from X², and other tests from G².
        """
        return self._reference.f_test

    def critical_value(self, alpha: float = 0.05) -> float:
        """The value that the statistic must exceed to reject at level alpha."""
        check_alpha(alpha)
        return self._reference.critical_value(alpha)

    def summary(self) -> Summary:
        """The hypotheses, the statistic and its p value."""
        pvalue = _printed(self)
        facts = [("G²", number(self.statistic)), ("p value", pvalue)]
        if self.pvalue_se:
            facts.append(("Monte Carlo error", number(self.pvalue_se)))
        facts += [("Method", self.method), ("5% point", number(self.critical_value()))]
        if self.f_test is not None:
            value, *dfs = self.f_test
            facts += [
                ("F", number(value)),
                ("df", ", ".join(number(d, 2) for d in dfs)),
            ]
        elif self._reference.scale != 1:
            facts.append(("Bartlett factor", number(self._reference.scale)))
        if self.df is not None:
            facts.append(("df", str(self.df)))
        if np.isfinite(df := self._reference.denominator_df):
            facts.append(("Denominator df", f"{df:g}"))
        if self.replicates is not None:
            facts.append(("Replicates", f"{len(self.replicates):,}"))
        notes = [f"Null: {self.null}.", f"Alternative: {self.alternative}."]
        notes += [_FLOOR] * ("≤" in pvalue)
        notes += _stopping_note(self, "p value")
        if self.n_failed:
            notes.append(f"{self.n_failed} more replicates did not converge.")
        return Report([facts_block(facts, "Likelihood-ratio test")], notes)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the reference distribution and the statistic; return the figure."""
        reference = self.distribution if self.replicates is None else self.replicates
        if self.f_test is not None:
            draws = np.random.default_rng(0).f(*self.f_test[1:], 50_000)
            title = f"F: {p_equals(_printed(self))}"
            return distributions.reference(draws, self.f_test[0], title, ax)
        title = f"{self.method}: {p_equals(_printed(self))}"
        value = self.statistic / self._reference.scale
        chances = self._reference.chances
        if self.distribution and np.isfinite(df := self._reference.denominator_df):
            rng = np.random.default_rng(0)
            reference = DesignScale(1, df).applied(
                self.distribution.rvs(50_000, rng), rng
            )
        return distributions.reference(reference, value, title, ax, chances)


class OrderTest(Summarised):
    """Is there a trend in the direction of the order, and is the order violated?

    The test for a trend can reject when the order is false, so read both.

    Attributes
    ----------
    trend : LRTest
        Equality against the order.
    violation : LRTest
        The order against the unconstrained model.
    alpha : float
        The level behind :attr:`conclusion`.

    Examples
    --------
    >>> table = oc.datasets.load("job_satisfaction")
    >>> res = oc.ProbabilityModel(table, constraints=oc.log_odds_ratios() >= 0).fit()
    >>> res.order_test(rng=1).conclusion
    'The data support the order (the local log odds ratios of income and sat...'
    """

    _hypothesis = _details = ""  # older files have none

    def __init__(
        self,
        fit: Fit,
        method: str | None,
        run: Run,
        alpha: float,
        only: Constraint | None = None,
    ) -> None:
        check_alpha(alpha)
        self.alpha = alpha
        run = run._replace(alpha=alpha)
        violation = pair_for(fit, "unconstrained", only)
        trend = pair_for(fit, "equality", only)
        hypothesis = fit.hypothesis(only)
        self._hypothesis = hypothesis.claim
        self._details = hypothesis.details()
        if len(hypothesis.terms) > 1:
            self._details = f"{self._details} {_JOINT}".lstrip()
        if method is None and run.rng is None:  # the default gives one answer
            run = run._replace(rng=0)
        for_both = method in ("bootstrap", "double-bootstrap", "exact")
        self.trend = LRTest(trend, method if for_both else trend_method(trend), run)
        if method in (None, "exact"):
            method = violation_method(violation, trend, self.trend.pvalue)
        self.violation = LRTest(violation, method, run)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each of the two tests."""
        columns = ["statistic", "pvalue", "pvalue_se", "method"]
        rows = [[getattr(t, c) for c in columns] for t in (self.trend, self.violation)]
        index = ["equality against order", "order against unconstrained"]
        return pd.DataFrame(rows, index, columns)

    @property
    def conclusion(self) -> str:
        """What the two tests say together, and of exactly which hypothesis."""
        parts = self._verdict(), self._details, "The test for a trend is one-sided."
        return " ".join(filter(None, parts))

    def _verdict(self) -> str:
        trend, violation = (p_equals(_printed(t)) for t in (self.trend, self.violation))
        order = "the order" + f" ({self._hypothesis})" * bool(self._hypothesis)
        if self.violation.pvalue <= self.alpha:
            return (
                f"The data contradict {order}: there is a violation ({violation}), "
                f"so the test for a trend ({trend}) is no support for it."
            )
        if self.trend.pvalue <= self.alpha:
            return (
                f"The data support {order}: there is a trend ({trend}) and no "
                f"significant violation ({violation})."
            )
        return (
            f"The data are inconclusive about {order}: there is neither a "
            f"significant trend ({trend}) nor a significant violation ({violation})."
        )

    def summary(self) -> Summary:
        """Both tests, and what they say together."""
        table = self.table.replace({"pvalue_se": {0.0: np.nan}})
        table.columns = ["G²", "p value", "MC error", "method"]
        table.index = pd.Index(["trend", "violation"])
        table["p value"] = printed = [_printed(self.trend), _printed(self.violation)]
        notes = [
            self.conclusion,
            "Trend tests equality against the order; violation, the order against no "
            "order.",
        ]
        notes += [_FLOOR] * ("≤" in "".join(printed))
        notes += _stopping_note(self.trend, "trend") + _stopping_note(
            self.violation, "violation"
        )
        if failed := self.trend.n_failed + self.violation.n_failed:
            notes.append(f"{failed} replicates did not converge.")
        return Report([frame_block(table, "Tests of the order")], notes)
