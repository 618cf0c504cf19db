"""The probability that inequalities hold, estimated in stages if it is small."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat._tolerances import TRACE_SHARE
from ordcat.bayes.approximation import (
    LEAST_EFFICIENCY,
    Approximation,
    approximation,
    efficiency,
)
from ordcat.bayes.hamiltonian import Hamiltonian, warmed_up
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.solvers import functions
from ordcat.solvers.functions import Cached, Function, Node, Point
from ordcat.solvers.jacobian import Jacobian, Term

SMALLEST = 1e-30
_GROUPS = 10
_KEPT = 0.3  # the share of the particles that survives a stage
_FINAL_MOVES = 10


class Particles(NamedTuple):
    usual: int
    dear: int  # where each costs a pass over many cases


class Mass(NamedTuple):
    value: float
    relative_error: float
    is_bound: bool = False  # the true mass is smaller still


@dataclass(frozen=True, eq=False)
class Order(Cached[Array]):
    """Rows that must be at least zero, at x or at one of its images ``x @ matrix``.

    The density is the same at all images, and the rows can hold at only one of them.
    """

    rows: Function
    images: Array  # (images, n, n); the first is the identity

    @classmethod
    def plain(cls, rows: Function) -> Order:
        return cls(rows, np.eye(rows.n)[None])

    def value(self, at: Point) -> Array:
        """How far the worst row is below zero, (images, batch)."""
        moved = (Point(at.x @ matrix) for matrix in self.images[1:])
        points = itertools.chain([at], moved)
        return np.array([-each.value(self.rows).min(axis=1) for each in points])

    def depths(self, x: Array) -> Array:
        return self.value(Point(x))


class _Violation(Node):
    """How far the worst row is below zero, at the image where it is least so."""

    size = 1

    def __init__(self, order: Order) -> None:
        self.order = order

    def value(self, at: Point) -> Array:
        return at.value(self.order).min(axis=0)[:, None]

    def jacobian(self, at: Point) -> Jacobian:
        rows = self.order.rows
        images = self.order.images
        best = at.value(self.order).argmin(axis=0)
        moved = Point(_at_images(at.x, images, best)) if best.any() else at
        values = moved.value(rows)
        slopes = rows.gradient(moved, -1.0 * (values == values.min(axis=1)[:, None]))
        return Jacobian(_at_images(slopes, images.swapaxes(1, 2), best)[:, None])

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        return []  # a path turns by the slope alone


def _at_images(x: Array, images: Array, chosen: Array) -> Array:
    x = x.copy()
    for number in set(chosen.tolist()) - {0}:
        x[chosen == number] = x[chosen == number] @ images[number]
    return x


def _staged(
    target: Target, order: Order, free: Hamiltonian, x: Array, rng: np.random.Generator
) -> tuple[Array, list[Array] | None]:
    """Subset simulation: move the bounds in, as far as leaves some particles inside.

    Gives the mass by each group of particles, which never mix, so that their spread is
    the Monte Carlo error. Also each group's last particles inside; None if the mass is
    only a bound.
    """
    # The target's own bounds stay put: scaled up, they hardly feel the relaxation.
    bounds = functions.concatenate([order.rows, target.bounds * 1e12])
    sampler = Hamiltonian(bounds, free.root, rng)
    sampler.step = free.step
    sampler.relaxed = np.inf
    members = np.zeros(len(x), dtype=int)
    masses = np.ones(_GROUPS)
    moves = 2 if bounds.is_affine else 5
    size = len(x) // _GROUPS
    while True:
        depth = order.depths(x).reshape(-1, _GROUPS, size).swapaxes(0, 1)
        if (level := np.quantile(depth.min(axis=1), _KEPT, axis=1).max()) <= 0:
            break
        if masses.mean() < SMALLEST:
            return masses, None
        inside = depth <= level
        masses *= inside.sum(axis=(1, 2)) / size
        survivors = [
            np.resize(rng.permutation(np.flatnonzero(k)), size) for k in inside
        ]
        image, particle = np.divmod(survivors, size)
        x = x[(particle + size * np.arange(_GROUPS)[:, None]).ravel()]
        # By symmetry, one image stands for all from here on.
        x = _at_images(x, order.images, image.ravel())
        order = Order.plain(order.rows)
        sampler.relaxed = level * (1 + TRACE_SHARE)
        sampler.learn(x)
        for _ in range(moves):
            x, acceptance = sampler.move(x, target.energy, members)
            sampler.tune(acceptance, 1.5)
    mover = free if np.isinf(sampler.relaxed) else sampler
    shares = np.zeros(_GROUPS)
    last = [x[:0]] * _GROUPS
    for move in range(_FINAL_MOVES):
        x = mover.move(x, target.energy, members)[0]
        holds = order.depths(x).min(axis=0) <= 0
        shares += holds.reshape(_GROUPS, -1).mean(axis=1) / _FINAL_MOVES
        if move % 5 == 4:  # by then they have forgotten the last ones kept
            parts = zip(
                last, np.split(x, _GROUPS), np.split(holds, _GROUPS), strict=True
            )
            last = [np.vstack([before, now[kept]]) for before, now, kept in parts]
    return masses * shares, last


def _draws(
    target: Target, particles: int, rng: np.random.Generator
) -> tuple[Hamiltonian, Array]:
    sampler, x = warmed_up(target, 100, 100, rng)
    members = np.zeros(len(x), dtype=int)
    kept = []
    for _ in range(2 * -(-particles // len(x))):
        x = sampler.move(x, target.energy, members)[0]
        kept.append(x)
    return sampler, np.stack(kept[1::2], axis=1).reshape(-1, x.shape[1])  # by chain


def _smaller_side(order: Order, x: Array) -> tuple[Order, bool]:
    """The order in units of its spread or, if it mostly holds, its complement."""
    depths = order.depths(x)
    values = order.rows(_at_images(x, order.images, depths.argmin(axis=0)))
    if not np.isfinite(values).all():
        raise InferenceError("The prior is too diffuse to sample. Use a tighter one.")
    units = np.maximum(values.std(axis=0), TRACE_SHARE)
    order = Order(order.rows * (1 / units), order.images)
    if mostly_inside := bool((depths.min(axis=0) <= 0).mean() > 0.5):
        order = Order.plain(functions.wrap(_Violation(order), x.shape[1]))
    return order, mostly_inside


def _both(by_group: Array, is_bound: bool, is_complement: bool) -> tuple[Mass, Mass]:
    mean = float(by_group.mean())
    spread = 0.0 if is_bound else float(by_group.std(ddof=1) / np.sqrt(_GROUPS))
    small = Mass(mean, np.nan if is_bound else spread / mean, is_bound)
    large = Mass(1 - mean, spread / (1 - mean))
    return (large, small) if is_complement else (small, large)


def _by_weights(
    near: Approximation, order: Order, particles: int, rng: np.random.Generator
) -> tuple[Mass, Mass] | None:
    """``Q(A) E(w | A) / E(w)`` under the approximation Q; None if w varies too much."""
    # Particles are cheap here, and more of them make up for the weights' noise.
    size = 3 * particles // _GROUPS * _GROUPS
    x = near.draws(3 * size, rng)[:size]
    order, is_complement = _smaller_side(order, x)
    free = Hamiltonian(near.target.bounds, near.root, rng)
    by_group, inside = _staged(near.target, order, free, x, rng)
    if inside is not None:
        count = particles // _GROUPS
        everywhere = [near.log_weights(each[:count]) for each in np.split(x, _GROUPS)]
        within = [near.log_weights(rng.permutation(each)[:count]) for each in inside]
        if (
            not all(map(len, within))
            or efficiency(np.concatenate(within)) < LEAST_EFFICIENCY
        ):
            return None
        means = [
            [special.logsumexp(w) - np.log(len(w)) for w in side]
            for side in (within, everywhere)
        ]
        by_group = by_group * np.exp(np.subtract(means[0], means[1]))
    return _both(by_group, inside is None, is_complement)


def masses(
    target: Target, order: Order, particles: Particles, rng: np.random.Generator
) -> tuple[Mass, Mass]:
    """The mass where the order holds, and the mass of the rest."""
    has_one_mode = len(order.images) == 1
    near = approximation(target, rng) if target.is_dear and has_one_mode else None
    if near is not None and (found := _by_weights(near, order, particles.usual, rng)):
        return found
    sampler, x = _draws(
        target, particles.dear if target.is_dear else particles.usual, rng
    )
    order, is_complement = _smaller_side(order, x)
    by_group, inside = _staged(target, order, sampler, x, rng)
    return _both(by_group, inside is None, is_complement)
