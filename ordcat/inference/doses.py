"""The minimum effective dose, by closed step-down tests (Tamhane et al. 1996)."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from ordcat._common import listing
from ordcat._tolerances import SOLVER_ERROR
from ordcat.constraints.algebra import Constraint, Quantity, joined
from ordcat.constraints.bound import Axis, BoundQuantity
from ordcat.constraints.words import noun
from ordcat.exceptions import ConstraintError
from ordcat.inference.defaults import trend_method
from ordcat.inference.hypotheses import pair_for
from ordcat.inference.lr import LRTest
from ordcat.inference.replicates import Run
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.groups import compared_variables
from ordcat.likelihood.ranges import allowed_range
from ordcat.report import Report, Summarised, frame_block, p_equals, probability


def _dose_axis(bound: BoundQuantity, quantity: Quantity) -> Axis:
    long = [axis for axis in bound.axes if len(axis.labels) > 1]
    if len(long) != 1:
        axes = listing(repr(axis.name) for axis in long) or "none"
        raise ConstraintError(
            f"{quantity!r} must run along the doses alone, but its axes are {axes}. "
            "Select one element of each other axis with .sel(), or use a mean or "
            "superiority()."
        )
    return long[0]


def _direction(fit: Fit, bound: BoundQuantity) -> str:
    """That in which the model's order makes the quantity run."""
    function = bound.function
    least, most = allowed_range(fit, function[1:] - function[:-1])
    if (least >= 0).all() or (most <= 0).all():
        return "increasing" if (least >= 0).all() else "decreasing"
    # A curved quantity may follow the order without being a sum of its inequalities.
    steps = np.diff(function(fit.estimates.x)[0])
    is_ordered = fit.n_inequalities and set(bound.index().names) & set(
        compared_variables(fit)[:1]
    )
    falls = is_ordered and (steps < SOLVER_ERROR).all() and steps.sum() < -SOLVER_ERROR
    return "decreasing" if falls else "increasing"


def _trend_pvalue(fit: Fit, order: Constraint, run: Run) -> float:
    """The default test of an order, in place of the model's own inequalities."""
    has_equalities = fit.parameterization.rows.equality.any()
    equalities = Constraint("unconstrained", (fit.family.constraint,))
    kept = [equalities] if has_equalities else []
    ordered = Fit.of(
        fit.family.changed(constraint=joined([*kept, order])),
        replace(fit.estimator, method=None),
    )
    if not ordered.n_inequalities:  # the model leaves these doses no difference
        return 1.0
    pair = pair_for(ordered, "equality")
    if pair.statistic <= pair.tolerance:
        return 1.0
    return LRTest(pair, trend_method(pair), run).pvalue


class MinimumEffectiveDose(Summarised):
    """The lowest dose that is shown to beat the control, as all higher ones are.

    Attributes
    ----------
    dose : label or None
        None if not even the highest dose is effective.
    table : DataFrame
        By dose: ``estimate``, its difference from the control; ``pvalue``, of its own
        one-sided step; ``pvalue_adjusted``, the largest at this dose and above; and
        ``effective``.
    alpha : float
        The most chance that the dose is too low.

    Examples
    --------
    >>> table = pd.DataFrame([[45, 5], [43, 7], [30, 20], [25, 25]], [0, 5, 10, 20])
    >>> res = oc.ProbabilityModel(table.rename_axis(index="dose", columns="y")).fit()
    >>> res.minimum_effective_dose(oc.superiority("y", by="dose")).dose
    10
    """

    def __init__(
        self,
        fit: Fit,
        quantity: Quantity,
        margin: float,
        control: object,
        direction: str | None,
        run: Run,
    ) -> None:
        bound = fit.quantities.bind(quantity)[0]
        axis = _dose_axis(bound, quantity)
        fit.table.require_order(axis.variables)
        direction = direction or _direction(fit, bound)
        defined = bound.defined.ravel()
        first = int(defined.argmax()) if control is None else axis.position(control)
        places = [first, *(k for k in range(len(defined)) if defined[k] and k != first)]
        labels = [axis.labels[k] for k in places]
        gain = quantity if direction == "increasing" else -quantity
        pvalues = []
        for k in range(1, len(labels)):
            order = gain.sel({axis.name: labels[: k + 1]}).increasing(axis.name)
            if margin:  # a rise among doses that all fall short of it must not count
                order = (
                    gain.sel({axis.name: [labels[0], labels[k]]}).diff(axis.name)
                    >= margin
                )
            pvalues.append(_trend_pvalue(fit, order, run))
        values = fit.limits.values_of(bound, fit.estimates.x)[0][places]
        self._labels = labels
        self._columns = np.array([values[1:] - values[0], pvalues])
        self._words = [
            axis.name,
            noun(quantity),
            "higher" if direction == "increasing" else "lower",
        ]
        self._margin = margin
        self.alpha = run.alpha

    @property
    def table(self) -> pd.DataFrame:
        index = pd.Index(self._labels[1:], name=self._words[0])
        table = pd.DataFrame(self._columns.T, index, ["estimate", "pvalue"], copy=True)
        table["pvalue_adjusted"] = np.maximum.accumulate(self._columns[1, ::-1])[::-1]
        return table.assign(effective=table["pvalue_adjusted"] <= self.alpha)

    @property
    def dose(self) -> Any:
        effective = self.table["effective"].to_numpy()
        return self._labels[1 + effective.argmax()] if effective.any() else None

    @property
    def conclusion(self) -> str:
        """The result in a sentence."""
        name, what, way = self._words
        beyond = f" by more than {self._margin:g}" * bool(self._margin)
        claim = f"the {what} is {way}{beyond} than at {name} = {self._labels[0]}"
        if self.dose is None:
            return f"At no {name} is it shown that {claim}."
        pvalue = p_equals(
            probability(self.table["pvalue_adjusted"][self.table["effective"]].iloc[0])
        )
        return (
            f"The minimum effective {name} is {self.dose}: from there on, {claim} "
            f"(one-sided, adjusted {pvalue})."
        )

    def summary(self) -> Summary:
        """The test of each dose, and the conclusion."""
        table = self.table
        shown = (
            table[["pvalue", "pvalue_adjusted"]]
            .map(probability)
            .set_axis(["p value", "adjusted"], axis=1)
        )
        shown.insert(0, "less control", table["estimate"])
        shown["effective"] = np.where(table["effective"], "yes", "no")
        steps = (
            "Doses are tested from the highest down, until one fails. A lower dose may "
            "work too, without being shown to."
        )
        return Report(
            [frame_block(shown, "Minimum effective dose")], [self.conclusion, steps]
        )
