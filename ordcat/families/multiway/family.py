"""Log-linear models with rc() terms."""

from __future__ import annotations

import numpy as np
from scipy import linalg

from ordcat._common import Array, cached_property
from ordcat.families.cells import engine
from ordcat.families.cells.basis import Basis, choose_basis
from ordcat.families.cells.family import CellFamily
from ordcat.families.loglinear.family import LogLinearFamily
from ordcat.families.multiway.data import MultiwayData, MultiwaySpecification
from ordcat.families.multiway.fit import (
    MultiwayAsymptotics,
    MultiwayDiagnosis,
    MultiwayParameters,
    MultiwayQuantities,
)
from ordcat.families.multiway.gaps import with_gaps
from ordcat.families.multiway.layout import check_identified
from ordcat.families.multiway.parameterization import MultiwayParameterization
from ordcat.families.multiway.products import MultiwayProducts
from ordcat.families.scored.family import ScoredFamily
from ordcat.families.scored.fit import ScoredDimensions, ScoredLimits
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.matrices import dense
from ordcat.solvers.problem import Estimates


class MultiwayFamily(ScoredFamily, LogLinearFamily, reads=MultiwaySpecification):
    specification: MultiwaySpecification
    data: MultiwayData
    data_class = MultiwayData
    parts = CellFamily.parts._replace(
        parameters=MultiwayParameters,
        limits=ScoredLimits,
        dimensions=ScoredDimensions,
        quantities=MultiwayQuantities,
        diagnosis=MultiwayDiagnosis,
        asymptotics=MultiwayAsymptotics,
    )
    methods = ()
    is_saturated = False

    def batch_size(self, estimates: Estimates) -> int:
        return int(np.clip(20_000 // self.data.outcomes.size, 10, 1000))

    def further_starts(self, found: Estimates) -> int:
        """With missing answers, each cycle of EM has made a search of its own."""
        return super().further_starts(found) * (self.data.outcomes.members is None)

    def check(self) -> None:
        design = dense(self.data.design.matrix)
        check_identified(self.data.layouts, design, self.as_reported.inverse)
        super().check()

    @cached_property
    def as_reported(self) -> MultiwayParameterization:
        return MultiwayParameterization(self.data, Basis.plain(len(self.data.names)))

    @cached_property
    def parameterization(self) -> MultiwayParameterization:
        if self.data.full_rank:
            return self.as_reported
        linear = choose_basis(self.data.design.matrix, lambda: self.as_reported)
        to_params, to_x = (
            linalg.block_diag(dense(m), np.eye(self.data.n_score_params))
            for m in linear[:2]
        )
        return MultiwayParameterization(
            self.data, Basis(to_params, to_x, linear.aliased)
        )

    @cached_property
    def products(self) -> MultiwayProducts:
        return MultiwayProducts(self.parameterization)

    @property
    def engine_has_likelihood(self) -> bool:
        return self.data.margins[1] and self.data.outcomes.members is None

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
        _, whole = self.data.margins
        by_em = (
            whole and self.engine_has_constraints and not fitting.penalty.log_density
        )
        if by_em and self.data.outcomes.members is not None:
            return with_gaps(self, counts, fitting)
        return super().maximise(counts, fitting)

    def aligned_draws(self, x: Array, start: Array) -> Array:
        return self.parameterization.turned(x, start)
