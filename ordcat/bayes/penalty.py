"""What a prior asks of a model, and what it adds to the likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ordcat._common import Array
from ordcat.solvers.functions import Function


class Parameterized(Protocol):
    """What a prior's density is a function of."""

    @property
    def coefficients(self) -> Function:
        """The parameters that a normal prior shrinks."""


class Penalty(NamedTuple):
    """Imaginary counts, and a log density in any of the model's parameterizations."""

    counts: Array = np.zeros(())
    log_density: Callable[[Parameterized], Function] | None = None


class PriorTerms(Protocol):
    def even(self) -> Array:
        """One count for each cell."""

    def leverages(self) -> Array:
        """As :meth:`even`, with less where patterns outnumber the design's columns."""

    def one_case(self, keep_margins: bool) -> Array:
        """A single case, spread evenly or as the observed margins are."""

    def clogg_eliason(self) -> Array: ...

    def jeffreys(self) -> Penalty: ...
