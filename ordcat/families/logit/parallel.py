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
    rows = []
    for chosen in [[term] for term in terms] + [terms] * (len(terms) > 1):
        wider = Fit.of(null.family.changed(nonparallel=(*freed, *chosen)), Estimator())
        statistic = max(2 * float(wider.estimates.llf[0] - null.estimates.llf[0]), 0)
        df = wider.dimensions.n_free - null.dimensions.n_free
        pvalue = special.chdtrc(df, statistic)
        if not (wider.estimates.converged[0] and null.estimates.converged[0]):
            warn(
                f"The fit that frees {' + '.join(chosen)} did not converge, so its "
                "test is left out. Merge sparse levels.",
                ConvergenceWarning,
            )
            statistic = pvalue = np.nan
        elif np.isfinite(
            family.sampling.df
        ):  # the likelihood is not that of the sample
            params = pd.Series(null.parameters.at(null.estimates.x).iloc[0])
            alike = [
                name if name in params else name.rpartition(" [")[0]
                for name in wider.family.data.names
            ]
            pair = Pair(null, wider)
            pair.point = wider.table_fit.at(
                wider.parameterization.working(params[alike].to_numpy()[None])
            )
            pvalue = LRTest(pair, None, Run(1000, None, 1, None)).pvalue
        rows.append((statistic, df, pvalue))
    if len(terms) == 1:
        rows *= 2
    return pd.DataFrame(
        rows, pd.Index([*terms, "overall"], name="term"), ["statistic", "df", "pvalue"]
    )
