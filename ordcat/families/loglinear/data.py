"""The design of a log-linear model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from ordcat._common import Array, cached_property
from ordcat.families.cells.data import CellData
from ordcat.likelihood.data import unique_names
from ordcat.likelihood.specification import Specification
from ordcat.tables.design import Design


@dataclass(frozen=True, eq=False)
class LogLinearSpecification(Specification):
    impossible: Array  # the codes of the structural zeros
    fixed: Sequence[str]
    design: Design
    count_name: str = field(default="count", kw_only=True)


class LogLinearData(CellData):
    specification: LogLinearSpecification
    model_name = "LogLinearModel"
    title = "log-linear model"

    def __init__(self, specification: LogLinearSpecification) -> None:
        super().__init__(specification)
        design = specification.design
        self.use_grid(specification.impossible, specification.fixed)
        self.formula = design.terms
        self.endog_name = specification.count_name
        self.design = design
        self.names = unique_names(design.columns)

    @cached_property
    def full_rank(self) -> bool:
        """patsy sees to that for factors in a complete table."""
        terms = self.design.effects
        factors = self.design.factors or ()
        plain = all(
            len(t.axes) == len(t.factors) or t.factors == ["Intercept"] for t in terms
        )
        used = {
            pair for t in terms for pair in zip(t.factors, t.variables, strict=True)
        }
        once = len(used) == len({variable for _, variable in used})
        axes = all(factor.source in self.table.levels for factor in factors)
        return plain and once and axes and not len(self.specification.impossible)
