"""EM for a batch of starts, plain and accelerated."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ordcat._common import Array, slices
from ordcat._tolerances import LEAST_POSITIVE
from ordcat.solvers.iteration import iterate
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
        """One E step and one M step of "Latent classes" in the mathematics.

        For the states (batch, size) of some members, gives the next ones and, if
        ``valued``, the log posterior per case (batch,) of these.
        """
        mixture = self.maximisation.mixture(state)
        source = self.source[members]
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

        def plain(members: Array, before: Array) -> Array:
            state[members], value = self.step(state[members], members)
            return value

        return iterate(plain, len(state), steps, tol)

    def accelerate(self, state: Array, cycles: int, tol: float) -> tuple[Array, Array]:
        """As :meth:`run`, by SQUAREM (Varadhan and Roland 2008)."""
        longest = np.full(len(state), 4.0)

        def cycle(members: Array, before: Array) -> Array:
            start = state[members]
            first, _ = self.step(start, members, False)
            # A value is dear, so the last leap's serves as long as there is one.
            fresh = not np.isfinite(before).all()
            second, value = self.step(first, members, fresh)
            change = first - start
            second_order = second - first
            second_order -= change
            # Probabilities on their way to zero must not set the length of the step.
            weight = self.maximisation.weights(first)
            sizes = [
                np.einsum("bi,bi->b", weight * v, v) for v in (change, second_order)
            ]
            length = np.sqrt(sizes[0] / (sizes[1] + LEAST_POSITIVE)).clip(
                1, longest[members]
            )
            length = length.astype(start.dtype)[:, None]
            second_order *= length**2
            second_order += change * (2 * length)
            third, reached = self.step(
                start + second_order.clip(-5, 5, out=second_order), members
            )
            better = reached >= (value if fresh else before)
            longest[members] = np.clip(
                longest[members] * np.where(better, 2, 0.25), 2, 1e3
            )
            if len(worse := np.flatnonzero(~better)):
                third[worse], reached[worse] = self.step(second[worse], members[worse])
            state[members] = third
            return reached

        return iterate(cycle, len(state), cycles, tol)
