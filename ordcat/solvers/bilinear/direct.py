"""A few small, full tables, fitted from one start that is close already.

The batch is the first axis, as in ``dense``.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from ordcat._common import Array
from ordcat.solvers.bilinear import dense
from ordcat.solvers.bilinear.model import Axes, Bilinear, Maxima
from ordcat.solvers.bilinear.uniqueness import NEAR, has_firm_products
from ordcat.solvers.systems import solve_positive

_SQUARINGS = 3


def _directions(model: Bilinear, predictor: dense.Predictor, logs: Array) -> Array:
    """A theta with carriers of zero: ordered scores inside their cones, and free ones
    as the leading singular vectors of the log shares, by the power method.

    Cells are weighted by the product of their levels' weights. That makes the products
    orthogonal, so that each sees its partial association.
    """
    theta, z = np.zeros((1, len(predictor.columns))), slice(predictor.size)
    is_score, is_free = np.zeros(predictor.size), np.zeros((predictor.size, 1))
    by_axis: dict[Axes, Array] = {}
    for (cone, weights), span, [(product, place)] in zip(
        model.vectors, model.gap_spans, model.uses, strict=True
    ):
        theta[0, span] = cone.central
        if len(weights) == 1:
            by_axis[product.factors[place].axes] = weights[0]
            is_score[span], is_free[span] = True, not cone.has_bounds
    cells = math.prod(each[model.places[axes]] for axes, each in by_axis.items())
    columns, identity = predictor.columns[z], np.eye(predictor.size)
    gram = (columns * cells) @ columns.T * predictor.together[z, z]
    cross = predictor.bend(predictor.at(theta)[2], logs * cells)
    power = lapack.dposv(gram, identity, lower=1)[1] @ cross[:, z, z]
    power = power * (is_free * is_score) + identity * (1 - is_free)
    for _ in range(_SQUARINGS):
        power = power @ power
    found = theta.repeat(len(logs), 0)
    found[:, z] = power @ theta[0, z]
    lengths = np.sqrt(found * found @ predictor.together + 1e-200)
    return found * (1 - predictor.carries) / lengths


def _start(model: Bilinear, predictor: dense.Predictor, shares: Array) -> Array:
    """The carriers and effects, by weighted least squares on the log shares."""
    theta = _directions(model, predictor, logs := np.log(shares))
    jacobian = predictor.at(theta)[1]
    gradient = (jacobian @ (shares * logs)[..., None])[..., 0]
    information = dense.information_of(jacobian, shares)
    information += predictor.stiffness(theta, information.diagonal(0, 1, 2))
    theta += solve_positive(information, gradient)[0]
    return theta if predictor.floor is None else np.maximum(theta, predictor.floor)


def likeliest(
    model: Bilinear, counts: Array, maxiter: int, tol: float
) -> tuple[Maxima, Array] | None:
    """The maxima, if all are reached; and which pass ``uniqueness.unrivalled``."""
    shares = counts / counts.sum(axis=1, keepdims=True)
    predictor = dense.Predictor(model)
    theta = _start(model, predictor, shares)
    if (top := dense.ascended(predictor, theta, shares, None, maxiter, tol)) is None:
        return None
    once = np.ones(len(counts), dtype=int)
    values = predictor.values(top.theta).T
    log_prob = top.log_prob - np.log(np.exp(top.log_prob).sum(axis=1, keepdims=True))
    found = Maxima(values, log_prob, once > 0, once * np.nan, once, once.copy())
    sure, bend = has_firm_products(model, counts, found), top.bend / NEAR
    for matrix in (top.information + bend, top.information - bend):
        sure &= solve_positive(matrix, theta)[1]
    return found, sure
