"""Whether each term's effect is the same at every threshold."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import warn
from ordcat.constraints.algebra import joined
from ordcat.exceptions import ConvergenceWarning, InferenceError
from ordcat.families.logit.family import LogitFamily
from ordcat.inference.hypotheses import Pair
from ordcat.inference.lr import LRTest
from ordcat.inference.replicates import Run
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.specification import Estimator


def parallel_tests(family: LogitFamily) -> pd.DataFrame:
    """Likelihood ratios between fits without constraints or priors."""
    if family.data.link in ("baseline", "stereotype"):
        raise InferenceError(
            "parallel_test() needs three or more levels, and link='cumulative', "
            "'continuation' or 'adjacent'."
        )
    freed = family.specification.nonparallel
    terms = [
        name for name in family.data.terms.names() if name not in ("Intercept", *freed)
    ]
    if not terms:
        raise InferenceError("This model has no parallel terms to test.")
    null = Fit.of(family.changed(constraint=joined(None)), Estimator())
    rows = [_test(null, (*freed, term), term) for term in terms]
    if len(terms) == 1:
        overall = rows[0]
    else:
        overall = _test(null, (*freed, *terms), " + ".join(terms))
    return pd.DataFrame(
        [*rows, overall],
        pd.Index([*terms, "overall"], name="term"),
        ["statistic", "df", "pvalue"],
    )


def _test(null: Fit, freed: tuple[str, ...], name: str) -> tuple[float, int, float]:
    """The statistic, its df and the p value, against the fit with these terms freed."""
    wider = Fit.of(null.family.changed(nonparallel=freed), Estimator())
    statistic = max(2 * float(wider.estimates.llf[0] - null.estimates.llf[0]), 0)
    df = wider.dimensions.n_free - null.dimensions.n_free
    if not (wider.estimates.converged[0] and null.estimates.converged[0]):
        warn(
            f"The fit that frees {name} did not converge, so its test is left out. "
            "Merge sparse levels.",
            ConvergenceWarning,
        )
        return np.nan, df, np.nan
    if np.isinf(null.family.sampling.df):
        return statistic, df, special.chdtrc(df, statistic)
    # Under a design, the likelihood is not that of the sample.
    params = pd.Series(null.parameters.at(null.estimates.x).iloc[0])
    alike = [
        name if name in params else name.rpartition(" [")[0]
        for name in wider.family.data.names
    ]
    pair = Pair(null, wider)
    pair.point = wider.table_fit.at(
        wider.parameterization.working(params[alike].to_numpy()[None])
    )
    return statistic, df, LRTest(pair, None, Run(1000, None, 1, None)).pvalue
