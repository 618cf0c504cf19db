"""The reference distribution of a test, as it is kept."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from ordcat._common import Array
from ordcat._tolerances import TRACE_SHARE
from ordcat.normal.chibar import ChiBarSquare, f_bar_tail
from ordcat.storage.codec import storable


@storable
@dataclass
class Reference:
    pvalue: float
    pvalue_se: float
    law: ChiBarSquare | None = None
    draws: Array | None = None
    n_failed: int = 0
    df: int | None = None
    lower_pvalue: float | None = None
    second_draws: Array | None = None  # the second level of a double bootstrap
    chances: Array | None = None  # of the draws, where they are all possible tables
    scale: float = 1.0  # the law is that of the statistic over this
    f_test: tuple[float, float, float] | None = None  # Rao and Scott's F and its df
    sequential: bool = False  # whether a stopping rule set the number of draws
    denominator_df: float = np.inf  # if finite, each chi-square of the law is an F

    def critical_value(self, alpha: float) -> float:
        if self.f_test is not None:
            return self.scale * float(special.fdtri(*self.f_test[1:], 1 - alpha))
        if (law := self.law) is not None:
            point = law.ppf(1 - alpha)
            if np.isfinite(df := self.denominator_df) and point:
                point = optimize.brentq(
                    lambda x: f_bar_tail(law, x, df)[0] - alpha, 0, 1e12
                )
            return self.scale * point
        assert self.draws is not None
        if self.chances is not None:
            order = np.argsort(self.draws)
            reached = self.chances[order].cumsum() >= 1 - alpha - TRACE_SHARE
            return float(self.draws[order][reached][0])
        if self.second_draws is not None:
            alpha = float(
                np.mean(self.second_draws > np.quantile(self.draws, 1 - alpha))
            )
        return float(np.quantile(self.draws, 1 - alpha))


def from_draws(threshold: float, draws: Array, n_failed: int = 0) -> Reference:
    """``p = (b + 1) / (B + 1)``, where b of the B draws reach the threshold."""
    pvalue = (int((draws >= threshold).sum()) + 1) / (len(draws) + 1)
    error = (pvalue * (1 - pvalue) / len(draws)) ** 0.5
    return Reference(pvalue, error, draws=draws, n_failed=n_failed)
