"""Hamiltonian Monte Carlo that reflects at bounds, for many chains in one batch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ordcat import _progress
from ordcat._common import Array, blocks
from ordcat._tolerances import LEAST_POSITIVE
from ordcat.bayes.target import CACHED, Target
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.problem import WeightedSum

_MOST_BOUNCES = 200
_MOST_STEPS = 50
_WELL_GUIDED = 0.8  # the acceptance that exact gradients are tuned to


class Hamiltonian:
    """Moves that leave a truncated density unchanged.

    A path bounces off a linear bound exactly where it hits. At a curved bound it turns
    at each point that lies outside, and is rejected if it ends there (Neal 2003).
    """

    def __init__(self, bounds: Function, root: Array, rng: np.random.Generator) -> None:
        curved = bounds.curved_rows()
        self.flat = bounds[~curved]
        self.curved = bounds[curved]
        self.rng = rng
        self.step = 0.4
        self.duration = 1.7
        self.relaxed = 0.0  # how far every bound is moved out
        # A stand-in for the gradient; the exact energy still decides what is accepted.
        self.guide: Callable[[Array], Array] | None = None
        self._known: tuple[Array, Array] | None = None  # the last x, and its energy
        self._use(root)

    def _use(self, root: Array) -> None:
        self.root = root
        self.normals = self.flat.slope.matrix @ root
        lengths = np.maximum(
            (self.normals**2).sum(axis=1, keepdims=True), LEAST_POSITIVE
        )
        self.mirrors = 2 * self.normals / lengths

    def learn(self, draws: Array) -> None:
        """Move the metric towards the covariance of some draws."""
        white = (draws - draws.mean(axis=0)) @ np.linalg.pinv(self.root).T
        count, size = white.shape
        observed = white.T @ white / count
        trust = count / (count + 10 * size)
        mixed = trust * observed + (1 - trust) * np.diag(np.diag(observed))
        self._use(self.root @ np.linalg.cholesky(mixed + 1e-3 * np.eye(size)))

    def tune(self, acceptance: float, rate: float) -> None:
        if self.guide is not None:  # shorter steps would not mend its error
            return
        goal = 0.7 if self.curved.size else 0.8
        self.step = min(self.step * np.exp(rate * (acceptance - goal)), 1.2)

    def _drift(self, x: Array, momentum: Array, time: Array) -> Array:
        """Fly for a time; the momentum is reflected in place."""
        shift = momentum * time[:, None]
        if not self.flat.size:
            return x + shift @ self.root.T
        room = self.flat.slope.dot(x) + (self.flat.offset + self.relaxed)
        end = room + shift @ self.normals.T
        live = np.flatnonzero((end < 0).any(axis=1))
        end = end[live]
        time = time[live]
        for _ in range(_MOST_BOUNCES):
            if not len(live):
                break
            speed = momentum[live] @ self.normals.T
            # How long ago each bound was crossed; the earliest crossing counts.
            since = np.minimum(end, 0) / np.minimum(speed, -LEAST_POSITIVE)
            since[speed >= 0] = 0
            bound = since.argmax(axis=1)
            each = np.arange(len(live))
            kick = speed[each, bound, None] * self.mirrors[bound]
            undone = kick * since[each, bound, None]
            momentum[live] -= kick
            shift[live] -= undone
            end -= undone @ self.normals.T
            going = (end < 0).any(axis=1)
            live = live[going]
            end = end[going]
        shift[live] = np.nan
        return x + shift @ self.root.T

    def _turn(self, at: Point, momentum: Array) -> None:
        depth = np.minimum(at.value(self.curved) + self.relaxed, 0)
        if (outside := depth.any(axis=1)).any():
            normal = self.curved.gradient(at, depth)[outside] @ self.root
            along = (momentum[outside] * normal).sum(1) / (normal**2).sum(1)
            momentum[outside] -= 2 * along[:, None] * normal

    def _flown(
        self,
        energy: WeightedSum,
        steps: int,
        x: Array,
        momentum: Array,
        length: Array,
        members: Array,
        before: Array | None,
    ) -> tuple[Array, Array, Array]:
        """Where leapfrog steps end, the chance to accept that, and both energies."""
        if before is None:
            before = energy.value(Point(x), members)
        kinetic = (momentum**2).sum(axis=1) / 2
        new = self._drift(x, momentum, length / 2)
        for remaining in range(steps - 1, -1, -1):
            at = Point(new)
            force = self.guide(new) if self.guide else energy.gradient(at, members)
            half_kick = force @ self.root * (length[:, None] / 2)
            momentum -= half_kick
            if self.curved.size:
                self._turn(at, momentum)
            momentum -= half_kick
            new = self._drift(new, momentum, length if remaining else length / 2)
        at = Point(new)
        after = energy.value(at, members)
        gain = before + kinetic - after - (momentum**2).sum(axis=1) / 2
        chance = np.where(np.isfinite(gain), np.exp(np.minimum(gain, 0)), 0.0)
        if self.curved.size:
            chance *= (at.value(self.curved) >= -self.relaxed).all(axis=1)
        return new, chance, np.column_stack([before, after])

    def move(
        self, x: Array, energy: WeightedSum, members: Array
    ) -> tuple[Array, float]:
        """One transition of each row of x, and the mean chance of acceptance."""
        rng = self.rng
        new = np.empty(x.shape)
        chance = np.empty(len(x))
        steps = int(min(np.ceil(self.duration / self.step), _MOST_STEPS))
        length = min(self.step, self.duration / steps) * rng.uniform(0.7, 1.3, len(x))
        # Steps that suit the bulk cannot enter or leave a steep tail.
        short = rng.random(len(x)) < 0.2
        length = np.where(short, length * rng.uniform(0.25, 0.6, len(x)), length)
        momentum = rng.standard_normal((len(x), self.root.shape[1]))
        block = max(100, CACHED // max(f.size for f, _ in energy.parts))
        energies = np.empty((len(x), 2))
        known = self._known[1] if self._known and self._known[0] is x else None
        with np.errstate(all="ignore"):  # a path that overflows is rejected
            for part in blocks(len(x), block):
                _progress.pulse()
                before = None if known is None else known[part]
                new[part], chance[part], energies[part] = self._flown(
                    energy,
                    steps,
                    x[part],
                    momentum[part],
                    length[part],
                    members[part],
                    before,
                )
        accepted = rng.random(len(x)) < chance
        typical = chance if short.all() else chance[~short]
        x = np.where(accepted[:, None], new, x)
        if self.guide is not None:  # then the energy is one and the same at each move
            self._known = x, np.where(accepted, energies[:, 1], energies[:, 0])
        return x, float(typical.mean())


def warmed_up(
    target: Target, chains: int, rounds: int, rng: np.random.Generator
) -> tuple[Hamiltonian, Array]:
    """A tuned sampler, and chains that have forgotten their start."""
    sampler = Hamiltonian(target.bounds, target.root, rng)
    x = np.tile(target.centre, (chains, 1))
    members = np.zeros(chains, dtype=int)
    if target.is_dear:
        sampler.guide = target.normal_force
        rates = []
        for _ in range(20):
            x, acceptance = sampler.move(x, target.energy, members)
            rates.append(acceptance)
        if np.mean(rates[5:]) < _WELL_GUIDED:
            sampler = Hamiltonian(target.bounds, target.root, rng)
    for stage, share in enumerate((0.15, 0.25, 0.4, 0.2)):
        seen = []
        for _ in range(max(int(share * rounds), 3)):
            x, acceptance = sampler.move(x, target.energy, members)
            sampler.tune(acceptance, 0.3 if stage == 3 else 1.0)
            seen.append(x)
        if stage < 3:
            sampler.learn(np.vstack(seen[len(seen) // 4 :]))
    return sampler, x


def sample(target: Target, draws: int, chains: int, rng: np.random.Generator) -> Array:
    """Draws of x, as (draws, chains, n)."""
    rounds = int(np.clip(200 * target.basis.shape[1] / chains, 100, 600))
    sampler, x = warmed_up(target, chains, rounds, rng)
    kept = np.empty((draws, *x.shape))
    members = np.zeros(chains, dtype=int)
    _progress.start_pace()
    for draw in range(draws):
        kept[draw] = x = sampler.move(x, target.energy, members)[0]
        _progress.advance()
    return kept
