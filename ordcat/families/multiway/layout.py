"""Where the strengths and scores of rc() terms stand among the parameters."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from ordcat._common import Array
from ordcat.constraints.bound import Axis
from ordcat.exceptions import SpecificationError
from ordcat.tables.score_terms import ScoreTerm
from ordcat.tables.table import Table


class Layout:
    """One term: phi (strengths,), and for each side the scores (sets, levels)."""

    def __init__(self, term: ScoreTerm, table: Table, cells: Array, first: int) -> None:
        self.term, self.sides = term, (term.rows, term.cols)
        self.axes = [table.axis(name) for name in self.sides]
        self.weights = [m / m.sum() for m in map(table.margin, self.axes)]
        self.labels, title = table.labels, term.name
        layers = (
            [f" [{term.layer}={x}]" for x in self.labels[term.layer]]
            if term.layer
            else [""]
        )
        sets = layers if term.own_scores else [""]
        self.names = [f"{title} phi{layer}" for layer in layers]
        self.phi, self.scores = first + np.arange(len(layers)), []
        for name in self.sides:
            places = np.arange(len(sets) * len(self.labels[name])).reshape(
                len(sets), -1
            )
            self.scores.append(first + len(self.names) + places)
            self.names += [
                f"{title} {name}[{x}]{each}" for each in sets for x in self.labels[name]
            ]
        self.layer_axis = table.axis(term.layer) if term.layer else None
        self.layer = (
            0 * cells[:, 0] if self.layer_axis is None else cells[:, self.layer_axis]
        )
        # For each cell, the three parameters whose product it gets.
        self.at_cells = [self.phi[self.layer]] + [
            scores[self.layer % len(sets), cells[:, k]]
            for scores, k in zip(self.scores, self.axes, strict=True)
        ]
        self.set_of_phi = np.arange(len(layers)) % len(sets)

    def axis(self, name: str) -> Axis:
        return Axis.of(name, self.labels[name])

    def interaction(self, x: Array) -> Array:
        phi, rows, cols = self.at_cells
        return x[:, phi] * x[:, rows] * x[:, cols]

    def standardise(self, x: Array) -> None:
        """Give the scores mean 0 and variance 1; phi keeps their size."""
        for places, weights in zip(self.scores, self.weights, strict=True):
            scores = x[:, places]
            scores -= (scores @ weights)[..., None]
            size = np.sqrt(scores**2 @ weights)
            x[:, places] = scores / np.where(size > 1e-12, size, np.inf)[..., None]
            x[:, self.phi] *= size

    def vanished(self, x: Array, below: float = 1e-6) -> Array:
        """(batch, sets): those whose phi is 0. The scores must be centred."""
        rows, cols = (
            x[:, at] ** 2 @ w for at, w in zip(self.scores, self.weights, strict=True)
        )
        small = x[:, self.phi] ** 2 * rows * cols < below**2
        return (
            small
            if self.term.own_scores
            else np.asarray(small.all(axis=1, keepdims=True))
        )


def check_identified(layouts: Sequence[Layout], design: Array, size: int) -> None:
    """The ordinary terms must fit each term's margins, and leave it something to do."""
    x = np.random.default_rng(0).uniform(1, 2, size)
    # For any parameters: phi times the scores of each side, and the scores' product.
    parts = [
        x[a] * x[b]
        for each in layouts
        for a, b in itertools.combinations(each.at_cells, 2)
    ]
    found = np.linalg.lstsq(design, np.transpose(parts), rcond=None)[0]
    fitted = (abs(found.T @ design.T - parts).max(axis=1) < 1e-7).reshape(-1, 3)
    for k, layout in enumerate(layouts):
        term = layout.term
        for name, has_margin in zip(layout.sides, fitted[k], strict=False):
            if not has_margin:
                lacking = f"{name}*{term.layer}" if term.layer else name
                raise SpecificationError(
                    f"{term.name} needs the term {lacking} beside it, or its scores "
                    "would stand in for that. Add it to the formula."
                )
        twin = any(set(other.sides) == set(layout.sides) for other in layouts[:k])
        if twin or fitted[k, 2]:
            cure = (
                "For several dimensions, use AssociationModel" if twin else "Drop one"
            )
            raise SpecificationError(
                f"{term.name} cannot be identified: another term already fits the "
                f"association of {term.rows} and {term.cols}. {cure}."
            )
