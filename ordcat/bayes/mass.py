"""The probability that inequalities hold, estimated in stages if it is small."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import TRACE_SHARE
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
) -> Mass:
    """Subset simulation: move the bounds in, as far as leaves some particles inside.

    Groups of particles never mix, so their spread gives the Monte Carlo error.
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
            return Mass(float(masses.mean()), np.nan, True)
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
    for _ in range(_FINAL_MOVES):
        x = mover.move(x, target.energy, members)[0]
        holds = order.depths(x).min(axis=0) <= 0
        shares += holds.reshape(_GROUPS, -1).mean(axis=1) / _FINAL_MOVES
    masses *= shares
    error = masses.std(ddof=1) / np.sqrt(_GROUPS) / masses.mean()
    return Mass(float(masses.mean()), float(error))


def masses(
    target: Target, order: Order, particles: int, rng: np.random.Generator
) -> tuple[Mass, Mass]:
    """The mass where the order holds, and the mass of the rest."""
    sampler, x = warmed_up(target, 100, 100, rng)
    members = np.zeros(len(x), dtype=int)
    kept = []
    for _ in range(2 * -(-particles // len(x))):
        x = sampler.move(x, target.energy, members)[0]
        kept.append(x)
    x = np.stack(kept[1::2], axis=1).reshape(-1, x.shape[1])  # a chain's draws adjoin
    depths = order.depths(x)
    values = order.rows(_at_images(x, order.images, depths.argmin(axis=0)))
    if not np.isfinite(values).all():
        raise InferenceError("The prior is too diffuse to sample. Use a tighter one.")
    units = np.maximum(values.std(axis=0), TRACE_SHARE)
    order = Order(order.rows * (1 / units), order.images)
    if mostly_inside := (depths.min(axis=0) <= 0).mean() > 0.5:
        order = Order.plain(functions.wrap(_Violation(order), x.shape[1]))
    small = _staged(target, order, sampler, x, rng)
    spread = 0.0 if small.is_bound else small.relative_error * small.value
    large = Mass(1 - small.value, spread / (1 - small.value))
    return (large, small) if mostly_inside else (small, large)
