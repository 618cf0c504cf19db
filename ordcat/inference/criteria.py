"""Deviances and information criteria of several fits."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import Array, Seed
from ordcat.exceptions import InferenceError, LimitError
from ordcat.inference.defaults import default_method
from ordcat.inference.hypotheses import Pair, on_same_data, pair_for
from ordcat.inference.lr import LRTest
from ordcat.inference.replicates import Run
from ordcat.likelihood.data import margin_llf
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import cone
from ordcat.normal.chibar import binding_weights


def binding_chances(fit: Fit, rng: Seed) -> Array:
    """That 0, 1, ... inequalities bind, if the truth lies where all of them do."""
    if not fit.n_inequalities:
        return np.ones(1)
    if cause := pair_for(fit, "equality").singularity:
        raise InferenceError(f"Where all inequalities bind, {cause}.")
    return binding_weights(cone(fit, least_favourable=True).root, None, rng)[0]


def expected_binding(fit: Fit, rng: Seed) -> float:
    """By how much the inequalities lower GORIC's penalty; NaN if it is undefined."""
    if fit.has_prior or fit.table.survey:
        return np.nan
    try:
        weights = binding_chances(fit, rng)
    except (InferenceError, LimitError):
        return np.nan
    return float(weights @ np.arange(len(weights)))


def akaike_weights(criteria: Array) -> Array:
    """``exp(-criterion / 2)`` as shares; NaN if any criterion is."""
    return special.softmax(-criteria / 2)


def _table_fit(fit: Fit, method: str | None, run: Run) -> dict[str, float]:
    """Against the saturated model. ``reps=0`` leaves out what must be simulated."""
    if fit.family.parts.table_fit is None:
        return dict.fromkeys(
            ["deviance", "df_resid", "pvalue", "dissimilarity"], np.nan
        )
    pair = Pair(fit, None)
    is_simulated = bool(fit.n_inequalities) and not fit.table.survey
    has_test = fit.table_fit.df >= 0 and (is_simulated or not pair.too_sparse)
    method = method if fit.n_inequalities else None
    if run.reps == 0:
        has_test &= "bootstrap" not in (method or default_method(pair))
        run = run._replace(reps=None)
    return {
        "deviance": pair.statistic,
        "df_resid": fit.table_fit.df,
        "pvalue": LRTest(pair, method, run).pvalue if has_test else np.nan,
        "dissimilarity": fit.table_fit.dissimilarity,
    }


def _criteria(fit: Fit, joint: bool, rng: Seed) -> dict[str, float]:
    """``joint`` adds the likelihood of the margin that the fit conditions on."""
    table = fit.table
    llf = fit.estimates.llf[0]
    k = float(fit.dimensions.n_free)
    if table.survey:
        if joint:
            raise InferenceError(
                "Under a survey design, compare models with the same response and "
                "given=."
            )
        k = fit.covariances.design_effects.sum()  # Lumley and Scott's (2015) AIC
    if joint and fit.data.fixed:
        llf += margin_llf(fit.data, table.sample)[0]
        k += len(np.unique(table.groups(fit.data.fixed)[table.counts > 0])) - 1
    return {
        "aic": 2 * (k - llf),
        "bic": np.nan if table.survey else k * np.log(table.counts.sum()) - 2 * llf,
        "goric": 2 * (k - expected_binding(fit, rng) - llf),
    }


def comparison(fits: Sequence[Fit], method: str | None, run: Run) -> pd.DataFrame:
    """The measures of fit of each model, all on one table."""
    widest = fits[0]
    for fit in fits[1:]:
        widest = on_same_data(widest, fit)[0]
    fits = [on_same_data(fit, widest)[0] for fit in fits]
    joint = len({frozenset(fit.data.fixed) for fit in fits}) > 1
    found = pd.DataFrame(
        {
            "n_active": fit.n_active,
            **_criteria(fit, joint, run.rng),
            **_table_fit(fit, method, run),
        }
        for fit in fits
    )
    found = found[
        [
            "deviance",
            "df_resid",
            "n_active",
            "pvalue",
            "aic",
            "bic",
            "dissimilarity",
            "goric",
        ]
    ]
    return found.assign(goric_weight=akaike_weights(found["goric"].to_numpy()))
