"""Whether items mean the same at each value of a covariate."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import linalg, special

from ordcat import _progress
from ordcat._common import listing, warn
from ordcat._tolerances import SLIGHT, TINY
from ordcat.exceptions import IdentificationWarning, SpecificationError
from ordcat.families.latent.data import LatentData
from ordcat.families.latent.direct import DirectEffect
from ordcat.families.latent.family import LatentFamily
from ordcat.likelihood.fit import Fit
from ordcat.normal.distance import shrunk_effects, weighted_chi_square
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.tables.covariates import Covariates
from ordcat.tables.design import Effects
from ordcat.tables.sampling import SandwichSampling


def _terms(data: LatentData) -> Iterator[tuple[Effects, Covariates]]:
    for covariates in (
        data.covariates,
        *(each.covariates for each in data.specification.direct),
    ):
        yield from (
            (term, covariates)
            for term in covariates.design.effects
            if term.name != "Intercept"
        )


def _find(data: LatentData, name: str) -> tuple[Effects, Covariates]:
    for term, covariates in _terms(data):
        if covariates.design.term(name) is term:
            return term, covariates
    raise SpecificationError(
        f"{name!r} is no term of this model. Add it to the right of the formula, as in "
        f"'y1 + y2 + y3 ~ {name}': groups that differ in their classes would otherwise "
        "seem to differ in the items."
    )


def _with_term(
    family: LatentFamily,
    term: Effects,
    covariates: Covariates,
    present: Mapping[str, bool],
) -> LatentFamily:
    """With the term's direct effect on some items put in, or taken out."""
    names = set(np.array(covariates.design.columns)[term.columns])
    kept = [
        replace(
            each,
            columns=[
                k
                for k, n in zip(each.columns, each.names, strict=True)
                if each.item not in present or n not in names
            ],
        )
        for each in family.specification.direct
    ]
    added = [
        DirectEffect.of(item, covariates, term.columns)
        for item, wanted in present.items()
        if wanted
    ]
    return family.changed(direct=(*kept, *added))


def _moved(fit: Fit, family: LatentFamily) -> Mixture:
    """A fit's classes, with those of its direct effects that another model has."""
    own = cast(LatentFamily, fit.family)
    mixture = own.parameterization.mixture(fit.estimates.x)
    places = pd.Index(own.data.direct.names).get_indexer(family.data.direct.names)
    return replace(mixture, direct=np.pad(mixture.direct, ((0, 0), (0, 1)))[:, places])


def _refitted(fit: Fit, family: LatentFamily) -> Fit:
    if family.data.names == fit.data.names:
        return fit
    return Fit(
        family,
        fit.estimator,
        family.finished(
            family.data.sample, family.fitting(fit.estimator), _moved(fit, family)
        ),
    )


def _test(null: Fit, alternative: Fit) -> tuple[float, int, float]:
    added = np.flatnonzero(~np.isin(alternative.data.names, null.data.names))
    if not (
        null.estimates.converged[0]
        and alternative.estimates.converged[0]
        and len(added)
    ):
        return np.nan, len(added), np.nan
    statistic = max(2 * float(alternative.estimates.llf[0] - null.estimates.llf[0]), 0)
    if not null.table.survey:
        return statistic, len(added), float(special.chdtrc(len(added), statistic))
    covariances = alternative.covariances
    slopes = alternative.solved.jacobian(alternative.parameterization.params[added])
    tested = linalg.orth((slopes @ covariances.given_active.inverse_root).T)
    sampling = cast(SandwichSampling, null.family.sampling)
    effects = np.linalg.eigvalsh(
        sampling.total_covariance(
            covariances.whitened_scores(given_active=True) @ tested
        )
    )
    value, *dfs = weighted_chi_square(
        shrunk_effects(effects, sampling.df), sampling.df, statistic
    )
    return statistic, len(added), float(special.fdtrc(*dfs, value))


def invariance_tests(fit: Fit, name: str) -> pd.DataFrame:
    """Likelihood ratios for a term's direct effect on each item, and on all."""
    family = cast(LatentFamily, fit.family)
    term, covariates = _find(family.data, name)
    items = family.data.items.names
    rows = []
    for chosen in [*([item] for item in items), items]:
        null, alternative = (
            _refitted(
                fit, _with_term(family, term, covariates, dict.fromkeys(chosen, wanted))
            )
            for wanted in (False, True)
        )
        is_identified = alternative.dimensions.n_free <= family.data.n_saturated
        statistic, df, pvalue = _test(null, alternative)
        rows.append((statistic, df, pvalue) if is_identified else (np.nan, df, np.nan))
        _progress.advance()
    table = pd.DataFrame(
        rows, pd.Index([*items, "overall"], name="item"), ["statistic", "df", "pvalue"]
    )
    if len(failed := table.index[table["pvalue"].isna()]):
        warn(
            f"There is no test for {listing(failed)}: with that direct effect the "
            "model is not identified, or its fit did not converge. Use fewer classes, "
            "or merge thin levels.",
            IdentificationWarning,
        )
    return table


def covariate_residuals(fit: Fit) -> pd.DataFrame:
    """Score statistics over their df, for each direct effect that is left out."""
    family = cast(LatentFamily, fit.family)
    items = family.data.items.names
    counts = fit.table.counts
    root = np.sqrt(counts)[:, None]
    known = linalg.orth(fit.covariances.whitened_scores() * root, SLIGHT)
    sampling = family.sampling
    found = {}
    for term, covariates in _terms(family.data):
        wider = _with_term(family, term, covariates, dict.fromkeys(items, True))
        patterns = wider.data.patterns_of(fit.table.codes)
        mixture = _moved(fit, wider)
        posterior = patterns.posterior(mixture)[0][0]
        column = dict.fromkeys(items, np.nan)
        for tilt in patterns.tilts:
            levels = np.arange(tilt.levels.start, tilt.levels.stop)
            given = patterns.levels[:, tilt.item, None]
            expected = np.einsum(
                "cp,cpl->pl",
                posterior,
                patterns.item_chances(mixture, tilt.item, levels),
            )
            excess = ((given == levels) - expected * (given >= 0))[:, 1:]
            by_column = excess[:, :, None] * tilt.design[patterns.groups, None]
            scores = by_column.reshape(len(counts), -1) * root
            left, sizes, _ = np.linalg.svd(scores - known @ (known.T @ scores), False)
            left = left[:, sizes > SLIGHT * np.linalg.norm(scores)]
            total = (
                np.trace(sampling.total_covariance(left / np.maximum(root, TINY)))
                if isinstance(sampling, SandwichSampling)
                else left.shape[1]
            )
            column[items[tilt.item]] = (
                ((root.T @ left) ** 2).sum() / total if total else 0.0
            )
        found[term.name] = column
    return pd.DataFrame(found, pd.Index(items, name="item"))
