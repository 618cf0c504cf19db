"""The posterior of a mixed model, with its random effects integrated out."""

from __future__ import annotations

from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.mixed.family import MixedFamily
from ordcat.likelihood.posterior import Posterior
from ordcat.priors import BoundaryAvoiding, Prior


class MixedPosterior(Posterior):
    family: MixedFamily
    particles = 2_000  # each costs a quadrature

    @property
    def encompassing_prior(self) -> Prior:
        return BoundaryAvoiding()

    def check_grouping(self) -> None:
        if len(self.family.data.random) > 1:
            raise InferenceError(
                "With several grouping factors, each of the many thousand steps of a "
                "sampler would need its own Laplace approximation to all effects at "
                "once. Use fit_map(), whose intervals come from the curvature of the "
                "posterior."
            )

    def target(self, prior: Prior, with_data: bool) -> Target:
        self.check_grouping()
        return super().target(prior, with_data)
