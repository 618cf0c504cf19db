"""What the priors mean for a latent class model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, Limit
from ordcat.bayes.jeffreys import log_jeffreys
from ordcat.bayes.penalty import Penalty, PriorTerms
from ordcat.exceptions import SpecificationError
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.solvers.matrices import null_space


@dataclass
class LatentPriorTerms(PriorTerms):
    """The cells are, for each class, the levels of all items and then the class.

    The patterns of covariates share a class's one count.
    """

    parameterization: LatentParameterization
    exact: bool  # whether a density needs its true Hessian

    def even(self) -> Array:
        return np.ones(
            self.parameterization.classes * (self.parameterization.items.width + 1)
        )

    def one_case(self, keep_margins: bool) -> Array:
        items = self.parameterization.items
        classes = self.parameterization.classes
        shares = items.shares if keep_margins else 1 / items.sizes[items.item_of]
        return np.tile(np.append(shares, 1), classes) / classes

    def clogg_eliason(self) -> Array:
        raise SpecificationError(
            "CloggEliason() needs an observed response and predictors. Its counterpart "
            "for latent classes is MarginPreserving()."
        )

    def jeffreys(self) -> Penalty:
        parameterization = self.parameterization
        data = parameterization.data
        Limit(10_000_000).check(
            min(data.n_cells, 10**300) * float(parameterization.n) ** 2,
            "Cells times squared parameters under Jeffreys' prior, which needs the "
            "full table",
            "Use MarginPreserving().",
        )
        basis = null_space(parameterization.linear_equalities.slope.matrix)
        patterns = data.patterns_of(data.cells)
        if basis.shape[1] > data.n_cells - len(patterns.design):
            raise SpecificationError(
                "Jeffreys' prior does not exist for a model with more parameters than "
                "the table has cells. Use fewer classes, or MarginPreserving()."
            )
        totals = data.group_totals[patterns.groups]
        log_prob = parameterization.log_prob(patterns)
        density = log_jeffreys(log_prob, totals, basis, False, self.exact)
        return Penalty(0 * self.even(), lambda _: density)
