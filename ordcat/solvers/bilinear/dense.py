"""Newton's method with dense matrices, for a few starts on small, full tables.

There the maximum is finite, and the time goes on the number of array operations. So
the effects and all vectors make one theta, and each derivative is one matrix product.
Here alone the batch is the first axis.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.members import Climbers
from ordcat.solvers.bilinear.model import Bilinear
from ordcat.solvers.systems import solve_positive

_MOST_WORK = 3e6  # multiplications for one step, beyond which sweeps are faster
_STEPS, _HALVINGS = 20, 6
_RIGID = 1e30  # the curvature that holds a coordinate at its bound


class Predictor:
    """Every term as a product of three factors, some of which are the constant 1.

    A factor's value in the cells is ``theta @ columns``, over its own part of theta.
    The log-linear part is the last factor but one, and the constant is the last.
    """

    def __init__(self, model: Bilinear) -> None:
        constant, roles, columns = len(model.vectors) + 1, [], []
        self.basis = model.centring @ model.basis
        for vector, [(product, place)] in enumerate(model.uses):
            factors = [f.vector for f in product.factors] + [constant] * 2
            roles.append((*(factors[(place + k) % 3] for k in range(3)), place))
            basis = self.basis[model.spans[vector], model.gap_spans[vector]]
            columns.append(basis.T.take(model.places[product.factors[place].axes], 1))
            if product.fixed is not None and not place:
                columns[-1] *= np.broadcast_to(product.fixed, model.shape).ravel()
        columns.append(model.design.T)
        roles.append((constant - 1, constant, constant, 0))
        self.columns, self.size = np.concatenate(columns), len(model.floor)
        self.by_cell = self.columns[: self.size].T.copy()
        sizes = [len(each) for each in columns]
        own, self.second, self.third, place = np.array(roles).repeat(sizes, 0).T
        self.carries, self.identity = 1.0 * (place == 0), np.eye(len(own))
        self.owns: Array = np.eye(constant + 1)[:, own]
        self.meets, self.together = self.owns[self.second], self.owns[own]
        self.floor = None
        if any(cone.has_bounds for cone, _ in model.vectors):
            self.floor = np.zeros(len(own)) - _RIGID
            self.floor[: self.size] = np.maximum(model.floor[:, 0], -_RIGID)

    def values(self, theta: Array) -> Array:
        """(all vectors, batch)."""
        return self.basis @ theta[:, : self.size].T

    def at(self, theta: Array) -> tuple[Array, Array, Array]:
        """Its value; its Jacobian (batch, theta, cells); and that less one factor."""
        factors = (theta[:, None] * self.owns) @ self.columns
        factors[:, -1] = 1
        partial = factors.take(self.third, 1) * self.columns
        jacobian = factors.take(self.second, 1) * partial
        return ((theta * self.carries)[:, None] @ jacobian)[:, 0], jacobian, partial

    def bend(self, partial: Array, excess: Array) -> Array:
        """The sum over cells of ``excess`` times the Hessian."""
        half, z = np.zeros((len(excess), *self.identity.shape)), slice(self.size)
        half[:, z, z] = (partial[:, z] * excess[:, None]) @ self.by_cell
        half *= self.meets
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
        self, theta: Array, gradient: Array, information: Array, bend: Array
    ) -> tuple[Array, bool]:
        """Within the bounds; and whether all are Newton's steps, not Fisher's."""
        step, positive = self._solved(theta, gradient, information, bend)
        if not (exact := all(positive)):
            bend[~positive] = 0
            step = self._solved(theta, gradient, information, bend)[0]
        return step, exact

    def _solved(
        self, theta: Array, gradient: Array, information: Array, bend: Array
    ) -> tuple[Array, Array]:
        hessian = information - bend
        if self.floor is None:
            return solve_positive(hessian, gradient)
        least = self.floor - theta
        closing = gradient <= least * information.diagonal(0, 1, 2)
        while True:
            spring = closing * _RIGID
            step, positive = solve_positive(
                hessian + self.identity * spring[:, None], gradient + spring * least
            )
            if not np.count_nonzero(crossing := (step < least) > closing):
                return np.where(closing, least, step), positive
            closing |= crossing


def information_of(jacobian: Array, fitted: Array) -> Array:
    root = jacobian * np.sqrt(fitted)[:, None]
    return root @ root.swapaxes(1, 2)


def suits(model: Bilinear, shares: Array) -> bool:
    """For shares (batch, cells)."""
    size = model.design.shape[1] + len(model.floor)
    return (
        len(shares) * (model.cells + 1000) * size**2 < _MOST_WORK
        and len(model.design) == model.cells
        and not model.mixing
        and all(len(uses) == 1 for uses in model.uses)
        and np.count_nonzero(shares) == shares.size
    )


class Summit(NamedTuple):
    theta: Array
    log_prob: Array
    # The Hessian is bend - information.
    information: Array
    bend: Array


def ascended(
    predictor: Predictor,
    theta: Array,
    shares: Array,
    log_prob: Array | None,
    maxiter: int,
    tol: float,
    wary: bool = False,
) -> Summit | None:
    """The maxima of all members, if all are reached.

    ``log_prob`` is that at the start, if theta leaves out the log-linear part. With
    ``wary``, give up where the likelihood is not concave or an ordered product
    vanishes: from there a step can land on another hill.
    """
    value, jacobian, partial = predictor.at(theta)
    log_prob = value if log_prob is None else log_prob
    offset, fitted = log_prob - value, np.exp(log_prob)
    llf = (shares * log_prob - fitted).sum(axis=1)
    # From carriers of zero, the first step finds those alone.
    opening = not np.count_nonzero(theta * predictor.carries)
    carrying, error = predictor.carries * (predictor.floor == 0), np.nan
    for count in range(-opening, min(maxiter, _STEPS) - opening):
        excess = shares - fitted
        gradient = (jacobian @ excess[..., None])[..., 0]
        information = information_of(jacobian, fitted)
        bend = predictor.bend(partial, excess) if count >= 0 else 0 * information
        if count <= 0:
            stiffness = predictor.stiffness(theta, information.diagonal(0, 1, 2))
        information += stiffness
        step, exact = predictor.step(theta, gradient, information, bend)
        moved = theta + step
        if wary and not (exact and all(moved @ carrying)):
            return None
        # The step leaves the square of the error that it finds, times a constant
        # that the last step shows.
        before, error = error, np.vdot(abs(step), abs(gradient)) if exact else np.nan
        foreseen = error < tol and error**3 < (tol * before) ** 2
        if count >= 0 and (error < tol**1.5 or foreseen):
            return Summit(moved, offset + predictor.at(moved)[0], information, bend)
        for _ in range(_HALVINGS):
            value, jacobian, partial = predictor.at(moved)
            fitted = np.exp(log_prob := offset + value)
            reached = (shares * log_prob - fitted).sum(axis=1)
            if all(better := reached > llf - 4e-15):
                break
            moved[~better] = (theta + moved)[~better] / 2
        else:
            return None
        theta, llf = moved, reached
    return None


def arrived(
    model: Bilinear, climbers: Climbers, maxiter: int, tol: float, wary: bool = False
) -> bool:
    """Move all members to their maxima and say so, or leave all as they are."""
    if not suits(model, shares := climbers.shares.T):
        return False
    predictor, z = Predictor(model), model.reader @ climbers.values
    theta = np.zeros((len(shares), len(predictor.columns)))
    theta[:, : len(z)] = np.maximum(z, model.floor).T
    found = ascended(predictor, theta, shares, climbers.log_prob.T, maxiter, tol, wary)
    if found is not None:
        climbers.values = predictor.values(found.theta)
        climbers.log_prob = found.log_prob.T
        climbers.converged[:] = True
    return found is not None
