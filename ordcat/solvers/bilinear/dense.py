"""Newton's method with dense matrices, for a few starts on small, full tables.

There the maximum is finite, and the time goes on the number of array operations. So
the effects and all vectors make one theta, and each derivative is one matrix product.
Here alone the batch is the first axis.
"""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.members import Climbers
from ordcat.solvers.bilinear.model import Bilinear
from ordcat.solvers.systems import solve_positive

_MOST_WORK = 3e6  # multiplications for one step, beyond which sweeps are faster
_STEPS, _HALVINGS = 20, 6
_RIGID = 1e30  # the curvature that holds a coordinate at its bound


class _Predictor:
    """Every term as a product of three factors, some of which are the constant 1.

    A factor's value in the cells is ``theta @ columns``, over its own part of theta.
    The log-linear part is the last factor but one, and the constant is the last.
    """

    def __init__(self, model: Bilinear) -> None:
        constant, roles, columns = len(model.vectors) + 1, [], []
        for vector, [(product, place)] in enumerate(model.uses):
            factors = [f.vector for f in product.factors] + [constant] * 2
            roles.append((*(factors[(place + k) % 3] for k in range(3)), place))
            places = model.places[product.factors[place].axes]
            columns.append(model.vectors[vector].cone.basis.T.take(places, 1))
            if product.fixed is not None and not place:
                columns[-1] *= np.broadcast_to(product.fixed, model.shape).ravel()
        columns.append(model.design.T)
        roles.append((constant - 1, constant, constant, 0))
        self.columns = np.concatenate(columns)
        sizes = [len(each) for each in columns]
        own, self.second, self.third, place = np.array(roles).repeat(sizes, 0).T
        self.carries, self.identity = 1.0 * (place == 0), np.eye(len(own))
        self.owns = 1.0 * (np.arange(constant + 1)[:, None] == own)
        self.meets, self.together = self.owns[self.second], self.owns[own]

    def at(self, theta: Array) -> tuple[Array, Array, Array]:
        """Its value; its Jacobian (batch, theta, cells); and that less one factor."""
        factors = (theta[:, None] * self.owns) @ self.columns
        factors[:, -1] = 1
        partial = factors.take(self.third, 1) * self.columns
        jacobian = factors.take(self.second, 1) * partial
        return ((theta * self.carries)[:, None] @ jacobian)[:, 0], jacobian, partial

    def bend(self, partial: Array, excess: Array) -> Array:
        """The sum over cells of ``excess`` times the Hessian."""
        half = (partial * excess[:, None]) @ self.columns.T * self.meets
        return half + half.swapaxes(1, 2)

    def stiffness(self, theta: Array, curvature: Array) -> Array:
        """Holds the lengths that the first factor of a product could make up for."""
        pull = curvature * theta
        pull *= (1 - self.carries) / np.sqrt((pull * theta) @ self.together + 1e-200)
        # R+C has a trend to spare, and beside a carrier of zero scores have no slope.
        ridge = 1e-11 * curvature + (curvature < 1e-24)
        held = pull[:, None] * pull[..., None] * self.together
        return held + self.identity * ridge[:, None]

    def step(
        self, gradient: Array, information: Array, bend: Array, least: Array
    ) -> tuple[Array, bool]:
        """Not below ``least``; and whether all are Newton's steps, not Fisher's."""
        closing, exact = gradient <= least * information.diagonal(0, 1, 2), True
        while True:
            spring = closing * _RIGID
            hessian = information - bend + self.identity * spring[:, None]
            step, positive = solve_positive(hessian, gradient + spring * least)
            if np.count_nonzero(crossing := (step < least) > closing):
                closing |= crossing
            elif all(positive) or not np.count_nonzero(bend[~positive]):
                return np.where(closing, least, step), exact and all(positive)
            else:
                bend[~positive], exact = 0, False


def _suits(model: Bilinear, climbers: Climbers) -> bool:
    size = model.design.shape[1] + len(model.floor)
    return (
        len(climbers.table) * (model.cells + 1000) * size**2 < _MOST_WORK
        and len(model.design) == model.cells
        and not model.mixing
        and all(len(uses) == 1 for uses in model.uses)
        and bool(climbers.shares.all())
    )


def arrived(
    model: Bilinear, climbers: Climbers, maxiter: int, tol: float, wary: bool = False
) -> bool:
    """Move all members to their maxima and say so, or leave all as they are.

    With ``wary``, give up where the likelihood is not concave or an ordered product
    vanishes: from there a step can land on another hill.
    """
    if not _suits(model, climbers):
        return False
    predictor, size = _Predictor(model), len(model.floor)
    theta = np.zeros((len(climbers.table), len(predictor.columns)))
    floor = theta[0] - _RIGID
    floor[:size] = np.maximum(model.floor[:, 0], -_RIGID)
    theta[:, :size] = np.maximum(model.reader @ climbers.values, model.floor).T
    value, jacobian, partial = predictor.at(theta)
    shares, log_prob = climbers.shares.T, climbers.log_prob.T
    offset, fitted = log_prob - value, np.exp(log_prob)
    llf = (shares * log_prob - fitted).sum(axis=1)
    # From carriers of zero, the first step finds those alone.
    opening = not np.count_nonzero(theta * predictor.carries)
    carrying = predictor.carries * (floor == 0)
    for count in range(-opening, min(maxiter, _STEPS) - opening):
        excess = shares - fitted
        gradient = (jacobian @ excess[..., None])[..., 0]
        information = (jacobian * fitted[:, None]) @ jacobian.swapaxes(1, 2)
        bend = predictor.bend(partial, excess) if count >= 0 else 0 * information
        if count <= 0:
            stiffness = predictor.stiffness(theta, information.diagonal(0, 1, 2))
        information += stiffness
        step, exact = predictor.step(gradient, information, bend, floor - theta)
        moved = theta + step
        if wary and not (exact and all(moved @ carrying)):
            return False
        # The step squares the error that it finds.
        if exact and count >= 0 and np.vdot(abs(step), abs(gradient)) < tol**1.5:
            climbers.values = model.centring @ (model.basis @ moved[:, :size].T)
            climbers.log_prob = (log_prob + (step[:, None] @ jacobian)[:, 0]).T
            climbers.converged[:] = True
            return True
        for _ in range(_HALVINGS):
            value, jacobian, partial = predictor.at(moved)
            fitted = np.exp(log_prob := offset + value)
            reached = (shares * log_prob - fitted).sum(axis=1)
            if all(better := reached > llf - 4e-15):
                break
            moved[~better] = (theta + moved)[~better] / 2
        else:
            return False
        theta, llf = moved, reached
    return False
