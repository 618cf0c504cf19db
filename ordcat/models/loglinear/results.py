"""Results of the log-linear model."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ordcat.models.cells.results import FormulaResults
from ordcat.models.posterior import PosteriorResults

if TYPE_CHECKING:
    from ordcat.models.loglinear.model import LogLinearModel


class LogLinearResults(FormulaResults):
    """A fitted :class:`LogLinearModel`; see :class:`Results` for all that it offers.

    Examples
    --------
    >>> res = oc.LogLinearModel([[30, 10], [15, 25]]).fit()
    >>> round(float(res.params["row[T.1]:col[T.1]"]), 2)
    1.61
    """

    model: LogLinearModel


class LogLinearPosterior(PosteriorResults, LogLinearResults):
    """Draws from a :class:`LogLinearModel`."""
