"""Choose the number of quadrature nodes: more, until the estimates settle."""

from __future__ import annotations

import numpy as np

from ordcat.families.mixed.family import MixedFamily
from ordcat.families.mixed.parameterization import node_counts
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.specification import Estimator
from ordcat.solvers.problem import ONLY

_SETTLED = 0.003  # standard errors by which more nodes may move the estimates
_MOST_SHIFTS = 3e8  # responses times nodes in one evaluation


def settled_fit(family: MixedFamily, estimator: Estimator) -> Fit:
    """The fit with the first number of nodes that the next confirms."""
    sizes = family.data.sizes
    counts = [
        k
        for k in node_counts(sizes)
        if len(family.data.totals) * k ** sizes[0] < _MOST_SHIFTS
    ] or [1]
    fit = Fit.of(family.changed(nodes=counts[0]), estimator)
    for nodes in counts[1:]:
        assert isinstance(fit.family, MixedFamily)
        finer = fit.family.changed(nodes=nodes)
        x = fit.estimates.x
        (llf, slope), (finer_llf, finer_slope) = (
            each.parameterization.of_data(x, ONLY) for each in (fit.family, finer)
        )
        moved = np.linalg.norm(
            (finer_slope - slope) @ fit.covariances.without_order.inverse_root
        )
        clusters = len(family.data.cluster_codes[0])
        allowed_change = _SETTLED * max(clusters / 1000, 1)
        if moved < _SETTLED and abs(finer_llf - llf)[0] < allowed_change:
            break
        if family.rivals:
            fit = Fit.of(family.changed(nodes=nodes), estimator)
        else:
            fit = Fit(
                finer,
                estimator,
                finer.maximise(finer.data.counts, x, finer.fitting(estimator)),
            )
    return fit
