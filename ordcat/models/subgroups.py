"""A treatment's effect in each subgroup, with the tests of interaction."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from ordcat._common import Limit, as_tuple
from ordcat.constraints.algebra import Quantity
from ordcat.constraints.vocabulary import coef
from ordcat.exceptions import SpecificationError
from ordcat.families.logit.data import LogitData
from ordcat.models.comparison import Comparison
from ordcat.models.logit.model import LogitModel
from ordcat.models.logit.results import LogitResults
from ordcat.models.mixed.model import MixedLogitModel
from ordcat.models.testing import fit_for_testing
from ordcat.plotting import estimates
from ordcat.tables.columns import column_of
from ordcat.tables.formula import quoted
from ordcat.tables.frames import as_frame


class Subgroups(Comparison):
    """A DataFrame from :func:`subgroups`, with its forest plot."""

    _title = "Effects by subgroup"

    def _notes(self) -> list[str]:
        return [
            f"Each estimate is the {self.attrs['effect']}. The p values of interaction "
            "are not adjusted for their number."
        ]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the forest plot, and return the figure."""
        return estimates.forest(
            pd.DataFrame(self), self.attrs["effect"], self.attrs["ratios"], ax
        )


def _contrast(
    results: LogitResults, effects: Quantity, treatment: str, arms: Sequence[object]
) -> Quantity:
    """One arm against the control; for a number, its slope."""
    if not any(
        axis.name == treatment
        for axis in fit_for_testing(results).quantities.bind(effects)[0].axes
    ):
        return effects
    return effects.sel({treatment: arms[1]}) - effects.sel({treatment: arms[0]})


def subgroups(
    formula: str,
    data: Any,
    *,
    treatment: str,
    by: Any,
    arms: Sequence[Any] | None = None,
    alpha: float = 0.05,
    **options: Any,
) -> pd.DataFrame:
    """Estimate a treatment's effect in each subgroup, and test whether they differ.

    For each variable in ``by``, the regression is fitted with that variable, and with
    its interaction with the treatment too. The two are compared by
    :meth:`~Results.lr_test`.

    Parameters
    ----------
    formula : str
        Of the main analysis, such as ``"y ~ arm + age"``; it may have random terms.
    data : DataFrame
    treatment : str
        The column of the arms.
    by : str or list of str
        The columns of the subgroups.
    arms : pair of labels, optional
        The control and the arm that are compared; by default the first and the last.
    alpha : float
    **options
        As for :meth:`LogitModel.from_formula`, but the link is cumulative by default.

    Returns
    -------
    DataFrame
        Overall, and by variable and level: ``nobs``; the ``estimate`` with ``lower``
        and ``upper``, as an odds ratio under a logit link; and the variable's
        ``interaction_pvalue``, not adjusted. ``plot()`` draws the forest plot.

    Examples
    --------
    >>> data = oc.datasets.load("pain_trial", long=True)
    >>> found = oc.subgroups(
    ...     "pain ~ dose + (1 | patient)", data, treatment="dose", by="week")
    >>> len(found)
    5
    """
    frame = as_frame(data)
    if options.get("constraints") is not None or options.get("link") in (
        "baseline",
        "stereotype",
    ):
        raise SpecificationError(
            "A forest plot shows one free effect for each subgroup. Leave out "
            "constraints=, and use an ordinal link."
        )
    options = {"link": "cumulative", **options}
    kind = (
        MixedLogitModel
        if re.search(r"\([^()]*(\([^()]*\)[^()]*)*\|", formula)
        else LogitModel
    )

    def fitted(more: str, source: pd.DataFrame) -> LogitResults:
        return kind.from_formula(formula + more, source, **options).fit()

    main = fitted("", frame)
    fit = fit_for_testing(main)
    design = cast(LogitData, fit.data).design
    own = [term for term in design.effects if treatment in term.variables]
    if len(own) != 1 or len(own[0].factors) > 1 or own[0].bases:
        raise SpecificationError(
            f"The formula must have {treatment!r} in one term of its own, as in 'y ~ "
            f"{treatment} + age'."
        )
    name = own[0].name
    labels = own[0].axes.get(treatment, [0, 1])
    arms = (labels[0], labels[-1]) if arms is None else arms
    is_ratio = cast(LogitData, fit.data).is_logistic and not options.get("scale")

    def effect(results: LogitResults, effects: Quantity) -> pd.DataFrame:
        contrast = _contrast(results, effects, treatment, arms)
        if any(
            axis.name == fit.data.endog_name
            for axis in fit_for_testing(results).quantities.bind(contrast)[0].axes
        ):
            raise SpecificationError(
                f"The effect of {treatment} differs by threshold. Take it out of "
                "nonparallel=."
            )
        table = results.estimate(contrast.exp() if is_ratio else contrast, alpha)
        return table[["estimate", "lower", "upper"]]

    tables = {
        "overall": effect(main, coef(name)).set_axis(["all"]).assign(nobs=main.nobs)
    }
    for variable in map(str, as_tuple(by)):
        source = frame.assign(**{variable: column_of(frame, variable)})
        Limit(30).check(
            source[variable].nunique(),
            f"Subgroups of {variable!r}",
            "Bin it with pd.cut.",
        )
        term = design.term(variable)
        factor = term.name if term and term.axes else f"C({quoted(variable)})"
        added = f" + {factor}" + (f" - {term.name}" if term and not term.axes else "")
        alike, apart = (
            fitted(added + more, source) for more in ("", f" + {name}:{factor}")
        )
        table = effect(apart, coef(name) + coef(f"{name}:{factor}"))
        counts = fit_for_testing(apart).table
        table["nobs"] = np.bincount(
            counts.codes[:, counts.axis(variable)], counts.unweighted, len(table)
        )
        pvalue = (
            apart.lr_test(alike).pvalue if apart.df_model > alike.df_model else np.nan
        )
        tables[variable] = table.assign(interaction_pvalue=pvalue).set_axis(
            table.index.astype(object)
        )
    found = Subgroups(
        pd.concat(tables, names=["variable", "level"]).reindex(
            columns=["nobs", "estimate", "lower", "upper", "interaction_pvalue"]
        )
    )
    if (found["nobs"] % 1 == 0).all():
        found["nobs"] = found["nobs"].astype(int)
    compared = (
        f"{treatment} = {arms[1]} against {arms[0]}"
        if own[0].axes
        else f"a unit of {name}"
    )
    found.attrs = {
        "effect": f"{'odds ratio' if is_ratio else 'effect'} of {compared}, with "
        f"{100 * (1 - alpha):g}% interval",
        "ratios": is_ratio,
    }
    return found
