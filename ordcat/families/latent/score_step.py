"""The M step under ``association="RC"``: each item's table, by the bilinear engine.

It is dearer than Newton's method, but it reaches maxima at infinity.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from ordcat._common import Array
from ordcat.families.latent.data import Tie
from ordcat.families.latent.mstep import FreeStep
from ordcat.families.latent.scores import ItemScores
from ordcat.solvers.bilinear import search
from ordcat.solvers.bilinear.cones import Cone, cone_for
from ordcat.solvers.bilinear.model import row_column_model
from ordcat.solvers.mixture.likelihood import Mixture

_SPECK = 1e-9  # an expected share below this is an empty cell
_CASES = 1000  # sets how near to a limit the engine goes


def _cones(parameterization: ItemScores, tie: Tie) -> tuple[list[Cone | None], int]:
    """Of an item's class and level scores, and how many rows they stand for."""
    rows = parameterization.rows
    matrix = rows.function.slope.array
    offset = rows.function.offset
    found = []
    taken = 0
    for places in (tie.slopes, tie.inner):
        mine = matrix[:, places].any(axis=1) & ~np.delete(matrix, places, 1).any(axis=1)
        mine &= (offset == 0) | (places is tie.inner)
        block = matrix[mine][:, places]
        equality = rows.equality[mine]
        if places is tie.inner:  # the last level's score is 1, and above the first's
            block = np.column_stack([block, offset[mine]])
            if len(rows):
                block = np.vstack([block, np.eye(len(places) + 1)[-1]])
                equality = np.append(equality, False)
        block = np.column_stack([-block.sum(axis=1), block])  # the first score is 0
        found.append(cone_for(block, equality))
        taken += int(mine.sum())
    return found, taken


class ScoreStep(FreeStep):
    """The state is the log of the expected tables, so any leap gives a fit in form."""

    def __init__(self, parameterization: ItemScores) -> None:
        super().__init__(parameterization)
        self.alike: dict[tuple[Cone, ...], list[int]] = {}
        taken = 0
        for item, tie in enumerate(parameterization.ties):
            cones, count = _cones(parameterization, tie)
            self.alike.setdefault(tuple(filter(None, cones)), []).append(item)
            taken += count
        # Not if a constraint ties scores to anything else.
        rows = parameterization.rows
        roomy = all(len(p) == 2 and all(c.basis.size for c in p) for p in self.alike)
        linear = rows.function.is_affine and taken == len(rows)
        self.applies = parameterization.kind == "RC" and linear and roomy

    def mixture(self, state: Array) -> Mixture:
        shares = np.exp(state[:, : self.split]).reshape(len(state), self.classes, -1)
        shares, logs = shares * (shares > _SPECK), np.empty(shares.shape)
        for cones, items in self.alike.items():
            model = row_column_model(*cones)
            places = self.items.starts[items, None] + np.arange(model.shape[1])
            tables = _CASES * shares[:, :, places].swapaxes(1, 2)
            found = search.maximise(model, tables.reshape(-1, model.cells), tol=1e-7)
            fitted = special.log_softmax(found.log_prob.reshape(tables.shape), axis=3)
            logs[:, :, places] = fitted.swapaxes(1, 2)
        return Mixture(logs, self._gamma(state))

    def state(self, mixture: Mixture) -> Array:
        sizes = np.exp(self.parameterization.patterns.log_sizes(mixture.gamma))
        shares = np.exp(mixture.log_theta) * sizes.mean(axis=2, keepdims=True)
        return self._joined(np.log(shares + _SPECK / 10), mixture.gamma)

    def update(
        self, state: Array, by_level: Array, by_group: Array, members: Array
    ) -> Array:
        shares = by_level / by_group.sum(axis=(1, 2), keepdims=True)
        gamma = self.next_gamma(state, by_group)
        return self._joined(np.log(shares + _SPECK / 10), gamma)
