"""The manual's recipe for a new model, followed for a toy with no table of cells."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, stats

import ordcat as oc
from ordcat.constraints.algebra import joined
from ordcat.likelihood.data import ModelData
from ordcat.likelihood.family import Family
from ordcat.likelihood.parameterization import Parameterization
from ordcat.likelihood.specification import Specification
from ordcat.models.base import Model
from ordcat.models.posterior import PosteriorResults
from ordcat.models.results import Results
from ordcat.solvers import functions
from ordcat.tables.read import read_table
from ordcat.tables.sampling import Sampling
from ordcat.tables.table import Sample
from tests.helpers import close, within_monte_carlo


@dataclass(frozen=True, eq=False)
class LifetimeSpecification(Specification):
    groups: np.ndarray
    times: np.ndarray


class LifetimeData(ModelData):
    """Exponential lifetimes in groups; a unit is a case, and its datum a time."""

    model_name = "LifetimeModel"
    title = "exponential lifetimes"

    def __init__(self, specification):
        super().__init__(specification)
        self.groups = specification.groups
        self.counts = specification.times[None]
        self.names = [f"log_rate_{k}" for k in np.unique(self.groups)]

    @property
    def sample(self):
        return Sample(self.groups[:, None], self.counts)


class LogRates(Parameterization):
    convex = True

    def likelihood(self, counts, pseudo=0.0):
        log_rates = self.x[self.data.groups]
        return [(log_rates, -np.ones(counts.shape)), (functions.exp(log_rates), counts)]


@dataclass
class Lifetimes(Sampling):
    groups: np.ndarray

    def draw(self, source, rng, size):
        means = np.exp(-source.x[:, self.groups])
        return Sample(
            self.groups[:, None], rng.exponential(means, (size, len(self.groups)))
        )


class LifetimeFamily(Family, reads=LifetimeSpecification):
    data_class = LifetimeData

    @cached_property
    def parameterization(self):
        return LogRates(self.data, len(self.data.names))

    @cached_property
    def independent_sampling(self):
        return Lifetimes(self.data.groups)


class LifetimeModel(Model):
    _results_class = Results
    _posterior_class = PosteriorResults

    def __init__(self, groups, times, constraints=None):
        cases = read_table(pd.Series(groups).value_counts().sort_index(), None)
        self._specify(LifetimeSpecification(cases, joined(constraints), groups, times))


GROUPS = np.repeat([0, 1, 2], 60)
TIMES = np.random.default_rng(3).exponential(np.array([1.0, 0.7, 0.9])[GROUPS])
MEANS = TIMES.reshape(3, -1).mean(axis=1)
RISING = "log_rate_0 <= log_rate_1 <= log_rate_2"


def test_it_gets_constraints():
    res = LifetimeModel(GROUPS, TIMES, RISING).fit()
    pooled = optimize.isotonic_regression(MEANS, increasing=False).x
    close(res.params, -np.log(pooled), 1e-8)
    close(res.llf, stats.expon.logpdf(TIMES, scale=pooled[GROUPS]).sum(), 1e-8)
    assert res.n_active == 1
    assert "Active constraints: 1 of 2" in res.summary().as_text()


def test_it_gets_intervals():
    res = LifetimeModel(GROUPS, TIMES).fit()
    close(res.conf_int()[1], -np.log(MEANS) + stats.norm.ppf(0.975) / 60**0.5, 1e-8)
    ratio = res.estimate(oc.coef("log_rate_1") - oc.coef("log_rate_0"))
    close(ratio["std_err"], (2 / 60) ** 0.5, 1e-8)


def test_it_gets_both_tests_of_order():
    res = LifetimeModel(GROUPS, TIMES, RISING).fit()
    test = res.order_test()
    tails = stats.chi2.sf(test.trend.statistic, [1, 2])
    low, middle, high = 1 / MEANS  # the variances, by the observed information
    correlation = -middle / np.sqrt((low + middle) * (middle + high))
    both_free = 1 / 4 + np.arcsin(correlation) / (2 * np.pi)
    close(test.trend.pvalue, tails @ [1 / 2, both_free], 1e-8)
    close(test.violation.pvalue, stats.chi2.sf(test.violation.statistic, 1), 1e-8)
    simulated = res.lr_test("equality", "bootstrap", rng=1)
    within_monte_carlo(simulated, test.trend.pvalue, np.inf)


def test_it_gets_a_bootstrap_and_draws():
    model = LifetimeModel(GROUPS, TIMES)
    close(model.fit().bootstrap(2000, rng=1).bse, np.full(3, 60**-0.5), 0.01)
    draws = model.fit_eap(oc.priors.Normal(100), draws=200, rng=1)
    close(draws.bse, np.full(3, 60**-0.5), 0.01)
