"""What a prior asks of a model, and what it adds to the likelihood."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from ordcat._common import Array
from ordcat.solvers.functions import Function


class Penalty(NamedTuple):
    """Imaginary counts, and a log density in any of the model's charts."""

    counts: Array
    log_density: Callable[[Any], Function] | None = None


class Setting(Protocol):
    def even(self) -> Array:
        """One count for each cell."""

    def one_case(self, keep_margins: bool) -> Array:
        """A single case, spread evenly or as the observed margins are."""

    def clogg_eliason(self) -> Array: ...

    def coefficients(self, chart: Any) -> Function:
        """The parameters that a normal prior shrinks."""

    def jeffreys(self) -> Penalty: ...
