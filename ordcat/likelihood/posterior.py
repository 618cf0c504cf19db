"""A model's posterior distribution, for samplers and Bayes factors."""

from __future__ import annotations

from numpy.random import Generator

from ordcat._common import Array
from ordcat.bayes import hamiltonian, metropolis
from ordcat.bayes.mass import Order
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.likelihood.family import Family
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.specification import Estimator
from ordcat.priors import Dirichlet, Prior
from ordcat.solvers.problem import Estimates, WeightedSum


class Posterior:
    """As it stands, for any likelihood: by the samplers that need only a density."""

    particles = 10_000  # for a Bayes factor

    def __init__(self, family: Family) -> None:
        self.family = family

    @property
    def samplers(self) -> tuple[str, ...]:
        """The default comes first."""
        return "hmc", "metropolis"

    @property
    def encompassing_prior(self) -> Prior:
        """The default for a Bayes factor."""
        return Dirichlet(1)

    def target(self, prior: Prior, with_data: bool) -> Target:
        """The posterior, or without the data the prior."""
        family = self.family
        parameterization = family.parameterization
        parts = parameterization.likelihood(family.data.counts) if with_data else []
        parts += parameterization.prior_parts(family.penalty(prior, sampling=True))
        return Target(
            WeightedSum(parts),
            parameterization.constraints,
            parameterization.equality,
            Fit.of(family, Estimator(prior=prior)).estimates.x[0],
            parameterization.n_positive,
            parameterization.params,
            len(parameterization.rows),
        )

    def mean_of(self, x: Array) -> Estimates:
        """The mean of some draws (draws, n)."""
        family = self.family
        return family.parameterization.evaluated(
            x.mean(axis=0)[None], family.data.counts
        )

    def draw(
        self, prior: Prior, method: str, draws: int, chains: int, rng: Generator
    ) -> Array:
        """Of the parameters, as (draws, chains, parameters)."""
        target = self.target(prior, with_data=True)
        sampler = hamiltonian if method == "hmc" else metropolis
        x = sampler.sample(target, draws, chains, rng)
        params = target.to_params(x.reshape(draws * chains, -1))
        return params.reshape(draws, chains, -1)

    def encompassing(self, prior: Prior, with_data: bool) -> tuple[Target, Order]:
        """The distribution without the inequalities, and those."""
        if self.family.parameterization.rows.equality.all():
            raise InferenceError(
                "A Bayes factor weighs inequalities, and this model has none. Add "
                "constraints=, such as oc.log_odds_ratios() >= 0."
            )
        target, rows = self.target(prior, with_data).without_order()
        return target, Order.plain(rows)
