"""When one start is enough."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import NEGLIGIBLE, TINY
from ordcat.solvers.bilinear.coordinates import Gaps, Profile
from ordcat.solvers.bilinear.model import Bilinear, Maxima
from ordcat.solvers.bilinear.stacks import diagonals, solve, times

NEAR = 0.5  # as a share of the radius of curvature
_OUTWEIGHED = 0.7  # the residuals' sum of squares, as a share of a product's


def unrivalled(model: Bilinear, counts: Array, found: Maxima) -> Array:
    """Whether each maximum is too near the data for the model to have another.

    A curved surface has one nearest point to whatever lies closer than its radius of
    curvature (Federer 1959). For least squares and one product this says that the
    residuals' largest singular value is below the fit's. A likelihood is only nearly
    least squares, so a wide margin is asked.
    """
    values = found.values.T
    fitted = np.exp(found.log_prob.T)
    gaps = Gaps.at(model, values)
    raw = gaps.jacobian(model, values, range(len(model.vectors)))
    profile = Profile(model, fitted)
    slopes = profile.residuals(raw)
    excess = counts.T / counts.sum(axis=1) - fitted
    information = times(slopes.swapaxes(0, 1), slopes * fitted[:, None])
    scale = np.sqrt(diagonals(information)) + TINY
    units = scale[:, None] * scale
    information = information / units + gaps.stiffness(model, values, scale)
    second_order = gaps.second_order(model, values, excess) / (units * NEAR)
    sure = (
        solve(information + second_order, scale)[1]
        & solve(information - second_order, scale)[1]
    )
    return sure & has_firm_products(model, counts, found, profile)


def has_firm_products(
    model: Bilinear, counts: Array, found: Maxima, profile: Profile | None = None
) -> Array:
    """An ordered product that has vanished can grow along any edge of its cones. One
    of three vectors can come back from afar, unless it outweighs all the residuals."""
    sure = np.ones(len(counts), dtype=bool)
    for (cone, _), span in zip(model.vectors, model.spans, strict=True):
        if cone.has_bounds:
            sure &= abs(found.values[:, span]).max(axis=1) > NEGLIGIBLE
    for product in model.products:
        if sum(model.vectors[f.vector].cone.size > 1 for f in product.factors) > 2:
            profile = profile or Profile(model, np.exp(found.log_prob.T))
            fitted = profile.weights
            misfit = (counts.T / counts.sum(axis=1) - fitted) ** 2 / fitted
            term = model.multiplied(product, found.values.T)
            term = (term + np.zeros((*model.shape, 1))).reshape(fitted.shape)
            size = fitted * profile.residuals(term) ** 2
            sure &= misfit.sum(axis=0) < _OUTWEIGHED * size.sum(axis=0)
    return sure
