"""What a regression is asked to be."""

from __future__ import annotations

from dataclasses import dataclass

from ordcat._common import Array
from ordcat.likelihood.specification import Specification
from ordcat.tables.covariates import Covariates
from ordcat.tables.table import Table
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
    offset: Covariates | None = None  # one column, whose slope is 1

    @property
    def designs(self) -> list[Covariates]:
        """Those whose columns stand side by side in a row of the whole design."""
        return [each for each in (self.covariates, self.scale, self.offset) if each]


def lifted_designs(
    specification: LogitSpecification, table: Table
) -> dict[str, object] | None:
    """The changes that put a regression on a table which splits its own further."""
    changes: dict[str, object] = {"table": table, "impossible": None, "trials": None}
    for name in ("covariates", "scale", "offset"):
        if (design := getattr(specification, name)) is not None:
            changes[name] = design.lifted(specification.table, table)
    return None if changes["covariates"] is None else changes
