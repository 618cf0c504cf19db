"""Fit a mixed model: quasi-Newton steps on its marginal likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Self, cast

import numpy as np

from ordcat._common import BATCH_ENTRIES, MAX_DENSE_PARAMETERS, Array, warn
from ordcat._tolerances import COLLINEAR, SAME_FIT, SLIGHT
from ordcat.bayes.penalty import Parameterized, PriorTerms
from ordcat.constraints.algebra import joined
from ordcat.exceptions import DataError, IdentificationWarning
from ordcat.families.cells.basis import Basis, choose_basis
from ordcat.families.logit.data import LogitData
from ordcat.families.logit.regression import RegressionFamily
from ordcat.families.logit.specification import lifted_designs
from ordcat.families.mixed.data import MixedData, MixedSpecification
from ordcat.families.mixed.fit import (
    MixedAsymptotics,
    MixedCovariances,
    MixedDiagnosis,
    MixedInformation,
    MixedParameters,
    without_random_effects,
)
from ordcat.families.mixed.parameterization import MixedParameterization
from ordcat.families.mixed.sampling import NewClusters, with_more_clusters
from ordcat.likelihood.family import Family
from ordcat.likelihood.parts import FitParts
from ordcat.likelihood.specification import Estimator, Fitting
from ordcat.priors import BoundaryAvoiding, LeverageCounts, Prior
from ordcat.solvers import functions
from ordcat.solvers.active_set import active_set_newton
from ordcat.solvers.functions import Function
from ordcat.solvers.general import row_units
from ordcat.solvers.mixed.quasi_newton import QuasiNewton
from ordcat.solvers.problem import ONLY, Estimates, Problem, WeightedSum
from ordcat.solvers.regression import by_row
from ordcat.tables.covariates import Covariates
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample, Table

_QUICK_STEPS = 80
_TOL = 1e-8  # of the gradient per case; the modes behind it are no more exact
_REPLICATE_TOL = 1e-6


class MixedFamily(RegressionFamily, reads=MixedSpecification):
    specification: MixedSpecification
    data: MixedData
    data_class = MixedData
    parts = FitParts(
        information=MixedInformation,
        parameters=MixedParameters,
        covariances=MixedCovariances,
        diagnosis=MixedDiagnosis,
        asymptotics=MixedAsymptotics,
    )

    @cached_property
    def as_reported(self) -> MixedParameterization:
        """Its fixed effects are the reported ones."""
        return MixedParameterization(self.data, Basis.plain(self.data.n_fixed))

    @cached_property
    def parameterization(self) -> MixedParameterization:
        data = self.data
        n_intercepts = data.predictor.count * (data.link != "baseline")
        basis = choose_basis(
            data.short_design,
            lambda: self.as_reported,
            whiten=True,
            n_intercepts=n_intercepts,
        )
        return MixedParameterization(data, basis)

    @cached_property
    def independent_sampling(self) -> Sampling:
        return NewClusters(self.parameterization)

    def check(self) -> None:
        data = self.data
        for term, cluster in zip(data.random, data.clusters.T, strict=True):
            sizes = np.bincount(cluster, data.totals)
            if len(sizes) < 2:
                raise DataError(
                    f"{term.name} has only one cluster, so its effect is the "
                    "intercept. Leave that term out, or use LogitModel."
                )
            if sizes.max() <= 1:
                raise DataError(
                    f"Each cluster of {term.name} has one case, so its variance cannot "
                    "be told from that of the response. Check the grouping, or use "
                    "LogitModel."
                )
            if sizes.max() <= len(term.columns) and all(term.correlated):
                warn(
                    f"{term.written} has as many effects as a cluster has cases, so "
                    "they can hardly be told from the chance in single responses. Keep "
                    "the intercept, or one slope on a number.",
                    IdentificationWarning,
                )
        rest = sum(
            len(codes) * size
            for codes, size in zip(data.cluster_codes[1:], data.sizes[1:], strict=True)
        )
        MAX_DENSE_PARAMETERS.check(
            rest, "Random effects besides those of the largest factor", "Drop a factor."
        )
        super().check()

    def default_prior(self, sampling: bool) -> Prior:
        return BoundaryAvoiding()

    def prior_terms(self, exact: bool) -> PriorTerms:
        return MixedPriorTerms(self.data.model_name)

    def batch_size(self, estimates: Estimates) -> int:
        return int(np.clip(BATCH_ENTRIES // (10 * self.data.counts.size), 1, 100))

    def work(self, estimator: Estimator, estimates: Estimates) -> float:
        overhead = 30 * (len(self.data.random) > 1)  # of sparse factorizations
        return overhead + self.parameterization.of_data.width / 500

    def _start(self) -> Array:
        """From the fit without random effects, spread as by a variance of 1."""
        parameterization = self.parameterization
        plain = without_random_effects(self.data).changed(constraint=joined(None))
        smooth = Estimator(prior=LeverageCounts(0.1))
        fixed = plain.parameterization.params(
            plain.estimate(plain.data.sample, smooth, None).x
        )
        x = np.zeros(parameterization.n)
        x[parameterization.diagonal] = len(parameterization.diagonal) ** -0.5
        return (x + 1.2 * parameterization.basis.to_x @ fixed[0])[None]

    def _hessian_at(self, x: Array) -> Array:
        """Of minus the data's log-likelihood per case; that of the last x is kept."""
        if self._last_hessian is None or not np.array_equal(self._last_hessian[0], x):
            marginal = self.parameterization.of_data
            hessian = marginal.hessian(x, ONLY, marginal(x, ONLY)[1])[0]
            self._last_hessian = x, -np.nan_to_num(hessian) / self.data.cases
        return self._last_hessian[1]

    _last_hessian: tuple[Array, Array] | None = None

    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        start = self._start() if warm is None else warm.x
        fitting = self.fitting(estimator, warm)
        return self.maximise(self.data.counts_of(sample), start, fitting)

    def maximise(self, counts: Array, start: Array, fitting: Fitting) -> Estimates:
        """Each row of counts, from one start (1, n)."""
        parameterization = self.parameterization
        start = parameterization.off_saddles(start)
        prior = WeightedSum(
            parameterization.limit_to_steps
            + parameterization.prior_parts(fitting.penalty)
        )
        marginal = (
            parameterization.of_data
            if counts is self.data.counts
            else parameterization.marginal(counts)
        )
        objective = QuasiNewton(
            marginal, prior, counts.sum(axis=1), self._hessian_at(start)
        )
        rows = parameterization.constraints
        problem = Problem(
            objective, rows * (1 / row_units(rows)), parameterization.equality, False
        )
        members = np.arange(len(counts))
        tol = fitting.tolerance(_REPLICATE_TOL, _TOL)
        starts = start.repeat(len(counts), 0)
        with np.errstate(all="ignore"):
            steps = min(fitting.maxiter or _QUICK_STEPS, _QUICK_STEPS)
            found = active_set_newton(
                problem, members, starts, np.zeros((len(counts), rows.size)), steps, tol
            )
            found.multipliers /= row_units(rows)
            # The unguarded steps are quick; those with a line search and true Hessians
            # sure.
            careful = replace(fitting, tol=tol, maxiter=fitting.maxiter or 100)
            for member in members[~found.converged]:
                alone = slice(member, member + 1)
                found.put(
                    alone,
                    parameterization.solve(
                        counts[alone], start[:, None], careful, barrier=1e-6
                    ),
                )
            roots = found.x[:, parameterization.n_fixed :]
            roots[abs(roots) < SLIGHT] = 0  # so that a variance of zero is exactly that
            llf = objective.likelihood(found.x, members)[0]
        estimates = Estimates.at(
            found.x, found.x[:, :0], llf, len(parameterization.rows)
        )
        return estimates.certified_by(found)

    def at_size(self, cases: float) -> Self:
        table, random = with_more_clusters(self.data, cases)
        return self.changed(table=table, random=random, trials=None)

    def lifted(self, table: Table) -> Self:
        if (changes := lifted_designs(self.specification, table)) is None:
            return self
        random = tuple(
            replace(
                term,
                designs=[
                    cast(Covariates, d.lifted(self.table, table)) for d in term.designs
                ],
            )
            for term in self.data.random
        )
        return self.changed(**changes, random=random)

    def _lacking(self, other: Family) -> list[str] | None:
        """The names of the variances and covariances that another model sets to 0."""
        if not isinstance(other.data, LogitData):
            return None
        theirs = _entries(other.data) if isinstance(other.data, MixedData) else []
        mine = _entries(self.data)
        names = self.data.names[self.data.n_fixed :]
        lacking = [
            name for name, entry in zip(names, mine, strict=True) if entry not in theirs
        ]
        return lacking if set(theirs) <= set(mine) else None

    def variances_on_boundary(self, null: Family) -> int:
        return sum(name.startswith("var[") for name in self._lacking(null) or ())

    def embedding(self, other: Family, estimates: Estimates) -> Estimates | None:
        data, theirs = self.data, other.data
        if self._lacking(other) is None or not isinstance(theirs, LogitData):
            return None
        same_link = (data.link, data.specification.distr) == (
            theirs.link,
            theirs.specification.distr,
        )
        if not same_link or not theirs.predictor.is_linear:
            return None
        codes = data.table.codes
        own = data.rows[data.covariates.pattern_of(data.table, codes)]
        codes = codes[:, [data.table.axis(name) for name in theirs.table.variables]]
        rows = theirs.rows[theirs.covariates.pattern_of(theirs.table, codes)]
        params = other.parameterization.params(estimates.x)[0]
        size = len(theirs.predictor.names)
        # A fit may lie in both models by luck, so other parameters must do so too.
        luck = np.random.default_rng(0).uniform(0.5, 1.5, size)
        origin = by_row(data.predictor.at(own, np.zeros(data.n_fixed)).values)[0]
        wanted = np.column_stack(
            [
                by_row(theirs.predictor.at(rows, params[:size] * k).values)[0] - origin
                for k in (1, luck)
            ]
        )
        design = data.predictor.tangent(own) @ self.parameterization.basis.to_params
        x = np.linalg.lstsq(design, wanted, rcond=COLLINEAR)[0]
        if abs(design @ x - wanted).max() > SAME_FIT:
            return None
        known = (
            dict(zip(_entries(theirs), params[size:], strict=True))
            if isinstance(theirs, MixedData)
            else {}
        )
        fixed = self.parameterization.basis.to_params @ x[:, 0]
        x = self.parameterization.working(
            np.append(fixed, [known.get(each, 0.0) for each in _entries(data)])[None]
        )
        is_outside = self.parameterization.rows.violation(x)[0] > SAME_FIT
        if is_outside and repr(self.constraint) != repr(other.constraint):
            return None
        return self.parameterization.evaluated(x, data.counts)


def _entries(data: MixedData) -> list[tuple[str, frozenset[str]]]:
    return [
        (term.name, frozenset(term.columns[k] for k in pair))
        for term in data.random
        for pair in term.pairs
    ]


class MixedPriorTerms(PriorTerms):
    def boundary_avoiding(self, scale: float) -> Callable[[Parameterized], Function]:
        def log_density(model: Parameterized) -> Function:
            assert isinstance(model, MixedParameterization)
            fixed = functions.square(model.x[: model.n_fixed]).sum() * (
                0.5 / (2 * scale) ** 2
            )
            return model.log_boundary_avoiding(scale) - fixed

        return log_density

    def of_variances(self, model: Parameterized) -> Function:
        assert isinstance(model, MixedParameterization)
        return model.log_boundary_avoiding(BoundaryAvoiding().scale)
