"""The posterior of a latent class model."""

from __future__ import annotations

import itertools

import numpy as np
from numpy.random import Generator

from ordcat._common import Array, Limit
from ordcat.bayes.mass import Order
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.latent import gibbs
from ordcat.families.latent.family import LatentFamily
from ordcat.likelihood.posterior import Posterior
from ordcat.priors import Prior
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.problem import Estimates


class LatentPosterior(Posterior):
    family: LatentFamily
    particles = 2_000

    @property
    def samplers(self) -> tuple[str, ...]:
        return ("hmc",) if self.family.data.association else ("gibbs", "hmc")

    def _check_plain(self) -> None:
        if self.family.plain is not None:
            raise InferenceError(
                "The sampler draws the items' probabilities for all cases alike, and "
                "lets the classes change their numbers, so it can take neither direct= "
                "nor an order on shares by a covariate. Use fit_map(), with "
                "bootstrap()."
            )

    def draw(
        self, prior: Prior, method: str, draws: int, chains: int, rng: Generator
    ) -> Array:
        self._check_plain()
        return gibbs.draw(self.family, prior, method, draws, chains, rng)

    def mean_of(self, x: Array) -> Estimates:
        """With the mean of the items' probabilities."""
        parameterization = self.family.parameterization
        drawn = parameterization.mixture(x)
        log_theta = np.log(np.exp(drawn.log_theta).mean(axis=0, keepdims=True))
        gamma = drawn.gamma.mean(axis=0, keepdims=True)
        x = parameterization.x_of(Mixture(log_theta, gamma))
        return parameterization.evaluated(x, self.family.data.counts)

    def encompassing(self, prior: Prior, with_data: bool) -> tuple[Target, Order]:
        """Classes have no labels, so the order holds if some numbering meets it."""
        self._check_plain()
        family = self.family
        penalty = family.penalty(prior, sampling=True)
        parameterization = gibbs.for_sampling(family, penalty)
        equality = parameterization.rows.equality
        if not len(equality) or equality.any() or family.data.association:
            raise InferenceError(
                "A Bayes factor for latent classes weighs inequalities alone, without "
                "equalities or association=. Use constraints such as "
                "oc.stochastic_order(items, by='class'), or order_test()."
            )
        if penalty.log_density is not None or not penalty.counts.all():
            raise InferenceError(
                f"{prior!r} is not a proper prior that treats all classes alike. Use "
                "Dirichlet(1)."
            )
        Limit(5).check(
            family.data.n_classes, "Classes for a Bayes factor", "Use order_test()."
        )
        # Renumbering is linear in the logits, and in the probabilities.
        units = parameterization.mixture(np.eye(parameterization.n))
        renumberings = [
            parameterization.x_of(
                units.permuted(np.tile(each, (parameterization.n, 1)))
            )
            for each in itertools.permutations(range(family.data.n_classes))
        ]
        target = gibbs.joint_target(family, parameterization, penalty, with_data)
        free, rows = target.without_order()
        order = Order(rows, np.array(renumberings).round(12))
        if (order.depths(target.centre[None]) < 0).sum() > 1:
            raise InferenceError(
                "These inequalities hold under several numberings of the classes. "
                "For a Bayes factor, order all the classes."
            )
        return free, order
