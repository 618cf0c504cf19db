"""Several fits to the same data, side by side."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, cast

import pandas as pd

from ordcat._common import Seed
from ordcat.exceptions import InferenceError, SpecificationError
from ordcat.inference.criteria import comparison
from ordcat.inference.replicates import Run
from ordcat.likelihood.data import unique_names
from ordcat.models.comparison import ModelComparison
from ordcat.models.estimate.results import ConstrainedResults
from ordcat.models.latent.results import LatentClassResults
from ordcat.models.results import Results
from ordcat.models.testing import fit_for_testing


def compare(
    results: Mapping[Any, Results] | Sequence[Results],
    *,
    method: str | None = None,
    reps: int | None = None,
    rng: Seed = None,
    n_jobs: int | None = 1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Tabulate the fit of several models to the same data; they need not be nested.

    Parameters
    ----------
    results : dict or list
        Names and the results of ``fit()`` or ``fit_map()``. Those in a list are named
        by their models, and latent classes by their number.
    method : str, optional
        How models with inequalities get their p value against the saturated model;
        by default the bootstrap. The others use chi-square, or get NaN if there
        are under two cases for each cell.
    reps, rng, n_jobs, progress
        As in ``lr_test``; the seed is fixed by default. ``reps=0`` answers at once,
        without the p values that need a bootstrap.

    Returns
    -------
    DataFrame
        ``deviance``, ``df_resid``, ``n_active``, ``pvalue``, ``aic``, ``bic``,
        ``dissimilarity``, ``goric`` and ``goric_weight``, the relative support for each
        model; for latent classes also ``llf``, ``df_model``, ``sabic``, ``caic``,
        ``entropy`` and ``smallest_class``. ``plot_criteria()`` draws it.
        Mixed
        models have only the criteria. Lower is better for the three criteria. AIC
        and BIC give no credit for inequalities; GORIC does, and is NaN where the
        chi-bar-square weights do not exist. Under a survey design AIC counts each
        parameter by its design effect; BIC and GORIC, which need a true likelihood,
        are NaN.

    Examples
    --------
    >>> table = oc.datasets.load("mental_health")
    >>> fits = {k: oc.AssociationModel(table, kind=k).fit() for k in ("U", "RC")}
    >>> oc.compare(fits)[["deviance", "df_resid", "pvalue"]].round(3)
        deviance  df_resid  pvalue
    U      9.895        14   0.770
    RC     3.571         8   0.894
    """
    if isinstance(results, Sequence) and all(isinstance(r, Results) for r in results):
        results = dict(zip(_names(results), results, strict=True))
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(each, Results) for each in results.values())
    ):
        raise SpecificationError(
            "compare takes a list of fitted results or a dict of them, as in "
            "{'U': uniform.fit(), 'RC': rc.fit()}."
        )
    if any(isinstance(each, ConstrainedResults) for each in results.values()):
        raise InferenceError("To weigh hypotheses on one estimate, use oc.goric.")
    fits = [fit_for_testing(each) for each in results.values()]
    run = Run(reps, 0 if rng is None else rng, n_jobs, progress)
    found = comparison(fits, method, run)
    if all(isinstance(each, LatentClassResults) for each in results.values()):
        classes = cast(list[LatentClassResults], list(results.values()))
        for column in ("llf", "df_model", "sabic", "caic"):
            found[column] = [getattr(each, column) for each in classes]
        found["entropy"] = [each.entropy for each in classes]
        found["smallest_class"] = [each.class_sizes.min() for each in classes]
    return ModelComparison(found.set_axis(list(results)))


def _names(results: Sequence[Results]) -> Sequence[object]:
    counts = [len(r.class_sizes) for r in results if isinstance(r, LatentClassResults)]
    if len(set(counts)) == len(results):
        return counts
    return unique_names(fit_for_testing(each).description for each in results)
