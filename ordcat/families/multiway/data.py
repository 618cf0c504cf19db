"""The design of a log-linear model with rc() terms."""

from __future__ import annotations

from dataclasses import dataclass

from ordcat._common import cached_property
from ordcat.families.loglinear.data import LogLinearData, LogLinearSpecification
from ordcat.families.multiway.layout import Layouts
from ordcat.likelihood.data import unique_names
from ordcat.tables.score_terms import ScoreTerm


@dataclass(frozen=True, eq=False)
class MultiwaySpecification(LogLinearSpecification):
    score_terms: tuple[ScoreTerm, ...]


class MultiwayData(LogLinearData):
    specification: MultiwaySpecification
    has_product_of_scores = True

    def __init__(self, specification: MultiwaySpecification) -> None:
        super().__init__(specification)
        self.layouts = self.layouts_from(len(self.design.columns))
        self.names = unique_names([*self.design.columns, *self.layouts.names])
        self.formula += "".join(f" + {each.term.name}" for each in self.layouts)
        self.n_score_params = len(self.layouts.names)

    def layouts_from(self, first: int) -> Layouts:
        terms = self.specification.score_terms
        return Layouts(terms, self.table, self.outcomes.cells, first)

    @cached_property
    def margins(self) -> tuple[list[tuple[int, ...]], bool]:
        """Those that the ordinary terms fit, and whether the terms do nothing else."""
        table = self.table
        design = self.design
        sources = {
            f.code: f.source for f in design.factors or () if f.levels is not None
        }
        found: set[tuple[int, ...]] = {(k,) for each in self.layouts for k in each.axes}
        whole = True
        for term in design.effects:
            if all(sources.get(factor) in table.levels for factor in term.factors):
                found.add(tuple(sorted({table.axis(name) for name in term.variables})))
            else:
                whole &= term.factors == ["Intercept"]
        widest = [m for m in found if not any(set(m) < set(o) for o in found)]
        return sorted(widest), whole
