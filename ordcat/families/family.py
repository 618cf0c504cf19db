"""The mathematics of a model, for one specification."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.random import Generator

from ordcat._common import Array, Limit, cached_property, listing, warn
from ordcat.bayes.mass import Order
from ordcat.bayes.penalty import Penalty, PriorTerms
from ordcat.bayes.target import Target
from ordcat.constraints.algebra import Constraint, joined, unpacked, with_peaks
from ordcat.constraints.doubts import constraint_doubts
from ordcat.constraints.vocabulary import coef
from ordcat.constraints.words import Hypothesis, in_words
from ordcat.exceptions import (
    DataWarning,
    InferenceError,
    MeaningWarning,
    SpecificationError,
)
from ordcat.families.fit import Fit
from ordcat.families.parameterization import Parameterization
from ordcat.families.specification import Estimator, Fitting, Specification
from ordcat.priors import Dirichlet, Prior
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.problem import ONLY, Estimates, WeightedSum
from ordcat.tables.sampling import Sampling
from ordcat.tables.survey.sampling import SurveySampling
from ordcat.tables.table import Sample, Table


class Family(ABC):
    """Turns a specification into a likelihood, and samples into estimates."""

    model_name: ClassVar[str]  # the public class, for messages
    title: str
    methods: tuple[str, ...] = ()  # the published algorithms
    samplers: tuple[str, ...] = ("hmc", "metropolis")
    formula, endog_name = "", "count"
    particles = 10_000  # for a Bayes factor

    fixed: tuple[str, ...]  # the variables whose joint margin is fixed by design
    counts: Array  # (1, outcomes): the data, as the likelihood takes them
    names: list[str]  # of the parameters
    numeric: Sequence[str] = ()  # the variables that enter as numbers

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.table, self.constraint = specification.table, specification.constraint
        self._penalties: dict[tuple[Prior, bool, bool], Penalty] = {}

    def __reduce__(self) -> tuple[type[Self], tuple[Specification]]:
        return type(self), (self.specification,)

    @cached_property
    @abstractmethod
    def parameterization(self) -> Parameterization:
        """The one in whose working vector x fits are kept."""

    @cached_property
    def as_reported(self) -> Parameterization:
        """The parameterization whose x is the reported parameters."""
        return self.parameterization

    @cached_property
    @abstractmethod
    def independent_sampling(self) -> Sampling:
        """As the likelihood has it."""

    @cached_property
    def sampling(self) -> Sampling:
        if (units := self.table.survey) is None:
            return self.independent_sampling
        groups = self.table.groups(self.fixed)
        return SurveySampling(
            units, self.table.sample, self.independent_sampling, groups
        )

    @abstractmethod
    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        """Fit each member of a stack; ``warm`` is the fit to the user's data."""

    @abstractmethod
    def fit_at(self, estimator: Estimator, estimates: Estimates) -> Fit: ...

    @abstractmethod
    def mean_of(self, x: Array) -> Estimates:
        """The mean of some draws (draws, n), with their mean probabilities."""

    @abstractmethod
    def default_prior(self, sampling: bool) -> Prior: ...

    @property
    def encompassing_prior(self) -> Prior:
        """The default for a Bayes factor."""
        return Dirichlet(1)

    def check_prior(self, prior: Prior, sampling: bool) -> None:
        """Object to a prior that weighs far more than the user will expect."""
        return

    @abstractmethod
    def prior_terms(self, exact: bool) -> PriorTerms: ...

    @abstractmethod
    def draw(
        self, prior: Prior, method: str, draws: int, chains: int, rng: Generator
    ) -> Array:
        """Posterior draws of the parameters, as (draws, chains, parameters)."""

    @abstractmethod
    def encompassing(self, prior: Prior, with_data: bool) -> tuple[Target, Order]:
        """The distribution without the inequalities, and those."""

    @cached_property
    def rivals(self) -> list[Self]:
        """The model at each choice of its unknown peaks; empty if it has none."""
        sizes = [len(labels) for _, labels, _ in self.parameterization.rows.peaks]
        cure = "Give some with peak=."
        Limit(500).check(math.prod(sizes), "Choices of the unknown peaks", cure)
        choices = itertools.product(*map(range, sizes)) if sizes else ()
        return [
            self.changed(constraint=with_peaks(self.constraint, c)) for c in choices
        ]

    def best_of_rivals(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> tuple[Estimates, Array]:
        """Each member's best fit over the peaks, and which rival gave it."""
        found = [rival.estimate(sample, estimator, warm) for rival in self.rivals]
        heights = [each.llf + self._log_prior(each.x, estimator) for each in found]
        # Among peaks that fit alike, the first.
        best = np.argmax(np.array(heights) > np.nanmax(heights, axis=0) - 1e-7, axis=0)
        chosen = replace(found[0], multipliers=found[best[0]].multipliers)
        for number, each in enumerate(found):
            won = best == number
            chosen.put(won, replace(each, multipliers=chosen.multipliers).take(won))
        return chosen, best

    def _log_prior(self, x: Array, estimator: Estimator) -> Array | float:
        if estimator.prior is None:
            return 0.0
        penalty = self.penalty_for(estimator)
        energy = WeightedSum(self.parameterization.energy(0 * self.counts, penalty))
        return -energy.value(Point(x), np.zeros(len(x), dtype=int))

    def fit(self, estimator: Estimator) -> Fit:
        if self.rivals:
            estimates, best = self.best_of_rivals(self.table.sample, estimator, None)
            return self.rivals[best[0]].fit_at(estimator, estimates)
        return self.fit_at(estimator, self.estimate(self.table.sample, estimator, None))

    def better_from(self, params: Array, fit: Fit) -> Fit:
        """The maximum reached from some parameters (1, n), if it beats a fit."""
        start = self.parameterization.working(params)[None]
        found = self.parameterization.solve(
            self.counts, start, self.fitting(fit.estimator)
        )
        estimates = fit.at(found.x).certified_by(found)
        is_better = (
            found.converged[0] and estimates.llf[0] > fit.estimates.llf[0] + 1e-6
        )
        return self.fit_at(fit.estimator, estimates) if is_better else fit

    def refuse_unknown_peak(self, what: str) -> None:
        if self.parameterization.rows.peaks:
            raise InferenceError(
                f"{what} need a known peak: the umbrellas at all peaks together are no "
                "convex set. Give peak=, or use fit() or fit_map() with bootstraps."
            )

    def listed(self, chosen: Array) -> str:
        """The names of some parameters, by a mask or by their positions."""
        return listing(np.array(self.names, dtype=object)[chosen])

    def changed(self, **changes: Any) -> Self:
        return type(self)(replace(self.specification, **changes))

    def check(self) -> None:
        """Object to what is wrong with a specification that the user just made."""
        rows = self.parameterization.rows
        self.table.require_order(self.ordered)
        self.check_constraints()
        if self.table.survey:  # it may have no degrees of freedom
            _ = self.sampling
        for doubt in constraint_doubts(self.constraint, self.parameterization.space):
            warn(doubt, MeaningWarning)
        if rows.undefined:
            warn(
                "These constraints rest on cells that cannot occur, and were left out: "
                f"{listing(map(repr, rows.undefined), 4)}. Restrict the others with "
                ".sel() to avoid this.",
                DataWarning,
            )

    def variant(self, name: str, only: Constraint | None = None) -> Self:
        parts = (self.constraint,) if only is None else (self.constraint, only)
        family = self.changed(constraint=Constraint(name, parts))
        family.check_constraints()
        return family

    def holding(self, places: Iterable[int], values: Iterable[float]) -> Self:
        """With some parameters fixed, in place of the constraints."""
        pairs = zip(places, values, strict=True)
        held = [coef(self.names[k]) == value for k, value in pairs]
        return self.changed(constraint=joined(held))

    def check_constraints(self) -> None:
        self.parameterization.check_consistent()

    def lifted(self, table: Table) -> Self:
        """This model on a table with more covariates, where that is the same model."""
        return self

    @property
    def ordered(self) -> frozenset[str]:
        """The variables whose order of levels matters."""
        return self.parameterization.rows.ordered

    @cached_property
    def hypothesis(self) -> Hypothesis:
        return in_words(self.constraint, self.parameterization.space)

    @property
    def description(self) -> str:
        name = f"{self.title} {self.formula}".strip()
        if len(self.parameterization.rows):
            return f"{name}, where {self.hypothesis.claim}"
        if unpacked(self.constraint)[0] == "unconstrained":
            return f"{name}, unconstrained"
        return name

    def penalty(
        self, prior: Prior, sampling: bool = False, exact: bool = False
    ) -> Penalty:
        """What a prior adds to the likelihood; ``exact`` asks for its true Hessian."""
        if not isinstance(prior, Prior):
            raise SpecificationError(
                "prior must be one of oc.priors, as in oc.priors.Jeffreys(), not "
                f"{prior!r}."
            )
        if (key := (prior, sampling, exact)) not in self._penalties:
            self._penalties[key] = prior._penalty(self.prior_terms(exact), sampling)
        return self._penalties[key]

    def penalty_for(self, estimator: Estimator, exact: bool = False) -> Penalty:
        prior = estimator.prior
        return Penalty() if prior is None else self.penalty(prior, exact=exact)

    def fitting(self, estimator: Estimator, warm: Estimates | None = None) -> Fitting:
        penalty = self.penalty_for(estimator)
        return Fitting(**vars(estimator), penalty=penalty, warm=warm)

    @cached_property
    def _reported_energy(self) -> WeightedSum:
        return WeightedSum(self.as_reported.likelihood(self.counts))

    def loglike(self, at: Point) -> float:
        """At reported parameters, as are the next two."""
        return -float(self._reported_energy.value(at, ONLY)[0])

    def score(self, at: Point) -> Array:
        return -self._reported_energy.gradient(at, ONLY)[0]

    def hessian(self, at: Point) -> Array:
        terms = self._reported_energy.curvature(at, ONLY)
        return -assemble(terms, 1, len(self.names))[0]


def unique_names(names: Iterable[str]) -> list[str]:
    """Parameter names; labels with commas or brackets could make two alike."""
    found, repeats = list(names), dict[str, int]()
    for place, name in enumerate(found if len(set(found)) < len(found) else ()):
        k = repeats[name] = repeats.get(name, -1) + 1
        found[place] = f"{name}.{k}" if k else name
    return found
