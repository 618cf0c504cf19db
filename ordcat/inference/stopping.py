"""Stop a dear bootstrap once its p value is settled (Besag and Clifford 1991)."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ordcat._common import Array

_EXCEEDANCES = 10  # so many replicates beyond the statistic settle that p is over alpha


class StoppingRule(NamedTuple):
    """It decides as a test with all ``10 / alpha - 1`` replicates would.

    That one rejects if fewer than ten reach the statistic, so the tenth ends the run.
    It also ends half way if none has; the other half would then change the decision
    with a chance under ``exp(-5) * alpha / 5``. The looks depend on alpha alone.
    """

    alpha: float
    pvalue: Callable[[Array], float]  # of the rows so far

    @property
    def most(self) -> int:
        return math.ceil(_EXCEEDANCES / self.alpha) - 1

    @property
    def looks(self) -> list[int]:
        return [*range(2 * _EXCEEDANCES - 1, self.most, _EXCEEDANCES), self.most]

    def is_settled(self, rows: Array) -> bool:
        beyond = round(self.pvalue(rows) * (len(rows) + 1)) - 1
        return beyond >= _EXCEEDANCES or (not beyond and len(rows) >= self.most // 2)
