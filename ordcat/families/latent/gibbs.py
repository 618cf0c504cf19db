"""Posterior draws for latent classes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat.bayes import hamiltonian
from ordcat.bayes.penalty import Penalty
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.latent import labelling
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.families.parameterization import Parts
from ordcat.families.specification import Estimator
from ordcat.priors import Jeffreys, MarginPreserving, Prior
from ordcat.solvers import functions
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.problem import WeightedSum

if TYPE_CHECKING:
    from ordcat.families.latent.family import LatentFamily

_BURN_IN = 500


def _log_gamma(shape: Array, rng: np.random.Generator) -> Array:
    """The logs of gamma draws, which do not underflow for a small shape."""
    return np.log(rng.gamma(shape + 1)) - rng.standard_exponential(shape.shape) / shape


class _Gibbs:
    """Draw the classes of the cases, and then the parameters given those.

    The second draw is from Dirichlet distributions. Under constraints, covariates or
    a normal prior it is a Hamiltonian step on the same conditional distribution.
    """

    def __init__(
        self,
        parameterization: LatentParameterization,
        penalty: Penalty,
        rng: np.random.Generator,
    ) -> None:
        self.parameterization, self.penalty, self.rng = parameterization, penalty, rng
        self.counts = parameterization.family.counts[0]
        self.cases = np.maximum(np.round(self.counts), 1).astype(np.int64)
        self.extra: Parts = []
        if penalty.log_density is not None:
            self.extra.append((penalty.log_density(parameterization), -np.ones((1, 1))))
        if k := parameterization.n_positive:  # priors are densities on the log scale
            self.extra.append((functions.log(parameterization.x[:k]), np.ones((1, k))))

    def tallies(self, mixture: Mixture, expected: bool = False) -> list[Array]:
        shares, _ = self.parameterization.patterns.posterior(mixture)
        if not expected:
            shares = (
                self.rng.multinomial(self.cases, shares.transpose(0, 2, 1)).transpose(
                    0, 2, 1
                )
                / self.cases
            )
        found = self.parameterization.patterns.tallies(shares * self.counts)
        return [
            a + b
            for a, b in zip(
                found,
                self.parameterization.pseudo_counts(self.penalty.counts),
                strict=True,
            )
        ]

    def energy(self, parts: Parts) -> WeightedSum:
        batch = len(parts[0][1])
        return WeightedSum(parts + [(f, np.tile(w, (batch, 1))) for f, w in self.extra])

    def target(self, parts: Parts, mode: Mixture) -> Target:
        parameterization = self.parameterization
        return Target(
            self.energy(parts),
            parameterization.constraints,
            parameterization.equality,
            parameterization.x_of(mode)[0],
            parameterization.n_positive,
            parameterization.params,
        )

    def conjugate(
        self, mode: Mixture, draws: int, chains: int, thin: int = 10
    ) -> Array:
        parameterization = self.parameterization
        mixture = mode.take(np.zeros(chains, dtype=int))
        kept = []
        to_gamma = np.linalg.pinv(parameterization.patterns.design).T
        for sweep in range(-_BURN_IN, draws * thin):
            by_level, by_group = (
                _log_gamma(shape, self.rng) for shape in self.tallies(mixture)
            )
            top = np.maximum.reduceat(by_level, parameterization.items.starts, axis=2)[
                :, :, parameterization.items.item_of
            ]
            by_group = np.maximum(by_group - by_group.max(axis=1, keepdims=True), -36)
            mixture = Mixture(
                parameterization.items.log_shares(np.exp(by_level - top)),
                by_group @ to_gamma,
            )
            if sweep >= 0 and sweep % thin == 0:
                kept.append(parameterization.x_of(mixture))
                _progress.advance()
        return np.array(kept)

    def by_steps(self, mode: Mixture, draws: int, chains: int, thin: int = 4) -> Array:
        parameterization, members, kept = self.parameterization, np.arange(chains), []
        target = self.target(
            parameterization.complete_data(*self.tallies(mode, expected=True)), mode
        )
        sampler, x = hamiltonian.warmed_up(target, chains, 60, self.rng)
        for sweep in range(-_BURN_IN // 2, draws * thin):
            energy = self.energy(
                parameterization.complete_data(
                    *self.tallies(parameterization.mixture(x))
                )
            )
            x, acceptance = sampler.move(x, energy, members)
            if sweep < 0:
                sampler.tune(acceptance, 0.2)
            elif sweep % thin == 0:
                kept.append(x)
                _progress.advance()
        return np.array(kept)


def _mode(family: LatentFamily) -> Mixture:
    start = family.fit(Estimator(prior=MarginPreserving(family.n_classes))).estimates
    return family.parameterization.mixture(start.x)


def for_sampling(family: LatentFamily, penalty: Penalty) -> LatentParameterization:
    """The one in which the constraints are linear, unless the prior is rough there."""
    rough = penalty.log_density is not None or (penalty.counts < 1).any()
    if len(family.parameterization.rows) and (
        family.for_solving.rows.equality.any() or not rough
    ):
        return family.for_solving
    return family.parameterization


def joint_target(
    parameterization: LatentParameterization, penalty: Penalty, with_data: bool
) -> Target:
    """The posterior, or without the data the prior."""
    family = parameterization.family
    parts = parameterization.likelihood(family.counts, penalty.counts)
    sampler = _Gibbs(parameterization, penalty, np.random.default_rng(0))
    target = sampler.target(parts if with_data else parts[:-1], _mode(family))
    return replace(target, n_user=len(parameterization.rows))


def draw(
    family: LatentFamily,
    prior: Prior,
    method: str,
    draws: int,
    chains: int,
    rng: np.random.Generator,
) -> Array:
    penalty = family.penalty(prior, sampling=True)
    if penalty.log_density is None and not penalty.counts.all():
        raise InferenceError(
            f"The posterior under {prior!r} is improper: the likelihood stays positive "
            "as a class empties or a probability goes to 0. Use Dirichlet(1)."
        )
    free = not len(family.parameterization.rows)
    parameterization = for_sampling(family, penalty)
    if parameterization.n_positive and isinstance(prior, Jeffreys):
        raise InferenceError(
            "Under these equalities, draw with Dirichlet(1) or Normal(10)."
        )
    mode, gibbs = _mode(family), _Gibbs(parameterization, penalty, rng)
    if method == "hmc":
        target = gibbs.target(
            parameterization.likelihood(family.counts, penalty.counts), mode
        )
        x = hamiltonian.sample(target, draws, chains, rng)
    elif (
        free
        and penalty.log_density is None
        and len(parameterization.patterns.design) == 1
    ):
        x = gibbs.conjugate(mode, draws, chains)
    else:
        x = gibbs.by_steps(mode, draws, chains)
    mixture = labelling.matched(
        parameterization, parameterization.mixture(x.reshape(draws * chains, -1)), mode
    )
    return family.parameterization.params(
        family.parameterization.x_of(mixture)
    ).reshape(draws, chains, -1)
