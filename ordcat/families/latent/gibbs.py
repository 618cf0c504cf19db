"""Posterior draws for latent classes."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat.bayes import hamiltonian
from ordcat.bayes.penalty import Penalty
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.latent.family import LatentFamily
from ordcat.families.latent.labelling import Labelling
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.parameterization import Parts
from ordcat.likelihood.specification import Estimator
from ordcat.priors import Jeffreys, MarginPreserving, Prior
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.problem import WeightedSum

_BURN_IN = 500
_THIN = 10
_THIN_BY_STEPS = 4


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
        self.parameterization = parameterization
        self.rng = rng
        self.patterns = parameterization.patterns
        self.items = parameterization.items
        self.counts = parameterization.data.counts[0]
        self.pseudo = parameterization.pseudo_counts(penalty.counts)
        self.cases = np.maximum(np.round(self.counts), 1).astype(np.int64)
        self.extra = parameterization.prior_parts(penalty)

    def tallies(self, mixture: Mixture, expected: bool = False) -> list[Array]:
        shares, _ = self.patterns.posterior(mixture)
        if not expected:
            drawn = self.rng.multinomial(self.cases, shares.swapaxes(1, 2))
            shares = drawn.swapaxes(1, 2) / self.cases
        found = self.patterns.tallies(shares * self.counts)
        return [a + b for a, b in zip(found, self.pseudo, strict=True)]

    def minus_log_posterior(self, parts: Parts) -> WeightedSum:
        batch = len(parts[0][1])
        return WeightedSum(parts + [(f, np.tile(w, (batch, 1))) for f, w in self.extra])

    def target(self, parts: Parts, mode: Mixture) -> Target:
        parameterization = self.parameterization
        return Target(
            self.minus_log_posterior(parts),
            parameterization.constraints,
            parameterization.equality,
            parameterization.x_of(mode)[0],
            parameterization.n_positive,
            parameterization.params,
        )

    def conjugate(self, mode: Mixture, draws: int, chains: int) -> Array:
        items = self.items
        mixture = mode.take(np.zeros(chains, dtype=int))
        kept = []
        to_gamma = np.linalg.pinv(self.patterns.design).T
        for sweep in range(-_BURN_IN, draws * _THIN):
            by_level, by_group = (
                _log_gamma(n, self.rng) for n in self.tallies(mixture)
            )
            top = np.maximum.reduceat(by_level, items.starts, 2)[..., items.item_of]
            by_group = np.maximum(by_group - by_group.max(axis=1, keepdims=True), -36)
            mixture = Mixture(
                items.log_shares(np.exp(by_level - top)), by_group @ to_gamma
            )
            if sweep == 0:
                _progress.start_pace()
            if sweep >= 0 and sweep % _THIN == 0:
                kept.append(self.parameterization.x_of(mixture))
                _progress.advance()
        return np.array(kept)

    def by_steps(self, mode: Mixture, draws: int, chains: int) -> Array:
        parameterization = self.parameterization
        members = np.arange(chains)
        kept = []
        parts = parameterization.complete_data(*self.tallies(mode, expected=True))
        sampler, x = hamiltonian.warmed_up(
            self.target(parts, mode), chains, 60, self.rng
        )
        for sweep in range(-_BURN_IN // 2, draws * _THIN_BY_STEPS):
            tallies = self.tallies(parameterization.mixture(x))
            energy = self.minus_log_posterior(parameterization.complete_data(*tallies))
            x, acceptance = sampler.move(x, energy, members)
            if sweep < 0:
                sampler.tune(acceptance, 0.2)
                _progress.start_pace()
            elif sweep % _THIN_BY_STEPS == 0:
                kept.append(x)
                _progress.advance()
        return np.array(kept)


def _mode(family: LatentFamily) -> Mixture:
    start = Fit.of(
        family, Estimator(prior=MarginPreserving(family.data.n_classes))
    ).estimates
    return family.parameterization.mixture(start.x)


def for_sampling(family: LatentFamily, penalty: Penalty) -> LatentParameterization:
    """The one in which the constraints are linear, unless the prior is rough there."""
    rough = penalty.log_density is not None or (penalty.counts < 1).any()
    equalities = family.for_solving.rows.equality.any()
    if len(family.parameterization.rows) and (equalities or not rough):
        return family.for_solving
    return family.parameterization


def joint_target(
    family: LatentFamily,
    parameterization: LatentParameterization,
    penalty: Penalty,
    with_data: bool,
) -> Target:
    """The posterior, or without the data the prior."""
    parts = parameterization.likelihood(family.data.counts, penalty.counts)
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
    free = not len(family.parameterization.rows) and penalty.log_density is None
    parameterization = for_sampling(family, penalty)
    if parameterization.n_positive and isinstance(prior, Jeffreys):
        raise InferenceError(
            "Under these equalities, draw with Dirichlet(1) or Normal(10)."
        )
    mode = _mode(family)
    gibbs = _Gibbs(parameterization, penalty, rng)
    if method == "hmc":
        parts = parameterization.likelihood(family.data.counts, penalty.counts)
        x = hamiltonian.sample(gibbs.target(parts, mode), draws, chains, rng)
    elif free and len(family.data.patterns.design) == 1:
        x = gibbs.conjugate(mode, draws, chains)
    else:
        x = gibbs.by_steps(mode, draws, chains)
    mixture = Labelling(parameterization).matched(x.reshape(draws * chains, -1), mode)
    x = family.parameterization.x_of(mixture)
    return family.parameterization.params(x).reshape(draws, chains, -1)
