"""Newton's method with dense matrices, for a few starts on small, full tables.

There the maximum is finite, and the time goes on the number of array operations. So
the effects and all vectors make one theta, and each derivative is one matrix product.
Here alone the batch is the first axis.
"""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.members import Climbers, poisson_llf
from ordcat.solvers.bilinear.model import Bilinear
from ordcat.solvers.systems import solve_positive

_MOST_WORK = 3e6  # multiplications for one step, beyond which sweeps are faster
_STEPS, _HALVINGS = 20, 6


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
        self.carries = place == 0
        self.owns = np.arange(constant + 1)[:, None] == own
        self.meets, self.together = self.second[:, None] == own, own[:, None] == own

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
        pull *= ~self.carries / np.sqrt((pull * theta) @ self.together + 1e-200)
        return pull[:, None] * pull[..., None] * self.together


def _bounded_step(
    gradient: Array, information: Array, bend: Array, least: Array
) -> tuple[Array, Array]:
    """Newton's step, or else Fisher's, not below ``least``; and who took Newton's."""
    curvature, identity = information.diagonal(0, 1, 2), np.eye(gradient.shape[1])
    information = information * (1 + 1e-11 * identity)  # R+C has a trend to spare
    hessian, exact = information - bend, np.ones(len(gradient), dtype=bool)
    closing = gradient <= least * curvature
    while True:
        forced, held = np.where(closing, least, 0), closing | (curvature == 0)
        rhs = gradient - (hessian @ forced[..., None])[..., 0]
        step, positive = solve_positive(
            np.where(held[:, None] | held[..., None], identity, hessian),
            np.where(held, forced, rhs),
        )
        crossing, failed = (step < least) & ~closing, exact & ~positive
        if not (crossing.any() or failed.any()):
            return step, exact
        closing |= crossing
        hessian[failed], exact[failed] = information[failed], False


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

    With ``wary``, give up where the likelihood is not concave or a product vanishes:
    from there a step can land on another hill.
    """
    if not _suits(model, climbers):
        return False
    predictor, size = _Predictor(model), len(model.floor)
    floor = np.append(model.floor, [-np.inf] * model.design.shape[1])
    theta = np.zeros((len(climbers.table), len(floor)))
    theta[:, :size] = np.maximum(model.reader @ climbers.values, model.floor).T
    value, jacobian, partial = predictor.at(theta)
    shares, log_prob, llf = climbers.shares.T, climbers.log_prob.T, climbers.llf()
    offset = log_prob - value
    for _ in range(min(maxiter, _STEPS)):
        excess = shares - (fitted := np.exp(log_prob))
        gradient = (jacobian @ excess[..., None])[..., 0]
        information = (jacobian * fitted[:, None]) @ jacobian.swapaxes(1, 2)
        information += predictor.stiffness(theta, information.diagonal(0, 1, 2))
        step, exact = _bounded_step(
            gradient, information, predictor.bend(partial, excess), floor - theta
        )
        if wary and not (
            exact.all() and (theta + step)[:, model.carrying].any(1).all()
        ):
            return False
        # The step squares the error that it finds.
        done = np.vdot(abs(step), abs(gradient)) < tol**1.5 and exact.all()
        before = llf - 4e-15
        for _ in range(_HALVINGS):
            value, jacobian, partial = predictor.at(theta + step)
            log_prob = offset + value
            llf = poisson_llf(climbers.shares, log_prob.T)
            if (better := llf > before).all():
                break
            step[~better] /= 2
        else:
            return False
        theta += step
        if done:
            climbers.values = model.centring @ (model.basis @ theta[:, :size].T)
            climbers.log_prob, climbers.converged[:] = log_prob.T, True
            return True
    return False
