"""Bayes factors for an order, by an encompassing prior."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from statsmodels.iolib.summary import Summary

from ordcat._common import warn
from ordcat.bayes.mass import SMALLEST, Mass, Order, Particles, masses
from ordcat.bayes.target import Target
from ordcat.exceptions import ConvergenceWarning
from ordcat.report import Block, Report, Summarised


class BayesFactor(Summarised):
    """The evidence for a model's inequalities.

    Attributes
    ----------
    against_unconstrained : float
        The posterior mass of the order over its prior mass; also ``float(self)``.
    against_complement : float
        The posterior odds of the order over its prior odds.
    prior_mass, posterior_mass : float
        Of the order, in the model without inequalities.
    against_unconstrained_se, against_complement_se, prior_mass_se, \
posterior_mass_se : float
        Monte Carlo standard errors; NaN where a value is only a bound.

    Examples
    --------
    >>> order = oc.log_odds_ratios() >= 0
    >>> model = oc.ProbabilityModel([[9, 4], [3, 8]], constraints=order)
    >>> round(oc.bayes_factor(model, rng=1).prior_mass, 1)
    0.5
    """

    def __init__(
        self, prior: tuple[Mass, Mass], posterior: tuple[Mass, Mass], notes: list[str]
    ) -> None:
        before, before_out = prior
        after, after_out = posterior
        self.prior_mass = before.value
        self.posterior_mass = after.value
        self.prior_mass_se = before.value * before.relative_error
        self.posterior_mass_se = after.value * after.relative_error
        ratio = self.against_unconstrained = after.value / before.value
        error = math.hypot(before.relative_error, after.relative_error)
        self.against_unconstrained_se = ratio * error
        self.against_complement = ratio * before_out.value / after_out.value
        errors = (sum(m.relative_error for m in pair) for pair in (prior, posterior))
        self.against_complement_se = self.against_complement * math.hypot(*errors)
        self._notes = notes

    def __float__(self) -> float:
        return self.against_unconstrained

    def summary(self) -> Summary:
        """Both Bayes factors and both masses, with their Monte Carlo errors."""
        titles = {
            "against_unconstrained": "Bayes factor against unconstrained",
            "against_complement": "Bayes factor against the complement",
            "prior_mass": "Prior mass of the order",
            "posterior_mass": "Posterior mass of the order",
        }
        rows = [
            [title, f"{getattr(self, name):.4g}", f"{getattr(self, name + '_se'):.2g}"]
            for name, title in titles.items()
        ]
        block = Block(rows, ["", "estimate", "MC error"], "Evidence for the order")
        return Report([block], self._notes)


def weighed(
    encompassing: Callable[[bool], tuple[Target, Order]],
    particles: Particles,
    seed: int,
    notes: list[str],
) -> BayesFactor:
    """``encompassing`` gives the posterior, or for False the prior, and the order."""

    def weigh(with_data: bool) -> tuple[Mass, Mass]:
        rng = np.random.default_rng([seed, with_data])
        return masses(*encompassing(with_data), particles, rng)

    before = weigh(False)
    after = weigh(True)
    if any(mass.is_bound for mass in (*before, *after)):
        notes.append(
            f"A mass is below {SMALLEST:g}, where the stages stop, so a value without "
            "an error is only a bound."
        )
        if not after[1].is_bound:
            warn(notes[-1], ConvergenceWarning)
    return BayesFactor(before, after, notes)
