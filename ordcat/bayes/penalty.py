"""What a prior asks of a model, and what it adds to the likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, NoReturn, Protocol

import numpy as np

from ordcat._common import Array
from ordcat.exceptions import SpecificationError
from ordcat.solvers.functions import Function, constant


class Parameterized(Protocol):
    """What a prior's density is a function of."""

    @property
    def coefficients(self) -> Function:
        """The parameters that a normal prior shrinks."""


class Penalty(NamedTuple):
    """Imaginary counts, and a log density in any of the model's parameterizations."""

    counts: Array = np.zeros(())
    log_density: Callable[[Parameterized], Function] | None = None


@dataclass
class PriorTerms:
    """What the priors mean for a model. As it stands, for one without cells."""

    model_name: str

    def _refuse(self) -> NoReturn:
        raise SpecificationError(
            f"This prior adds imaginary cases to cells, and {self.model_name} has "
            "none. Leave prior out, or use oc.priors.Normal(variance)."
        )

    def even(self) -> Array:
        """One count for each cell."""
        self._refuse()

    def leverages(self) -> Array:
        """As :meth:`even`, with less where patterns outnumber the design's columns."""
        return self.even()

    def one_case(self, keep_margins: bool) -> Array:
        """A single case, spread evenly or as the observed margins are."""
        self._refuse()

    def clogg_eliason(self) -> Array:
        self._refuse()

    def jeffreys(self) -> Penalty:
        self._refuse()

    def boundary_avoiding(self, scale: float) -> Callable[[Parameterized], Function]:
        raise SpecificationError(
            "BoundaryAvoiding() is for the variances of a MixedLogitModel, and "
            f"{self.model_name} has none. Leave prior out."
        )

    def of_variances(self, model: Parameterized) -> Function:
        """The log density of any variances, beside a prior on the coefficients."""
        return constant(model.coefficients.n, np.zeros(1))
