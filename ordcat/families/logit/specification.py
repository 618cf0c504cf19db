"""What a regression is asked to be."""

from __future__ import annotations

from dataclasses import dataclass

from ordcat._common import Array
from ordcat.likelihood.specification import Specification
from ordcat.tables.covariates import Covariates
from ordcat.tables.trials import Trials

LINKS = {
    "baseline": "baseline-category",
    "adjacent": "adjacent-category",
    "cumulative": "cumulative",
    "continuation": "continuation-ratio",
    "stereotype": "stereotype",
}


@dataclass(frozen=True, eq=False)
class LogitSpecification(Specification):
    response: str
    outcomes: Array  # the levels of the response that cases have
    link: str
    covariates: Covariates
    impossible: Array | None = None  # the codes of the structural zeros
    distr: str = "logit"
    nonparallel: tuple[str, ...] = ()  # the names of terms
    scale: Covariates | None = None
    trials: Trials | None = None  # by row of the user's frame
