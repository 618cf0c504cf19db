"""EM for a batch of starts, plain and accelerated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ordcat import _progress
from ordcat._common import Array, slices
from ordcat.solvers.mixture.expectation import Expectation
from ordcat.solvers.mixture.likelihood import Mixture


class Maximisation(Protocol):
    """An M step, on a state (batch, size) of its own choosing."""

    def mixture(self, state: Array) -> Mixture: ...
    def update(
        self, state: Array, by_level: Array, by_group: Array, members: Array
    ) -> Array:
        """The next state, from the expected cases by level and by covariates."""

    def weights(self, state: Array) -> Array:
        """How much a change in each entry matters."""


@dataclass
class EM:
    expectation: Expectation
    maximisation: Maximisation
    cases: Array  # of each data set
    source: Array  # each member's data set
    item_pseudo: Array  # (classes, levels)
    class_pseudo: Array  # (classes, covariate patterns)

    def step(
        self, state: Array, members: Array, valued: bool = True
    ) -> tuple[Array, Array]:
        """The next state, and if ``valued`` the log posterior per case of this one."""
        mixture, source = self.maximisation.mixture(state), self.source[members]
        parts = slices(len(members), self.expectation.entries * len(self.item_pseudo))
        found = (self.expectation(mixture.take(p), source[p], valued) for p in parts)
        by_level, by_group, value = map(np.concatenate, zip(*found, strict=True))
        if self.class_pseudo.any():
            log_sizes = self.expectation.patterns.log_sizes(mixture.gamma)
            value += (mixture.log_theta * self.item_pseudo).sum(axis=(1, 2))
            value += (log_sizes * self.class_pseudo).sum(axis=(1, 2))
            by_level += self.item_pseudo
            by_group += self.class_pseudo
        moved = self.maximisation.update(state, by_level, by_group, members)
        return moved, value / self.cases[source]

    def run(self, state: Array, steps: int, tol: float = 0.0) -> tuple[Array, Array]:
        """Plain steps, in place. Returns the last values and the last gains."""
        return _iterate(lambda now, who, _: self.step(now, who), state, steps, tol)

    def accelerate(self, state: Array, cycles: int, tol: float) -> tuple[Array, Array]:
        """As :meth:`run`, by SQUAREM (Varadhan and Roland 2008)."""
        longest = np.full(len(state), 4.0)

        def cycle(start: Array, members: Array, before: Array) -> tuple[Array, Array]:
            first, _ = self.step(start, members, False)
            # A value is dear, so the last leap's serves as long as there is one.
            fresh = not np.isfinite(before).all()
            second, value = self.step(first, members, fresh)
            change = first - start
            bend = second - first
            bend -= change
            # Probabilities on their way to zero must not set the length of the step.
            weight = self.maximisation.weights(first)
            sizes = [np.einsum("bi,bi->b", weight * v, v) for v in (change, bend)]
            length = np.sqrt(sizes[0] / (sizes[1] + 1e-300)).clip(1, longest[members])
            length = length.astype(start.dtype)[:, None]
            bend *= length**2
            bend += change * (2 * length)
            third, reached = self.step(start + bend.clip(-5, 5, out=bend), members)
            better = reached >= (value if fresh else before)
            longest[members] = np.clip(
                longest[members] * np.where(better, 2, 0.25), 2, 1e3
            )
            if len(worse := np.flatnonzero(~better)):
                third[worse], reached[worse] = self.step(second[worse], members[worse])
            return third, reached

        return _iterate(cycle, state, cycles, tol)


def _iterate(
    move: Callable[[Array, Array, Array], tuple[Array, Array]],
    state: Array,
    count: int,
    tol: float,
) -> tuple[Array, Array]:
    live = np.arange(len(state))
    values, gains = np.full(len(live), -np.inf), np.full(len(live), np.inf)
    for _ in range(count):
        _progress.pulse()
        state[live], value = move(state[live], live, values[live])
        gains[live], values[live] = abs(value - values[live]), value
        if not len(live := live[gains[live] >= tol]):
            break
    return values, gains
