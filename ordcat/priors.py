"""Prior distributions for ``fit_map``, ``fit_eap`` and ``bayes_factor``.

Each is a density on the logit or log-linear parameters, and is truncated to the
model's constraints.
"""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass

import numpy as np

from ordcat.bayes.penalty import Penalty, PriorTerms
from ordcat.exceptions import SpecificationError
from ordcat.solvers.functions import square
from ordcat.storage import Stored

__all__ = [
    "BoundaryAvoiding",
    "CloggEliason",
    "Dirichlet",
    "Flat",
    "Jeffreys",
    "LeverageCounts",
    "MarginPreserving",
    "Normal",
    "Prior",
    "PseudoCounts",
]


@dataclass(frozen=True)
class Prior(Stored):
    """Base of the priors, for ``isinstance``; it is not for subclassing.

    Examples
    --------
    >>> isinstance(oc.priors.Flat(), oc.priors.Prior)
    True
    """

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        raise SpecificationError("Choose a prior, such as oc.priors.Jeffreys().")

    def _check(self, name: str, zero_allowed: bool = False) -> None:
        value = getattr(self, name)
        finite = isinstance(value, numbers.Real) and math.isfinite(value)
        if not finite or value < 0 or (value == 0 and not zero_allowed):
            raise SpecificationError(
                f"{name} in {type(self).__name__} must be a positive number, not "
                f"{value!r}."
            )


@dataclass(frozen=True)
class Flat(Prior):
    """Uniform on the logit scale: the mode is the maximum likelihood estimate.

    Examples
    --------
    >>> oc.priors.Flat()
    Flat()
    """

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        return Penalty(0 * terms.even())


@dataclass(frozen=True)
class Jeffreys(Prior):
    """The root of the determinant of the model's own Fisher information.

    In a saturated model it adds 0.5 to each cell; in a logit model its mode is
    Firth's estimate.

    Examples
    --------
    >>> model = oc.LogitModel(oc.datasets.load("two_zeros"), "C(x1, Sum) + C(x2, Sum)")
    >>> model.fit_map(oc.priors.Jeffreys()).params.round(4).tolist()
    [-0.6715, 1.4509, 1.3853]
    """

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        return terms.jeffreys()


@dataclass(frozen=True)
class Normal(Prior):
    """Independent normal priors with mean 0 on the coefficients.

    It depends on their coding and units.

    Parameters
    ----------
    variance : float
        Of each coefficient.

    Examples
    --------
    >>> oc.priors.Normal(4)
    Normal(variance=4)
    """

    variance: float

    def __post_init__(self) -> None:
        self._check("variance")

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        weight = -0.5 / self.variance
        return Penalty(
            np.zeros(()),
            lambda p: square(p.coefficients).sum() * weight + terms.of_variances(p),
        )


@dataclass(frozen=True)
class BoundaryAvoiding(Prior):
    """For mixed models: it keeps variances off zero and correlations off one.

    The density of a standard deviation rises linearly from zero (Chung and others
    2013), and has a normal tail. Fixed effects get wide normal priors, so that they
    stay finite under separation. Neither depends on the units of the predictors.

    Parameters
    ----------
    scale : float
        In logits, that of the tail. Fixed effects have twice this as their standard
        deviation, for one standard deviation of a predictor.

    Examples
    --------
    >>> oc.priors.BoundaryAvoiding()
    BoundaryAvoiding(scale=5)
    """

    scale: float = 5

    def __post_init__(self) -> None:
        self._check("scale")

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        return Penalty(np.zeros(()), terms.boundary_avoiding(self.scale))


@dataclass(frozen=True)
class CloggEliason(Prior):
    """As many imaginary cases as there are logit parameters.

    They are spread evenly over the patterns of the predictors, and over the
    response as it was observed.

    Examples
    --------
    >>> oc.priors.CloggEliason()
    CloggEliason()
    """

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        return Penalty(terms.clogg_eliason())


@dataclass(frozen=True)
class MarginPreserving(Prior):
    """Imaginary cases in which the variables are independent.

    Parameters
    ----------
    cases : float
        How many.
    keep_margins : bool
        Whether they have the observed margins, or are spread evenly.

    Examples
    --------
    >>> oc.priors.MarginPreserving()
    MarginPreserving(cases=1, keep_margins=True)
    """

    cases: float = 1
    keep_margins: bool = True

    def __post_init__(self) -> None:
        self._check("cases")

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        return Penalty(self.cases * terms.one_case(self.keep_margins))


@dataclass(frozen=True)
class PseudoCounts(Prior):
    """Add c to each cell, for the mode and the draws alike.

    Parameters
    ----------
    c : float
        In a latent class model, the cells are the classes, and each item's levels
        within each class.

    Examples
    --------
    >>> oc.priors.PseudoCounts(0.5)
    PseudoCounts(c=0.5)
    """

    c: float

    def __post_init__(self) -> None:
        self._check("c", zero_allowed=True)

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        return Penalty(self.c * terms.even())


@dataclass(frozen=True)
class LeverageCounts(Prior):
    """Add c to each cell, times the leverage of its pattern of the predictors.

    The leverages add up to the number of columns of the design, so this prior weighs
    the same with a continuous predictor as with a factor. Where each pattern has its
    own parameters, and in models of tables, it is ``PseudoCounts(c)``.

    Parameters
    ----------
    c : float

    Examples
    --------
    >>> oc.priors.LeverageCounts()
    LeverageCounts(c=1)
    """

    c: float = 1

    def __post_init__(self) -> None:
        self._check("c")

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        return Penalty(self.c * terms.leverages())


@dataclass(frozen=True)
class Dirichlet(Prior):
    """The textbook Dirichlet: the mode adds alpha - 1 to each cell, draws add alpha.

    Parameters
    ----------
    alpha : float
        At least 1 for a mode.

    Examples
    --------
    >>> oc.priors.Dirichlet(1)
    Dirichlet(alpha=1)
    """

    alpha: float

    def __post_init__(self) -> None:
        self._check("alpha")

    def _penalty(self, terms: PriorTerms, sampling: bool) -> Penalty:
        if self.alpha < 1 and not sampling:
            raise SpecificationError(
                f"{self!r} is infinite at the boundary, so it has no mode. Use alpha "
                f"of 1 or more, or PseudoCounts({self.alpha}), which has the same "
                "draws."
            )
        return Penalty((self.alpha - (not sampling)) * terms.even())
