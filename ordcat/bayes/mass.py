"""The probability that inequalities hold, estimated in stages if it is small."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat.bayes.hamiltonian import Hamiltonian, warmed_up
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Node, Point
from ordcat.solvers.jacobian import Jacobian, Term

SMALLEST = 1e-30
_GROUPS = 10
_KEPT = 0.3  # the share of the particles that survives a stage
_FINAL_MOVES = 10


class Mass(NamedTuple):
    value: float
    relative_error: float
    is_bound: bool = False  # the true mass is smaller still


class _Violation(Node):
    """How far the worst row is below zero."""

    size = 1

    def __init__(self, rows: Function) -> None:
        self.rows = rows

    def value(self, at: Point) -> Array:
        return -at.value(self.rows).min(axis=1, keepdims=True)

    def jacobian(self, at: Point) -> Jacobian:
        worst = at.value(self.rows) == -at.value(self)
        return Jacobian(self.rows.gradient(at, -1.0 * worst)[:, None])

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        worst = at.value(self.rows) == -at.value(self)
        return self.rows.curvature(at, -weights * worst)


def _staged(
    target: Target,
    rows: Function,
    free: Hamiltonian,
    x: Array,
    rng: np.random.Generator,
) -> Mass:
    """Subset simulation: move the bounds in, as far as leaves some particles inside.

    Groups of particles never mix, so their spread gives the Monte Carlo error.
    """
    # The target's own bounds stay put: scaled up, they hardly feel the relaxation.
    bounds = functions.concatenate([rows, target.bounds * 1e12])
    sampler = Hamiltonian(bounds, free.root, rng)
    sampler.step, sampler.relaxed = free.step, np.inf
    members, masses = np.zeros(len(x), dtype=int), np.ones(_GROUPS)
    moves = 2 if bounds.is_affine else 5

    def depths(x: Array) -> Array:
        return -rows(x).min(axis=1).reshape(_GROUPS, -1)

    while (level := np.quantile(depth := depths(x), _KEPT, axis=1).max()) > 0:
        if masses.mean() < SMALLEST:
            return Mass(float(masses.mean()), np.nan, True)
        inside = depth <= level
        masses *= inside.mean(axis=1)
        size = depth.shape[1]
        survivors = [
            np.resize(rng.permutation(np.flatnonzero(k)), size) for k in inside
        ]
        x = x[(np.array(survivors) + size * np.arange(_GROUPS)[:, None]).ravel()]
        sampler.relaxed = level * (1 + 1e-12)
        sampler.learn(x)
        for _ in range(moves):
            x, acceptance = sampler.move(x, target.energy, members)
            sampler.tune(acceptance, 1.5)
    mover, shares = free if np.isinf(sampler.relaxed) else sampler, np.zeros(_GROUPS)
    for _ in range(_FINAL_MOVES):
        x = mover.move(x, target.energy, members)[0]
        shares += (depths(x) <= 0).mean(axis=1) / _FINAL_MOVES
    masses *= shares
    error = masses.std(ddof=1) / np.sqrt(_GROUPS) / masses.mean()
    return Mass(float(masses.mean()), float(error))


def masses(
    target: Target, rows: Function, particles: int, rng: np.random.Generator
) -> tuple[Mass, Mass]:
    """The mass where all rows are at least zero, and the mass of the rest."""
    sampler, x = warmed_up(target, 100, 100, rng)
    members, kept = np.zeros(len(x), dtype=int), []
    for _ in range(2 * -(-particles // len(x))):
        x = sampler.move(x, target.energy, members)[0]
        kept.append(x)
    x = np.stack(kept[1::2], axis=1).reshape(-1, x.shape[1])  # a chain's draws adjoin
    values = rows(x)
    if not np.isfinite(values).all():
        raise InferenceError("The prior is too diffuse to sample. Use a tighter one.")
    rows = rows * (1 / np.maximum(values.std(axis=0), 1e-12))
    mostly_inside = (values >= 0).all(axis=1).mean() > 0.5
    rare = functions.wrap(_Violation(rows), rows.n) if mostly_inside else rows
    small = _staged(target, rare, sampler, x, rng)
    spread = 0.0 if small.is_bound else small.relative_error * small.value
    large = Mass(1 - small.value, spread / (1 - small.value))
    return (large, small) if mostly_inside else (small, large)
