"""The Bayes factor of a model."""

from __future__ import annotations

from functools import partial

from ordcat import _progress
from ordcat._common import Seed, check_count, entropy_of
from ordcat.bayes.factor import BayesFactor, weighed
from ordcat.bayes.mass import Particles
from ordcat.exceptions import SpecificationError
from ordcat.models.results import Results
from ordcat.models.specified import SpecifiedModel, family_of, posterior_of
from ordcat.priors import Prior


def bayes_factor(
    model: SpecifiedModel | Results,
    prior: Prior | None = None,
    *,
    draws: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> BayesFactor:
    """Weigh a model's inequalities against no order, and against their complement.

    The prior is put on the model without its inequalities; the Bayes factor is then
    the ratio of the posterior to the prior mass where they hold.

    Parameters
    ----------
    model : model or results
        With inequalities. Its equalities hold under every hypothesis. An order among
        latent classes holds if some numbering of the classes meets it.
    prior : Prior, optional
        It must be proper; ``Dirichlet(1)`` by default, which in a regression with more
        patterns than columns becomes ``LeverageCounts(1)``.
    draws : int, optional
        Particles at each stage: 10,000, or 2,000 where each is slow. Four times as many
        halve the Monte Carlo error.
    rng : int or Generator, optional
    progress : bool, optional
        Whether to count the sampler's steps; by default only in long runs.

    Returns
    -------
    BayesFactor

    Examples
    --------
    >>> order = oc.log_odds_ratios() >= 0
    >>> model = oc.ProbabilityModel([[9, 4], [3, 8]], constraints=order)
    >>> round(oc.bayes_factor(model, rng=1).against_unconstrained, 1)
    2.0
    """
    if isinstance(model, Results):
        model = model.model
    if not isinstance(model, SpecifiedModel):
        raise SpecificationError(
            f"bayes_factor takes a model with constraints, not {type(model).__name__}."
        )
    family = family_of(model)
    family.refuse_unknown_peak("Bayes factors")
    family.sampling.require_likelihood("Bayes factors", "Use order_test().")
    posterior = posterior_of(model)
    prior = posterior.encompassing_prior if prior is None else prior
    family.check_prior(prior, True)
    particles = Particles(posterior.particles, min(posterior.particles, 2000))
    if draws is not None:
        particles = Particles(*[check_count("draws", draws, 500)] * 2)
    seed = entropy_of(rng)

    notes = [f"Model: {family.description}.", f"Prior: {prior!r}."]
    with _progress.showing("weighing", progress):
        return weighed(partial(posterior.encompassing, prior), particles, seed, notes)
