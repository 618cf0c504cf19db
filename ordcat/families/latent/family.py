"""Latent class models, ordered or not."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy import linalg

from ordcat._common import Array, cached_property
from ordcat.bayes.mass import Order
from ordcat.bayes.target import Target
from ordcat.constraints.algebra import Constraint, joined
from ordcat.exceptions import LimitError
from ordcat.families.cells.outcomes import Outcomes
from ordcat.families.family import Family, unique_names
from ordcat.families.latent import estimation, evidence, gibbs
from ordcat.families.latent.fit import LatentFit
from ordcat.families.latent.items import Items
from ordcat.families.latent.mstep import monotone_paths
from ordcat.families.latent.parameterization import (
    ItemLogits,
    ItemProbabilities,
    LatentParameterization,
)
from ordcat.families.latent.priors import LatentPriorTerms
from ordcat.families.latent.sampling import CaseByCase
from ordcat.families.latent.score_estimation import maximise_scores
from ordcat.families.latent.scores import ItemScores, ties_of
from ordcat.families.latent.space import CLASS
from ordcat.families.specification import Estimator, Specification
from ordcat.priors import Dirichlet, MarginPreserving, Prior
from ordcat.solvers.matrices import column_lengths
from ordcat.solvers.mixture.likelihood import Mixture, Patterns
from ordcat.solvers.problem import Estimates
from ordcat.tables.covariates import Covariates
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample, Table, grid

_SMALL_TABLE = 1024


@dataclass(frozen=True, eq=False)
class LatentSpecification(Specification):
    items: list[str]
    n_classes: int
    coding: str
    covariates: Covariates
    association: str | None = None

    def family(self) -> LatentFamily:
        return LatentFamily(self)


class LatentFamily(Family):
    specification: LatentSpecification
    model_name = "LatentClassModel"
    particles = 2_000
    methods: tuple[str, ...] = ("em",)

    samplers: tuple[str, ...] = ("gibbs", "hmc")

    def __init__(self, specification: LatentSpecification) -> None:
        super().__init__(specification)
        table = self.table
        items = specification.items
        n_classes = specification.n_classes
        covariates = specification.covariates
        self.n_classes, self.covariates = n_classes, covariates
        self.fixed, self.numeric = tuple(covariates.names), covariates.design.numeric
        self.formula = f"class ~ {covariates.design.terms}" if self.fixed else ""
        self.items = Items(table, items, covariates)
        filled = slice(None) if table.counts.all() else table.counts > 0
        self.codes, self.counts = table.codes[filled], table.counts[None, filled]
        self.patterns = self.items.patterns(self.codes)
        groups = len(covariates.patterns)
        self.group_totals = np.bincount(self.patterns.groups, self.counts[0], groups)
        self.n_cells = groups * math.prod(self.items.sizes.tolist())
        classes = ["", *(f" [{CLASS}={k}]" for k in range(2, n_classes + 1))]
        self.association = specification.association
        self.title = f"latent class model, {n_classes} class{'es' * (n_classes > 1)}"
        names = [
            f"{name}[{label}]{suffix}"
            for name, seen in zip(items, self.items.seen, strict=True)
            for suffix in classes
            for label in table.levels[name][seen[1:]]
        ]
        if self.association:
            names, self.samplers, self.methods = ties_of(self)[1], ("hmc",), ()
            self.title += f", {self.association} association"
        names += [
            c + suffix for suffix in classes[1:] for c in covariates.design.columns
        ]
        self.names = unique_names(names)

    @property
    def cells(self) -> Array:
        answers, patterns = grid(self.items.sizes.tolist()), self.covariates.patterns
        cells = np.repeat(patterns, len(answers), axis=0)
        codes = self.items.codes[answers + self.items.starts]
        cells[:, self.items.axes] = np.tile(codes, (len(patterns), 1))
        return cells

    @cached_property
    def outcomes(self) -> Outcomes | None:
        """The full table, if it is small."""
        if self.n_cells <= _SMALL_TABLE:
            with contextlib.suppress(LimitError):
                return Outcomes(self.table, self.cells, self.fixed)
        return None

    @cached_property
    def whitening(self) -> Array:
        """Makes the columns of the covariates orthogonal, but for aliased ones."""
        design = self.patterns.design
        lengths = column_lengths(design)
        triangle = linalg.qr(design / lengths, mode="r")[0][: len(lengths)]
        if len(triangle) < len(lengths) or abs(np.diag(triangle)).min() < 1e-11:
            triangle = np.eye(len(lengths))
        triangle = triangle * np.sign(np.diag(triangle))[:, None]
        return np.linalg.inv(triangle * lengths) * len(design) ** 0.5

    @cached_property
    def paths(self) -> list[Array] | None:
        return monotone_paths(self.for_solving)

    @property
    def ordered(self) -> frozenset[str]:
        spaced = self.items.names if self.association in ("U", "R") else ()
        return super().ordered.union(spaced, self.covariates.design.ordinal_variables)

    @cached_property
    def parameterization(self) -> LatentParameterization:
        return (ItemScores if self.association else ItemLogits)(self)

    @cached_property
    def as_reported(self) -> LatentParameterization:
        return (ItemScores if self.association else ItemLogits)(self, scaled=False)

    @cached_property
    def without_form(self) -> LatentFamily:
        """Free classes, whose fits are the starts under ``association``."""
        return self.changed(association=None, constraint=joined(None))

    def variant(self, name: str, only: Constraint | None = None) -> Self:
        if name != "equality" or self.association != "RC":
            return super().variant(name, only)
        # Scores from 0 to 1 cannot all be equal; the levels are alike without a tie.
        rows = self.parameterization.bound(self.constraint if only is None else only)
        touched = abs(rows.function.slope.array[~rows.equality]).sum(axis=0)
        if not any(touched[tie.inner].any() for tie in ties_of(self)[0]):
            return super().variant(name, only)
        values: dict[int, float] = {}
        for tie in ties_of(self)[0]:
            if touched[tie.inner].any() or touched[tie.slopes].any():
                values |= dict.fromkeys(tie.slopes, 0.0)
                values |= zip(tie.inner, tie.steps[1:-1] / tie.steps[-1], strict=True)
        return self.holding(values, values.values())

    @cached_property
    def for_solving(self) -> LatentParameterization:
        """The probabilities, unless the constraints are simpler in the logits."""
        if self.association:
            return self.parameterization
        logits, plain = self.parameterization, ItemProbabilities(self)
        if len(plain.rows) != len(logits.rows):
            return logits
        return min(plain, logits, key=lambda p: p.rows.function.curved_rows().sum())

    def check_constraints(self) -> None:
        self.for_solving.check_consistent()

    def lifted(self, table: Table) -> Self:
        if (covariates := self.covariates.lifted(self.table, table)) is None:
            return self
        return self.changed(table=table, covariates=covariates)

    def default_prior(self, sampling: bool) -> Prior:
        return Dirichlet(1) if sampling else MarginPreserving()

    def prior_terms(self, exact: bool) -> LatentPriorTerms:
        return LatentPriorTerms(self, exact)

    def evaluated(self, x: Array, patterns: Patterns, counts: Array) -> Estimates:
        llf = (patterns.posterior(self.parameterization.mixture(x))[1] * counts).sum(1)
        return Estimates.at(x, x[:, :0].copy(), llf, len(self.parameterization.rows))

    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        filled = sample.counts > 0
        union = filled.any(axis=0).sum()
        if len(filled) > 1 and union > max(_SMALL_TABLE, filled.sum() / 2):
            # They share few patterns, so each is fitted on its own.
            alone = (Sample(sample.codes, row[None]) for row in sample.counts)
            return Estimates.join([self.estimate(s, estimator, warm) for s in alone])
        if sample.codes is self.table.codes and warm is None:
            patterns, counts = self.patterns, self.counts
        else:
            used = filled.any(axis=0)
            patterns = self.items.patterns(sample.codes[used])
            counts = sample.counts[:, used]
        with np.errstate(all="ignore"):  # a start that breaks down is outranked
            maximise = maximise_scores if self.association else estimation.maximise
            return maximise(self, patterns, counts, self.fitting(estimator, warm))

    def draw(
        self, prior: Prior, method: str, draws: int, chains: int, rng: Generator
    ) -> Array:
        return gibbs.draw(self, prior, method, draws, chains, rng)

    def fit_at(self, estimator: Estimator, estimates: Estimates) -> LatentFit:
        return LatentFit(self, estimator, estimates)

    def log_prob(self, x: Array, codes: Array) -> Array:
        """Of some patterns of answers, (batch, patterns)."""
        return self.items.patterns(codes).posterior(self.parameterization.mixture(x))[1]

    @cached_property
    def independent_sampling(self) -> Sampling:
        if (outcomes := self.outcomes) is None:
            return CaseByCase(self)
        return outcomes.sampling(lambda source: self.log_prob(source.x, outcomes.cells))

    def mean_of(self, x: Array) -> Estimates:
        drawn = self.parameterization.mixture(x)
        log_theta = np.log(np.exp(drawn.log_theta).mean(axis=0, keepdims=True))
        gamma = drawn.gamma.mean(axis=0, keepdims=True)
        x = self.parameterization.x_of(Mixture(log_theta, gamma))
        return self.evaluated(x, self.patterns, self.counts)

    def encompassing(self, prior: Prior, with_data: bool) -> tuple[Target, Order]:
        return evidence.encompassing(self, prior, with_data)

    def membership(self, x: Array, patterns: Patterns) -> Array:
        """The posterior of the classes (patterns, classes), averaged over rows of x."""
        mixtures = (self.parameterization.mixture(each[None]) for each in x)
        total = sum(patterns.posterior(each)[0][0].T for each in mixtures)
        return np.asarray(total) / len(x)
