"""EM for a batch of starts, plain and accelerated."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, slices
from ordcat.solvers.mixture.likelihood import Mixture, Patterns

# From the expected counts by level and by covariate pattern, and the current mixture.
MStep = Callable[[Array, Array, Mixture, Array], Mixture]


@dataclass
class EM:
    patterns: Patterns
    counts: Array  # (data sets, patterns)
    source: Array  # each member's data set
    item_pseudo: Array  # (classes, levels)
    class_pseudo: Array  # (classes, covariate patterns)
    maximise: MStep

    def step(self, mixture: Mixture, members: Array) -> tuple[Mixture, Array]:
        """The next mixture, and the log posterior per case of this one."""
        tallies, values = [], []
        for part in slices(
            len(members), 8 * self.patterns.size * mixture.gamma.shape[1]
        ):
            members_mixture, counts = (
                mixture.take(part),
                self.counts[self.source[members[part]]],
            )
            shares, log_prob = self.patterns.posterior(members_mixture)
            value = np.einsum("bp,bp->b", counts, log_prob)
            if self.class_pseudo.any():
                value += (members_mixture.log_theta * self.item_pseudo).sum(axis=(1, 2))
                value += (
                    self.patterns.log_sizes(members_mixture.gamma) * self.class_pseudo
                ).sum(axis=(1, 2))
            shares *= counts[:, None]
            tallies.append(self.patterns.tallies(shares))
            values.append(value / counts.sum(axis=1))
        by_level, by_group = map(np.concatenate, zip(*tallies, strict=True))
        found = self.maximise(
            by_level + self.item_pseudo, by_group + self.class_pseudo, mixture, members
        )
        return found, np.concatenate(values)

    def run(
        self, mixture: Mixture, steps: int, tol: float = 0.0
    ) -> tuple[Array, Array]:
        """Plain steps, in place. Returns the last values, and who stood still."""
        return self._iterate(self.step, mixture, steps, tol)

    def accelerate(
        self,
        mixture: Mixture,
        cycles: int,
        tol: float,
        tidy: Callable[[Mixture], Mixture],
    ) -> tuple[Array, Array]:
        """SQUAREM (Varadhan and Roland 2008); ``tidy`` renormalises each leap."""
        longest = np.full(len(mixture.gamma), 4.0)

        def cycle(start: Mixture, members: Array) -> tuple[Mixture, Array]:
            first, _ = self.step(start, members)
            second, value = self.step(first, members)
            change = first.flat() - start.flat()
            bend = second.flat() - first.flat() - change
            # Probabilities on their way to zero must not set the length of the step.
            weight = np.concatenate(
                [np.exp(first.log_theta), np.ones(first.gamma.shape)], axis=2
            )
            ratio = (weight * change**2).sum(axis=(1, 2)) / (
                (weight * bend**2).sum(axis=(1, 2)) + 1e-300
            )
            length = np.clip(np.sqrt(ratio), 1, longest[members])[:, None, None]
            leap = start.flat() + np.clip(2 * length * change + length**2 * bend, -5, 5)
            third, reached = self.step(
                tidy(Mixture(*np.split(leap, [self.patterns.width], axis=2))), members
            )
            better = reached >= value
            longest[members] = np.clip(
                longest[members] * np.where(better, 2, 0.25), 2, 1e3
            )
            second.put(better, third.take(better))
            return second, np.fmax(reached, value)

        return self._iterate(cycle, mixture, cycles, tol)

    def _iterate(
        self,
        move: Callable[[Mixture, Array], tuple[Mixture, Array]],
        mixture: Mixture,
        count: int,
        tol: float,
    ) -> tuple[Array, Array]:
        live = np.arange(len(mixture.gamma))
        values, still = np.full(len(live), -np.inf), np.zeros(len(live), dtype=bool)
        for _ in range(count):
            found, value = move(mixture.take(live), live)
            mixture.put(live, found)
            still[live], values[live] = abs(value - values[live]) < tol, value
            if not len(live := live[~still[live]]):
                break
        return values, still
