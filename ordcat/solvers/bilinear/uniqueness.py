"""When one start is enough."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.coordinates import Gaps, Profile
from ordcat.solvers.bilinear.model import Bilinear, Maxima
from ordcat.solvers.systems import solve_positive

_NEAR = 0.5  # as a share of the radius of curvature


def unrivalled(model: Bilinear, counts: Array, found: Maxima) -> Array:
    """Whether each maximum is too near the data for the model to have another.

    A curved surface has one nearest point to whatever lies closer than its radius of
    curvature (Federer 1959). For least squares and one product this says that the
    residuals' largest singular value is below the fit's. A likelihood is only nearly
    least squares, so a wide margin is asked.
    """
    gaps, fitted = Gaps(model, found.values), np.exp(found.log_prob)
    raw = gaps.jacobian(found.values, range(len(model.vectors)))
    slopes = Profile(model.design, fitted).residuals(raw)
    information = (slopes * fitted[:, :, None]).swapaxes(1, 2) @ slopes
    scale = np.sqrt(np.einsum("bii->bi", information)) + 1e-100
    units = scale[:, :, None] * scale[:, None]
    information /= units
    gaps.stiffen(information, found.values, scale)
    excess = counts / counts.sum(axis=1, keepdims=True) - fitted
    bend = gaps.bend(found.values, excess) / units / _NEAR
    return np.logical_and(
        *(solve_positive(information + sign * bend, scale)[1] for sign in (1, -1))
    )
