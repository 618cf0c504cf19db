"""When one start is enough."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.coordinates import Gaps, Profile
from ordcat.solvers.bilinear.model import Bilinear, Maxima
from ordcat.solvers.bilinear.stacks import diagonals, solve, times

_NEAR = 0.5  # as a share of the radius of curvature


def unrivalled(model: Bilinear, counts: Array, found: Maxima) -> Array:
    """Whether each maximum is too near the data for the model to have another.

    A curved surface has one nearest point to whatever lies closer than its radius of
    curvature (Federer 1959). For least squares and one product this says that the
    residuals' largest singular value is below the fit's. A likelihood is only nearly
    least squares, so a wide margin is asked.
    """
    values, fitted = found.values.T, np.exp(found.log_prob.T)
    gaps = Gaps.at(model, values)
    raw = gaps.jacobian(model, values, range(len(model.vectors)))
    slopes = Profile(model, fitted).residuals(raw)
    information = times(slopes.swapaxes(0, 1), slopes * fitted[:, None])
    scale = np.sqrt(diagonals(information)) + 1e-100
    units = scale[:, None] * scale
    information = information / units + gaps.stiffness(model, values, scale)
    bend = gaps.bend(model, values, counts.T / counts.sum(axis=1) - fitted)
    bend /= units * _NEAR
    return solve(information + bend, scale)[1] & solve(information - bend, scale)[1]
