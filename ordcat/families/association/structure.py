"""Which parameters an association model has, and where they stand in a vector."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat.constraints.bound import Axis, subscripted
from ordcat.likelihood.specification import Specification

KINDS = {
    "independence": "independence model",
    "U": "uniform (U) association model",
    "R": "row-effects (R) association model",
    "C": "column-effects (C) association model",
    "R+C": "R+C association model",
    "RC": "RC association model",
    "unidiff": "uniform-difference (unidiff) association model",
}
ESTIMATED = {"R": (0,), "C": (1,), "R+C": (0, 1), "RC": (0, 1)}
FIXED = {"U": (0, 1), "R": (1,), "C": (0,), "R+C": (0, 1)}


@dataclass(frozen=True, eq=False)
class AssociationSpecification(Specification):
    impossible: Array  # the codes of the structural zeros
    kind: str
    fixed_scores: list[Array | None]
    scaling: str
    dimensions: int
    diagonal: bool
    homogeneous: bool
    layer_effect: str


class ScoreBlock(NamedTuple):
    """Scores that are normalised together, and whose size trades off with phi."""

    positions: Array  # (sets, dimensions, levels)
    weights: Array
    power: int  # 2 if rows and columns share them


class Structure:
    """``log m = row effect + column effect + diagonal + sum(phi * row * column)``.

    There is a set of scores, and a phi, for each layer or one for all layers.
    """

    def __init__(self, specification: AssociationSpecification, absorb: bool) -> None:
        table = specification.table
        kind = specification.kind
        scaling = specification.scaling
        layer_effect = specification.layer_effect
        self.table = table
        self.kind = kind
        self.scaling = scaling
        self.axes = [Axis.of(*each) for each in table.labels.items()]
        self.dimensions = specification.dimensions
        self.homogeneous = specification.homogeneous
        self.layered = len(table.shape) == 3
        self.sizes = table.shape[:2]
        self.layers = table.shape[2] if self.layered else 1
        self.n_score_sets = self.layers if layer_effect == "separate" else 1
        self.n_strengths = 1 if layer_effect == "constant" else self.layers
        self.estimated = ESTIMATED.get(kind, ())
        self.sides = self.estimated[: 2 - self.homogeneous]  # with scores of their own
        self.margins = [m / m.sum() for m in map(table.margin, (0, 1))]
        self.weights = [self._weights(k) for k in (0, 1)]
        self.given = [
            np.arange(1.0, size + 1) if given is None else given
            for size, given in zip(self.sizes, specification.fixed_scores, strict=True)
        ]
        self.fixed = [np.zeros(0)] * 2
        self.spreads = [1.0, 1.0]
        for k in FIXED.get(kind, ()):
            weights = (
                self.weights[k] if scaling == "marginal" else np.ones(self.sizes[k])
            )
            centred = self.given[k] - np.average(self.given[k], weights=weights)
            self.spreads[k] = math.sqrt(weights @ centred**2) or 1.0
            self.fixed[k] = centred / self.spreads[k]
        # Whether the scores take up phi, which makes the model log-linear.
        one_each = self.n_score_sets == self.n_strengths
        self.absorbed = absorb and kind in ("R", "C", "R+C") and one_each
        self._lay_out(specification.diagonal)

    def _weights(self, side: int) -> Array:
        margin = np.mean(self.margins, 0) if self.homogeneous else self.margins[side]
        return margin if self.scaling == "marginal" else 1.0 * (margin > 0)

    def outer_axes(self, layers: int) -> list[Axis]:
        """The layer and the dimension, where there are several."""
        found = self.axes[2:] if layers > 1 else []
        if self.dimensions > 1:
            found.append(Axis("dimension", tuple(range(1, self.dimensions + 1))))
        return found

    def _block(self, title: str, axes: list[Axis], *shape: int) -> Array:
        """The positions of some further parameters."""
        first = len(self.names)
        self.names += subscripted(title, axes)
        return np.arange(first, len(self.names)).reshape(shape)

    def _lay_out(self, diagonal: bool) -> None:
        (row, col, *layer) = self.axes
        kind = self.kind
        self.names: list[str] = []
        self.phi = self.rho = self.diagonal = np.zeros((0, 0), dtype=int)
        self.scores = dict[int, Array]()
        self.pattern = np.zeros((0, 0, 0), dtype=int)
        outer = self.outer_axes(self.n_strengths)
        shape = (-1, self.dimensions)
        if kind != "independence":
            self.phi = self._block("phi", outer, *shape)
        simple = kind in ("U", "R", "C", "RC") and self.dimensions == 1
        if simple and self.scaling == "marginal":
            self.rho = self._block("rho", outer, *shape)
        for k in self.sides:
            title = "score" if self.homogeneous else self.axes[k].name
            axes = [*self.outer_axes(self.n_score_sets), self.axes[k]]
            self.scores[k] = self._block(title, axes, *shape, self.sizes[k])
        if self.homogeneous:
            self.scores[1] = self.scores[0]
        if kind == "unidiff":
            self.pattern = self._block("pattern", [row, col], 1, 1, -1)
        if diagonal:
            self.diagonal = self._block("diagonal", [*layer, row], self.layers, -1)
        self.n_shown = len(self.names)
        self.effects = [
            self._block(f"main {a.name}", [*layer, a], self.layers, -1)
            for a in (row, col)
        ]
        if self.kind == "unidiff":
            weights = np.outer(*self.weights).ravel()
            self.factors = [ScoreBlock(self.pattern, weights, 1)]
        elif self.kind == "R+C":
            both = np.concatenate(list(self.scores.values()), axis=2)
            self.factors = [ScoreBlock(both, np.concatenate(self.weights), 1)]
        else:
            power = 1 + self.homogeneous
            self.factors = [
                ScoreBlock(self.scores[k], self.weights[k], power) for k in self.sides
            ]

    @property
    def n(self) -> int:
        return len(self.names)

    @property
    def bilinear(self) -> bool:
        return bool(self.factors) and not self.absorbed

    @property
    def rotates(self) -> bool:
        """Whether the dimensions can be mixed without changing the fit."""
        return self.dimensions > 1 and self.n_score_sets == self.n_strengths

    @property
    def plain(self) -> bool:
        extras = self.layered or self.homogeneous or self.diagonal.size
        return not extras and self.dimensions == 1

    @property
    def raw_units(self) -> Array:
        """Undoes the normalisation of the fixed scores, in the raw scaling."""
        units = np.ones(self.n)
        if self.scaling == "raw":
            for k, positions in self.scores.items():
                units[positions] = 1 / self.spreads[1 - k]
            if self.kind == "U":
                units[self.phi] = 1 / math.prod(self.spreads)
        return units

    def products(self, x: Array, dimensions: slice = slice(None)) -> Array:
        """In RC, the sum of some dimensions, (batch, strengths, rows, columns)."""
        phi, rows, cols = (
            x.take(b[:, dimensions], 1) for b in (self.phi, *self.scores.values())
        )
        return (rows * phi[..., None]).swapaxes(2, 3) @ cols

    def sizes_of(self, x: Array) -> list[Array]:
        """The norm of each factor, (batch, sets, dimensions)."""
        return [np.sqrt(x.take(f.positions, 1) ** 2 @ f.weights) for f in self.factors]

    def strength(self, x: Array, sizes: list[Array]) -> Array:
        """Phi for normalised scores, (batch, strengths, dimensions)."""
        phi = (
            np.ones((len(x), *self.phi.shape)) if self.absorbed else x.take(self.phi, 1)
        )
        for factor, size in zip(self.factors, sizes, strict=True):
            phi = phi * size**factor.power
        return phi

    def idle(self, strength: Array, tol: float = 1e-7) -> Array:
        """The sets of scores (batch, sets, dimensions) that carry no association."""
        small = abs(strength) < tol
        shared = self.n_score_sets < self.n_strengths
        return np.asarray(small.all(axis=1, keepdims=True)) if shared else small

    def vanished(self, x: Array, tol: float = 1e-7) -> Array:
        return self.idle(self.strength(x, self.sizes_of(x)), tol)
