"""Weigh rival hypotheses by the generalized order-restricted information criterion."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, Seed, check_choice, warn
from ordcat.constraints.algebra import Constraint, joined
from ordcat.exceptions import ConvergenceWarning, InferenceError, SpecificationError
from ordcat.families.estimate.family import EstimateFamily
from ordcat.inference.criteria import akaike_weights, binding_chances
from ordcat.likelihood.family import Family
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.specification import Estimator
from ordcat.models.comparison import Comparison
from ordcat.models.estimate.reading import read_estimate
from ordcat.models.estimate.results import ConstrainedResults
from ordcat.models.results import Results
from ordcat.models.testing import fit_for_testing


class HypothesisWeights(Comparison):
    """A DataFrame from :func:`goric`, which says in words what it shows."""

    _title = "Weights of the hypotheses"

    @property
    def conclusion(self) -> str:
        """What the weights mean."""
        (best, top), *rest = self["weight"].sort_values(ascending=False).items()
        meaning = (
            "A weight is the share of the support among these hypotheses alone, for "
            "fit and simplicity together; it is neither a p value nor the chance that "
            "one is true."
        )
        if not rest:
            return meaning
        second, weight = rest[0]
        ratio = f"{top / weight:.3g}" if top < 1000 * weight else "over 1,000"
        return (
            f"{best!r} has the most support (weight {top:.2f}): {ratio} times that of "
            f"{second!r}. {meaning}"
        )

    def _notes(self) -> list[str]:
        return [self.conclusion]

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{textwrap.fill(self.conclusion, 78)}"

    def _repr_html_(self) -> str:
        return f"{super()._repr_html_()}<p>{html.escape(self.conclusion)}</p>"


def _likelihood_of(results: Any, cov: Any) -> tuple[Family, Estimator]:
    """The model's own where it is that of the sample, and else the normal one."""
    if (
        isinstance(results, Results)
        and not isinstance(results, ConstrainedResults)
        and cov is None
    ):
        fit = fit_for_testing(results)
        if not (fit.has_prior or fit.table.survey):
            return fit.family, replace(fit.estimator, method=None)
        results = type(results)(
            results.model,
            Fit.of(fit.family.changed(constraint=joined(None)), fit.estimator),
        )
    estimate = read_estimate(results, cov)
    if (m := len(estimate.values)) > 1:
        total = estimate.covariance + (1 + 1 / m) * np.cov(estimate.values.T)
        estimate = replace(
            estimate, values=estimate.values.mean(axis=0)[None], covariance=total
        )
    return EstimateFamily(estimate), Estimator()


def _score(fit: Fit, binding: float) -> tuple[float, float]:
    """The log-likelihood, and the penalty where so many inequalities bind."""
    llf = float(fit.estimates.llf[0])
    if not fit.estimates.converged[0]:
        warn(f"The fit of '{fit.description}' did not converge.", ConvergenceWarning)
    penalty = fit.dimensions.n_free - binding
    if isinstance(family := fit.family, EstimateFamily):
        has_variance = family.specification.least_squares_llf is not None
        return family.log_likelihood(-2 * llf), penalty + has_variance
    return llf, penalty


def _complement(fit: Fit, free: Fit, chances: Array) -> tuple[float, float]:
    """Its fit is the free one, or on a face of the order (Vanbrabant et al. 2020)."""
    rows = fit.parameterization.rows
    llf, penalty = _score(free, chances[0] * (len(chances) - 1))
    if rows.equality.any() or fit.active_set.active.any():
        return llf, penalty
    faces = (
        Constraint("face", (fit.family.constraint, label)) for label in rows.labels()
    )
    fits = (
        Fit.of(fit.family.changed(constraint=face), fit.estimator) for face in faces
    )
    return max(_score(each, 0)[0] for each in fits), penalty


def goric(
    results: Any,
    hypotheses: Any,
    *,
    against: str | None = "auto",
    cov: Any = None,
    rng: Seed = None,
) -> pd.DataFrame:
    """Weigh rival hypotheses, each a set of constraints, by their fit and simplicity.

    ``goric = -2 llf + 2 penalty``, where an inequality counts as less than a parameter
    (Kuiper, Hoijtink and Silvapulle 2011). Least squares and ordcat's own models use
    their likelihood; other fits, surveys and imputations their estimates' normal law.

    Parameters
    ----------
    results : fitted model or Series
        As for :func:`constrain`. Any constraints of its own are set aside.
    hypotheses : dict
        Names and constraints. One constraint alone will do.
    against : {"auto", "complement", "unconstrained", None}
        The rival that is added, lest a poor hypothesis win for want of a better. By
        default it is the complement of a single hypothesis, and no order for several.
    cov : DataFrame, optional
        The covariance of plain estimates.
    rng : int or Generator, optional
        For the penalty of more than three inequalities; a fixed seed by default.

    Returns
    -------
    DataFrame
        By hypothesis: ``llf``, ``penalty``, ``goric`` and ``weight``. Its
        ``conclusion`` says what the weights mean.

    Examples
    --------
    >>> means = pd.Series({"a": 1.0, "b": 1.5, "c": 2.0})
    >>> weights = oc.goric(means, {"rising": "a <= b <= c"}, cov=np.eye(3) / 10)
    >>> weights["weight"].round(2).to_dict()
    {'rising': 0.81, 'complement': 0.19}
    """
    check_choice("against", against, ("auto", "complement", "unconstrained", None))
    if isinstance(hypotheses, list | tuple) and len(hypotheses) > 1:
        raise SpecificationError(
            "A list could be rivals, or the parts of one hypothesis. Name them in a "
            "dict: {'H1': first, 'H2': second}, or {'both': [first, second]}."
        )
    named = (
        dict(hypotheses)
        if isinstance(hypotheses, Mapping)
        else {"hypothesis": hypotheses}
    )
    if against == "auto":
        against = "complement" if len(named) == 1 else "unconstrained"
    if not named or against in named or (against == "complement" and len(named) > 1):
        raise SpecificationError(
            "Give a dict of names and constraints, with one hypothesis for "
            "against='complement', and none that has the name of against=."
        )
    family, estimator = _likelihood_of(results, cov)
    rows = {}
    for name, constraints in named.items():
        (own := family.changed(constraint=joined(constraints))).check()
        fit = Fit.of(own, estimator)
        try:
            chances = binding_chances(fit, rng)
        except InferenceError as error:
            raise InferenceError(
                f"{name!r} has no GORIC penalty. {error} Give any peak with peak=; for "
                "estimated scores, classes or a range, use bayes_factor() or "
                "order_test()."
            ) from None
        rows[name] = _score(fit, float(chances @ np.arange(len(chances))))
    if against is not None:
        free = Fit.of(family.changed(constraint=joined(None)), estimator)
        if against == "complement" and not len(fit.parameterization.rows):
            raise SpecificationError(
                f"{name!r} restricts nothing, so it has no complement."
            )
        rows[against] = (
            _complement(fit, free, chances)
            if against == "complement"
            else _score(free, 0)
        )
    table = pd.DataFrame.from_dict(rows, "index", columns=["llf", "penalty"])
    table["goric"] = 2 * (table["penalty"] - table["llf"])
    table["weight"] = akaike_weights(table["goric"].to_numpy())
    return HypothesisWeights(table.rename_axis("hypothesis"))
