"""The mathematics of a model, for one specification."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np

from ordcat._common import BATCH_ENTRIES, Array, Limit, cached_property, listing, warn
from ordcat._tolerances import LEAST_POSITIVE, SOLVER_ERROR
from ordcat.bayes.penalty import Penalty, PriorTerms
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
from ordcat.likelihood.data import ModelData
from ordcat.likelihood.parameterization import Parameterization
from ordcat.likelihood.parts import FitParts
from ordcat.likelihood.specification import Estimator, Fitting, Specification
from ordcat.priors import Prior
from ordcat.solvers.functions import Point
from ordcat.solvers.problem import Estimates, WeightedSum
from ordcat.tables.sampling import Sampling
from ordcat.tables.survey.sampling import SurveySampling
from ordcat.tables.table import Sample, Table

_ENTRIES_A_UNIT = 5e4  # what a step of the general solver gets through in a millisecond
WIDE_SEARCH = 200  # starts
_FAMILIES: dict[type[Specification], type[Family]] = {}


class Family(ABC):
    """How a model is estimated: it turns samples into estimates.

    A subclass names the specification that it reads, as in
    ``class LogitFamily(CellFamily, reads=LogitSpecification)``.
    """

    data_class: ClassVar[type[ModelData]]
    parts: ClassVar[FitParts] = FitParts()
    methods: tuple[str, ...] = ()  # the published algorithms
    is_mixture = False

    def __init_subclass__(cls, reads: type[Specification] | None = None) -> None:
        if reads is not None:
            _FAMILIES[reads] = cls

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        self.data = self.data_class(specification)
        self.table = specification.table
        self.constraint = specification.constraint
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
        groups = self.table.groups(self.data.fixed)
        return SurveySampling(
            units, self.table.sample, self.independent_sampling, groups
        )

    def estimate(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        """Fit each member of a stack; ``warm`` is the fit to the user's data.

        As it stands, by the general solver from one start.
        """
        parameterization = self.parameterization
        counts = sample.counts
        start = np.zeros(parameterization.n) if warm is None else warm.x[0]
        starts = np.broadcast_to(start, (len(counts), 1, parameterization.n))
        found = parameterization.solve(counts, starts, self.fitting(estimator, warm))
        return parameterization.evaluated(found.x, counts).certified_by(found)

    def best_estimates(
        self, sample: Sample, estimator: Estimator, warm: Estimates | None
    ) -> Estimates:
        """As :meth:`estimate`, and over all choices of any unknown peaks."""
        if self.rivals:
            return self.best_of_rivals(sample, estimator, warm)[0]
        return self.estimate(sample, estimator, warm)

    def refined(
        self, sample: Sample, estimator: Estimator, warm: Estimates
    ) -> Estimates:
        """For the spread of estimates, where the maximum near ``warm`` is the one."""
        return self.best_estimates(sample, estimator, warm)

    def shares_maximum_with(self, other: Family) -> bool:
        """Whether replicates for a test between the two need no search for maxima."""
        return False

    def rough(self, estimator: Estimator) -> Estimator | None:
        """A far shorter search, if the whole one is long; the user's is not changed."""
        return None

    def work(self, estimator: Estimator, estimates: Estimates) -> float:
        """Of one replicate, in units of about a millisecond."""
        parameterization = self.parameterization
        steps = 5 if parameterization.convex else 25 * estimates.n_starts[0]
        if self.penalty_for(estimator).log_density:
            steps *= 3
        return float(steps * parameterization.entries / _ENTRIES_A_UNIT)

    def batch_size(self, estimates: Estimates) -> int:
        """How many replicates of a fit to estimate at once."""
        entries = self.parameterization.entries * int(estimates.n_starts[0])
        return int(np.clip(BATCH_ENTRIES // entries, 10, 1000))

    def further_starts(self, found: Estimates) -> int:
        """How many a wider search of the user's data needs; 0 if this one will do."""
        return min(4 * int(found.n_starts[0]), WIDE_SEARCH) * bool(found.is_doubtful[0])

    def embedding(self, other: Family, estimates: Estimates) -> Estimates | None:
        """The parameters, if any, at which this model gives another's fit."""
        return None

    def default_prior(self, sampling: bool) -> Prior:
        raise SpecificationError(
            f"{self.data.model_name} has no default prior. Give one, such as "
            "oc.priors.Normal(10)."
        )

    def prior_terms(self, exact: bool) -> PriorTerms:
        return PriorTerms(self.data.model_name)

    def check_prior(self, prior: Prior, sampling: bool) -> None:
        """Object to a prior that weighs far more than the user will expect."""
        return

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
        heights = [each.llf + self.log_prior(each.x, estimator) for each in found]
        # Among peaks that fit alike, the first.
        best = np.argmax(
            np.array(heights) > np.nanmax(heights, axis=0) - SOLVER_ERROR, axis=0
        )
        chosen = replace(found[0], multipliers=found[best[0]].multipliers)
        for number, each in enumerate(found):
            won = best == number
            chosen.put(won, replace(each, multipliers=chosen.multipliers).take(won))
        return chosen, best

    def log_prior(self, x: Array, estimator: Estimator) -> Array | float:
        if estimator.prior is None:
            return 0.0
        penalty = self.penalty_for(estimator)
        objective = WeightedSum(
            self.parameterization.minus_log_posterior(0 * self.data.counts, penalty)
        )
        return -objective.value(Point(x), np.zeros(len(x), dtype=int))

    def refuse_unknown_peak(self, what: str) -> None:
        if self.parameterization.rows.peaks:
            raise InferenceError(
                f"{what} need a known peak: the umbrellas at all peaks together are no "
                "convex set. Give peak=, or use fit() or fit_map() with bootstraps."
            )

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
        held = [coef(self.data.names[k]) == value for k, value in pairs]
        return self.changed(constraint=joined(held))

    def check_constraints(self) -> None:
        self.parameterization.check_consistent()

    def lifted(self, table: Table) -> Self:
        """This model on a table with more covariates, where that is the same model."""
        return self

    def at_size(self, cases: float) -> Self:
        """The same design, with so many cases; the fixed groups get whole ones."""
        table = self.table
        groups = table.groups(self.data.fixed)
        totals = np.bincount(groups, table.counts)
        whole = np.diff(np.round(totals.cumsum() * cases / totals.sum()), prepend=0)
        counts = table.counts * (whole / np.maximum(totals, LEAST_POSITIVE))[groups]
        return self.changed(table=replace(table, counts=counts, cases=None))

    def variances_on_boundary(self, null: Family) -> int:
        """How many variances a smaller model holds at zero."""
        return 0

    @property
    def ordered(self) -> frozenset[str]:
        """The variables whose order of levels matters."""
        return self.parameterization.rows.ordered

    @cached_property
    def hypothesis(self) -> Hypothesis:
        return in_words(self.constraint, self.parameterization.space)

    @property
    def description(self) -> str:
        name = f"{self.data.title} {self.data.formula}".strip()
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


def family_for(specification: Specification) -> Family:
    return _FAMILIES[type(specification)](specification)
