"""Results of the probability model."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.families.probability.family import ProbabilityFamily
from ordcat.models import summary
from ordcat.models.cells.results import CellResults
from ordcat.models.posterior import PosteriorResults


class ProbabilityResults(CellResults):
    """A fitted :class:`ProbabilityModel`; see :class:`Results` for all that it offers.

    Examples
    --------
    >>> oc.ProbabilityModel([6, 2]).fit().params.round(2).to_dict()
    {'P(row=0)': 0.75, 'P(row=1)': 0.25}
    """

    _family: ProbabilityFamily

    def _notes(self) -> list[str]:
        unfixed = self._family.specification.unfixed
        return [summary.unfixed_note(unfixed)] * bool(unfixed)

    def _testable(self) -> Array:
        return np.zeros(len(self.params), dtype=bool)


class ProbabilityPosterior(PosteriorResults, ProbabilityResults):
    """Draws from a :class:`ProbabilityModel`."""
