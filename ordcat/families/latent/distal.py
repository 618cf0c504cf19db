"""An outcome given the classes, by the three-step method (Vermunt 2010).

Cases are assigned to classes by their items alone. The outcome of those assigned to
one class is then a known mixture of the outcomes of the true classes.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, Matrix, cached_property, slices
from ordcat._tolerances import TINY
from ordcat.constraints.algebra import Constraint
from ordcat.exceptions import InferenceError
from ordcat.families.cells.family import CellFamily
from ordcat.families.latent.data import CLASS
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.families.probability.data import ProbabilityData, ProbabilitySpecification
from ordcat.families.probability.family import ProbabilityFamily
from ordcat.families.probability.parameterization import ProbabilityScale
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.parameterization import Parts
from ordcat.likelihood.specification import Fitting
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense
from ordcat.solvers.mixture.likelihood import Patterns
from ordcat.solvers.problem import Estimates
from ordcat.tables.sampling import Multinomial, Sampling
from ordcat.tables.table import Sample, Table, grid

_STEP = 1e-3  # in standard errors


@dataclass(frozen=True, eq=False, kw_only=True)
class DistalSpecification(ProbabilitySpecification):
    mixing: Array  # P(true class | assigned class), with a row for each assigned one
    count_root: Array  # (cells, k): a root of the counts' covariance over both steps


class DistalData(ProbabilityData):
    specification: DistalSpecification
    title = "outcome of the latent classes (three-step)"

    @property
    def class_totals(self) -> Array:
        """For each cell, the cases in its true class."""
        return (self.outcomes.totals @ self.specification.mixing)[self.outcomes.groups]


class _TrueClasses(ProbabilityScale):
    data: DistalData

    @cached_property
    def predictor(self) -> Function:
        mixing = self.data.specification.mixing
        by_cell = np.kron(mixing, np.eye(self.n // len(mixing)))
        return functions.log(self.x.mapped(by_cell))

    def space_fields(self, **changes: Any) -> dict[str, Any]:
        outcomes = self.outcomes
        sizes = self.data.class_totals / outcomes.totals.sum()
        shares = sizes * outcomes.n_groups / outcomes.size
        fields = {"cells": lambda: self.x * sizes, "shares": shares}
        return super().space_fields(**fields | changes)

    def likelihood(self, counts: Array, pseudo: Array | float = 0.0) -> Parts:
        """Imaginary cases are in the true classes."""
        return [(self.predictor, -counts), (functions.log(self.x), 0 * counts - pseudo)]

    def predicted(self, x: Array, log_prob: Array) -> tuple[Array, Array]:
        return x, self.data.class_totals


@dataclass
class _TwoSteps(Multinomial):
    """Null distributions need only the second step; errors allow for the first."""

    count_root: Array

    def covariance_root(self, root: Array, scores: Callable[[], Matrix]) -> Array:
        return root @ (np.nan_to_num(scores() @ root).T @ self.count_root)

    def resample(
        self, source: Estimates, rng: np.random.Generator, size: int
    ) -> Sample:
        noise = rng.standard_normal((size, self.count_root.shape[1]))
        noise = noise @ self.count_root.T
        return Sample(self.codes, np.maximum(self.expected(source) + noise, 0))

    def require_likelihood(self, what: str, cure: str) -> None:
        raise InferenceError(
            f"{what} would ignore the uncertainty of the classes in a three-step "
            "analysis."
        )


class DistalFamily(ProbabilityFamily, reads=DistalSpecification):
    specification: DistalSpecification
    data_class = DistalData
    methods = ()

    @cached_property
    def as_reported(self) -> ProbabilityScale:
        return _TrueClasses(self.data)

    @cached_property
    def parameterization(self) -> ProbabilityScale:
        return self.as_reported

    @cached_property
    def independent_sampling(self) -> Sampling:
        outcomes = self.data.outcomes
        root = self.specification.count_root
        strata = outcomes.codes, outcomes.strata, outcomes.totals
        return _TwoSteps(*strata, lambda source: source.log_prob, root)

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        return CellFamily.maximise(self, counts, fitting)


def assigned_classes(
    model: LatentParameterization, x: Array, patterns: Patterns
) -> Array:
    """Without the covariates, which may bear on the outcome in their own right.

    So the items on which they act directly are left out too.
    """
    log_theta = model.mixture(x).log_theta[0].copy()
    for tilt in patterns.tilts:
        log_theta[:, tilt.levels] = 0
    log_joint = patterns.answers @ log_theta.T + np.log(model.class_sizes(x)[0])
    return log_joint.argmax(axis=1)


def check_distinct(mixing: Array, name: str) -> None:
    if (
        not np.isfinite(mixing).all()
        or np.linalg.svd(mixing, compute_uv=False)[-1] < 1e-4
    ):
        raise InferenceError(
            f"Among the cases with {name!r}, some class is no one's most probable one, "
            "or two coincide, so their outcomes cannot be told apart. Use fewer "
            "classes, or fewer direct effects."
        )


def first_step_slopes(
    fit: Fit, function: Callable[[Array], Array], entries: int
) -> Array:
    """Of a function of x, along each direction of the fit's whitened scores."""
    root = fit.covariances.given_active.inverse_root.T * _STEP
    x = fit.estimates.x[0]
    parts = [
        function(x + root[part]) - function(x - root[part])
        for part in slices(len(root), entries)
    ]
    return np.vstack(parts) / (2 * _STEP)


def distal_specification(
    fit: Fit, model: LatentParameterization, joint: Table, constraint: Constraint
) -> DistalSpecification:
    """``joint`` has the row of the fit's table, or -1, and then the outcome."""
    classes = model.classes
    name = joint.variables[1]
    used = joint.codes[:, 0] >= 0
    pattern, outcome = joint.codes[used].T
    size = joint.shape[1]
    counts = joint.counts[used] * fit.table.counts.sum() / joint.counts[used].sum()
    patterns = model.data.patterns_of(fit.table.codes)
    assigned = assigned_classes(model, fit.estimates.x, patterns)[pattern]
    member = np.eye(classes)[assigned] * (outcome >= 0)[:, None]
    totals = counts @ member
    averaging = (member * counts[:, None] / np.maximum(totals, TINY)).T

    def mixing_at(x: Array) -> Array:
        shares = patterns.posterior(model.mixture(x))[0]
        return averaging @ shares[:, :, pattern].transpose(0, 2, 1)

    mixing = mixing_at(fit.estimates.x)[0]
    check_distinct(mixing, name)
    cells = member[:, :, None] * np.eye(size)[outcome][:, None]
    cells = cells.reshape(len(counts), -1)
    observed = (counts @ cells).reshape(classes, size)

    # Each case's effect on the mixing: through the mean, and through the first step.
    slopes = first_step_slopes(fit, mixing_at, 8 * len(counts) * classes)
    scores = fit.covariances.whitened_scores(given_active=True)[pattern]
    effects = np.tensordot(scores - counts @ scores / counts.sum(), slopes, 1)
    posterior = patterns.posterior(model.mixture(fit.estimates.x))[0][0].T[pattern]
    effects += (member / totals)[:, :, None] * (posterior[:, None] - mixing)
    # A change in the mixing acts as the opposite change in the counts would.
    rates = np.linalg.solve(mixing, observed / totals[:, None]).clip(0, 1)
    shifts = totals[:, None] * (effects @ (rates / rates.sum(axis=1, keepdims=True)))
    effective = cells - shifts.reshape(cells.shape)

    shares = (observed / totals[:, None]).ravel()
    within = effective - np.repeat(member, size, axis=1) * shares
    values, vectors = np.linalg.eigh((within.T * counts) @ within)
    units = joint.survey
    kept = np.ones(observed.size, dtype=bool)
    if units is not None:
        units = units.keeping(used)
        kept = observed.ravel() > 0
        units = replace(
            units,
            totals=dense(units.totals @ effective),
            weights=units.weights @ cells,
            cases=units.cases @ cells,
            clusters=units.clusters
            and units.clusters._replace(totals=dense(units.clusters.totals @ cells)),
        ).keeping(kept)
    table = replace(
        joint,
        levels={CLASS: pd.RangeIndex(1, classes + 1), name: joint.levels[name]},
        codes=grid([classes, size])[kept],
        counts=observed.ravel()[kept] if units is None else units.weights * units.scale,
        survey=units,
        cases=None,
        n_dropped=float((joint.unweighted * (joint.codes < 0).any(axis=1)).sum()),
    )
    parts = table, constraint, np.zeros((0, 2), dtype=int), (CLASS,)
    root = vectors * np.sqrt(values.clip(0))
    return DistalSpecification(*parts, mixing=mixing, count_root=root)
