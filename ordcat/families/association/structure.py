"""Which parameters an association model has, and where they stand in a vector."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat.constraints.bound import Axis

if TYPE_CHECKING:
    from ordcat.families.association.family import AssociationSpecification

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


class ScoreBlock(NamedTuple):
    """Scores that are normalised together, and whose size trades off with phi."""

    positions: Array  # (sets, dimensions, levels)
    weights: Array
    power: int  # 2 if rows and columns share them


class Structure:
    """``log m = row effect + column effect + diagonal + sum(phi * row * column)``.

    There is a set of scores, and a phi, for each layer or one for all layers.
    """

    def __init__(self, specification: AssociationSpecification) -> None:
        table = specification.table
        kind = specification.kind
        scaling = specification.scaling
        layer_effect = specification.layer_effect
        self.table, self.kind, self.scaling = table, kind, scaling
        self.dimensions = specification.dimensions
        self.homogeneous = specification.homogeneous
        self.layered, self.sizes = len(table.shape) == 3, table.shape[:2]
        self.layers = table.shape[2] if self.layered else 1
        self.n_score_sets = self.layers if layer_effect == "separate" else 1
        self.n_strengths = 1 if layer_effect == "constant" else self.layers
        self.estimated = ESTIMATED.get(kind, ())
        self.margins = [table.margin(k) / table.counts.sum() for k in (0, 1)]
        self.weights = [self._weights(k) for k in (0, 1)]
        self.given = [
            np.arange(1.0, size + 1) if given is None else given
            for size, given in zip(self.sizes, specification.fixed_scores, strict=True)
        ]
        self.fixed, self.spreads = [np.zeros(0)] * 2, [1.0, 1.0]
        for k in FIXED.get(kind, ()):
            weights = (
                self.weights[k] if scaling == "marginal" else np.ones(self.sizes[k])
            )
            centred = self.given[k] - np.average(self.given[k], weights=weights)
            self.spreads[k] = math.sqrt(weights @ centred**2) or 1.0
            self.fixed[k] = centred / self.spreads[k]
        self._lay_out(specification.diagonal)

    def _weights(self, side: int) -> Array:
        margin = np.mean(self.margins, 0) if self.homogeneous else self.margins[side]
        return margin if self.scaling == "marginal" else 1.0 * (margin > 0)

    def axis(self, k: int) -> Axis:
        name = self.table.variables[k]
        return Axis(name, self.table.labels[name], (), (name,))

    def outer_axes(self, layers: int) -> list[Axis]:
        """The layer and the dimension, where there are several."""
        dimension = Axis("dimension", tuple(range(1, self.dimensions + 1)))
        return ([self.axis(2)] if layers > 1 else []) + [dimension] * (
            self.dimensions > 1
        )

    def _lay_out(self, diagonal: bool) -> None:
        self.names: list[str] = []
        row, col = self.axis(0), self.axis(1)
        layer = [self.axis(2)] if self.layered else []

        def block(
            title: str, axes: list[Axis], shape: tuple[int, ...], wanted: Any = True
        ) -> Array:
            if not wanted:
                return np.zeros((0,) * len(shape), dtype=int)
            first = len(self.names)
            cells = itertools.product(*(map(str, axis.labels) for axis in axes))
            self.names += [f"{title}[{', '.join(c)}]" if c else title for c in cells]
            return np.arange(first, len(self.names)).reshape(shape)

        shape = (self.n_strengths, self.dimensions)
        self.phi = block(
            "phi", self.outer_axes(shape[0]), shape, self.kind != "independence"
        )
        simple = self.kind in ("U", "R", "C", "RC") and self.dimensions == 1
        self.rho = block(
            "rho",
            self.outer_axes(shape[0]),
            shape,
            simple and self.scaling == "marginal",
        )
        self.scores: dict[int, Array] = {}
        for k in self.estimated:
            axes = [*self.outer_axes(self.n_score_sets), self.axis(k)]
            shared = self.homogeneous and k == 1
            title = "score" if self.homogeneous else axes[-1].name
            self.scores[k] = (
                self.scores[0]
                if shared
                else block(title, axes, (self.n_score_sets, self.dimensions, -1))
            )
        self.pattern = block("pattern", [row, col], (1, 1, -1), self.kind == "unidiff")
        self.diagonal = block("diagonal", [*layer, row], (self.layers, -1), diagonal)
        self.n_shown = len(self.names)
        self.effects = [
            block(f"main {a.name}", [*layer, a], (self.layers, -1)) for a in (row, col)
        ]

        if self.kind == "unidiff":
            self.factors = [
                ScoreBlock(self.pattern, np.outer(*self.weights).ravel(), 1)
            ]
        elif self.kind == "R+C":
            both = np.concatenate(list(self.scores.values()), axis=2)
            self.factors = [ScoreBlock(both, np.concatenate(self.weights), 1)]
        else:
            sides = self.estimated[: 1 if self.homogeneous else 2]
            self.factors = [
                ScoreBlock(self.scores[k], self.weights[k], 1 + self.homogeneous)
                for k in sides
            ]

    @property
    def n(self) -> int:
        return len(self.names)

    @property
    def absorbed(self) -> bool:
        """Whether the scores can take up phi, which makes the model log-linear."""
        return self.kind in ("R", "C", "R+C") and self.n_score_sets == self.n_strengths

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
        blocks = self.phi, *self.scores.values()
        return np.einsum(
            "bsm,bsmi,bsmj->bsij", *(x[:, b[:, dimensions]] for b in blocks)
        )

    def sizes_of(self, x: Array) -> list[Array]:
        """The norm of each factor, (batch, sets, dimensions)."""
        return [np.sqrt(x[:, f.positions] ** 2 @ f.weights) for f in self.factors]

    def strength(self, x: Array) -> Array:
        """Phi for normalised scores, (batch, strengths, dimensions)."""
        phi = np.ones((len(x), *self.phi.shape)) if self.absorbed else x[:, self.phi]
        for factor, size in zip(self.factors, self.sizes_of(x), strict=True):
            phi = phi * size**factor.power
        return phi

    def vanished(self, x: Array, tol: float = 1e-7) -> Array:
        """The sets of scores (batch, sets, dimensions) that carry no association."""
        small = abs(self.strength(x)) < tol
        if self.n_score_sets == self.n_strengths:
            return small
        return np.asarray(small.all(axis=1, keepdims=True))
