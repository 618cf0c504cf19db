"""Log-linear models with rc() terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ordcat._common import Array, cached_property
from ordcat.families.cells import engine
from ordcat.families.cells.basis import Basis, choose_basis
from ordcat.families.family import unique_names
from ordcat.families.loglinear.family import LogLinearFamily, LogLinearSpecification
from ordcat.families.multiway.fit import MultiwayFit
from ordcat.families.multiway.gaps import with_gaps
from ordcat.families.multiway.layout import Layouts, check_identified
from ordcat.families.multiway.parameterization import MultiwayParameterization
from ordcat.families.multiway.products import MultiwayProducts
from ordcat.families.scored.family import ScoredFamily
from ordcat.families.specification import Fitting
from ordcat.solvers.matrices import dense
from ordcat.solvers.problem import Estimates
from ordcat.tables.score_terms import ScoreTerm


@dataclass(frozen=True, eq=False)
class MultiwaySpecification(LogLinearSpecification):
    score_terms: tuple[ScoreTerm, ...]

    def family(self) -> MultiwayFamily:
        return MultiwayFamily(self)


class MultiwayFamily(ScoredFamily, LogLinearFamily):
    specification: MultiwaySpecification
    fit_class = MultiwayFit
    methods, is_saturated, has_product_of_scores = (), False, True

    def __init__(self, specification: MultiwaySpecification) -> None:
        super().__init__(specification)
        self.layouts = self.layouts_from(len(self.design.columns))
        self.names = unique_names([*self.design.columns, *self.layouts.names])
        self.formula += "".join(f" + {each.term.name}" for each in self.layouts)
        self.n_score_params = len(self.layouts.names)

    def layouts_from(self, first: int) -> Layouts:
        terms = self.specification.score_terms
        return Layouts(terms, self.table, self.outcomes.cells, first)

    def check(self) -> None:
        design = dense(self.design.matrix)
        check_identified(self.layouts, design, self.as_reported.inverse)
        super().check()

    @cached_property
    def as_reported(self) -> MultiwayParameterization:
        return MultiwayParameterization(self, Basis.plain(len(self.names)))

    @cached_property
    def parameterization(self) -> MultiwayParameterization:
        if self.full_rank:
            return self.as_reported
        linear = choose_basis(self.design.matrix, lambda: self.as_reported)
        to_params, to_x = (
            linalg.block_diag(dense(m), np.eye(self.n_score_params)) for m in linear[:2]
        )
        return MultiwayParameterization(self, Basis(to_params, to_x, linear.aliased))

    @cached_property
    def margins(self) -> tuple[list[tuple[int, ...]], bool]:
        """Those that the ordinary terms fit, and whether the terms do nothing else."""
        table, design = self.table, self.design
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

    @cached_property
    def products(self) -> MultiwayProducts:
        return MultiwayProducts(self.parameterization)

    @property
    def engine_has_likelihood(self) -> bool:
        return self.margins[1] and self.outcomes.members is None

    @property
    def engine_has_constraints(self) -> bool:
        return self.products.cones.n_taken == len(self.parameterization.rows)

    def by_engine(self, cells: Array, fitting: Fitting) -> Estimates:
        x, log_prob, records = self.products.maximise(cells, fitting)
        found = Estimates.at(
            self._turned(x),
            log_prob.clip(-1e4),
            np.zeros(len(x)),
            len(self.parameterization.rows),
        )
        return engine.with_record(found, *records)

    def _turned(self, x: Array) -> Array:
        if len(self.parameterization.rows):
            x = self.parameterization.without_vanished(x)
        return self.parameterization.turned(x)

    def canonical(self, x: Array) -> Array:
        self.parameterization.layouts.standardise(x := x.copy())
        return self._turned(x)

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        _, whole = self.margins
        by_em = (
            whole and self.engine_has_constraints and not fitting.penalty.log_density
        )
        if by_em and self.outcomes.members is not None:
            return with_gaps(self, counts, fitting)
        return super().maximise(counts, fitting)

    def aligned_draws(self, x: Array, start: Array) -> Array:
        return self.parameterization.turned(x, start)
