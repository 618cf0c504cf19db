"""Whether another library's fit stopped on its way to infinity."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.discrete.discrete_model import DiscreteModel, MNLogit
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.genmod import families
from statsmodels.miscmodels.ordinal_model import OrderedModel

from ordcat._common import Array, listing, warn
from ordcat.exceptions import SeparationWarning

_OF_COUNTS = families.Binomial, families.Poisson, families.NegativeBinomial
# A log odds or log rate with this error rests on a four-hundredth of one event.
_HUGE_ERROR = 20.0


def _has_log_scale(model: Any) -> bool:
    """Whether the linear predictor has a unit of its own, whatever the data's."""
    if isinstance(family := getattr(model, "family", None), _OF_COUNTS):
        return not isinstance(family.link, families.links.Power)
    return isinstance(model, DiscreteModel | OrderedModel | PHReg)


def warn_if_separated(
    model: Any, names: list[str], values: Array, covariance: Array
) -> None:
    """There the error outgrows the estimate, so the strongest effect looks like none.

    That is the effect of Hauck and Donner, and every test by distance shares it.
    """
    if not _has_log_scale(model):
        return
    design = np.asarray(model.exog, dtype=float)
    if isinstance(model, OrderedModel | PHReg):  # they have no intercept among these
        design = design - np.median(design, axis=0)
    first = getattr(model, "k_inflate", 0)
    width = design.shape[1]
    equations = len(values) // width if isinstance(model, MNLogit) else 1
    separated: list[str] = []
    for places in first + np.arange(equations * width).reshape(equations, width):
        block = covariance[np.ix_(places, places)]
        errors = np.sqrt(abs(((design @ block) * design).sum(axis=1)))
        if (errors > np.maximum(_HUGE_ERROR, abs(design @ values[places]))).any():
            # Those that move with the least certain case.
            spreads = np.sqrt(np.diag(block)) * errors.max()
            correlations = block @ design[errors.argmax()] / spreads
            separated += [names[k] for k in places[abs(correlations) > 0.5]]
    if separated:
        warn(
            f"That fit seems to have no finite estimate of {listing(separated)}, as "
            "when a group has no events, or only events. Its huge error hides the "
            "effect, so tests and intervals that involve it are wrong. Merge that "
            "group with its neighbour, or use LogitModel, which follows the limit.",
            SeparationWarning,
        )
