"""Where the strengths and scores of rc() terms stand among the parameters."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import LEAST_POSITIVE, SOLVED_ZERO, TRACE_SHARE
from ordcat.constraints.bound import Axis
from ordcat.exceptions import SpecificationError
from ordcat.tables.score_terms import ScoreTerm
from ordcat.tables.table import Table


class Layout:
    """One term: phi (strengths,), and for each side the scores (sets, levels)."""

    def __init__(self, term: ScoreTerm, table: Table, cells: Array, first: int) -> None:
        self.term = term
        self.sides = (term.rows, term.cols)
        self.axes = [table.axis(name) for name in self.sides]
        self.weights = [table.shares[k] for k in self.axes]
        self.labels = table.labels
        title = term.name
        self.layer_axis = None
        layers = [""]
        layer = np.zeros(len(cells), dtype=int)
        if term.layer:
            self.layer_axis = table.axis(term.layer)
            layers = [f" [{term.layer}={x}]" for x in self.labels[term.layer]]
            layer = cells[:, self.layer_axis]
        sets = layers if term.own_scores else [""]
        self.names = [f"{title} phi{each}" for each in layers]
        self.phi = np.arange(first, first + len(layers))
        self.scores = []
        # For each cell, the three parameters whose product it gets.
        self.at_cells = [first + layer]
        for name, axis in zip(self.sides, self.axes, strict=True):
            start = first + len(self.names)
            self.names += [
                f"{title} {name}[{x}]{each}" for each in sets for x in self.labels[name]
            ]
            places = np.arange(start, first + len(self.names)).reshape(len(sets), -1)
            self.scores.append(places)
            self.at_cells.append(places[layer if len(sets) > 1 else 0, cells[:, axis]])
        # A pair of sets of scores has one phi, or one for each layer.
        self.phi_by_set = self.phi.reshape(len(sets), -1)

    def axis(self, name: str) -> Axis:
        return Axis.of(name, self.labels[name])


class Layouts:
    """All terms, whose parameters follow ``first`` others.

    Each product has three blocks of parameters: phi, row scores and column scores.
    """

    def __init__(
        self, terms: Sequence[ScoreTerm], table: Table, cells: Array, first: int
    ) -> None:
        self.terms: list[Layout] = []
        self.tail = slice(first, None)
        self.names = list[str]()
        self.term_of_product: list[ScoreTerm] = []
        blocks: list[tuple[Array, Array | float]] = []
        for term in terms:
            self.terms.append(
                each := Layout(term, table, cells, first + len(self.names))
            )
            self.names += each.names
            for product in zip(each.phi_by_set, *each.scores, strict=True):
                blocks += zip(product, (1.0, *each.weights), strict=True)
                self.term_of_product.append(term)
        self.at_cells = np.array([each.at_cells for each in self.terms])
        block = np.zeros(first + len(self.names), dtype=int)
        weights = np.zeros((len(block), len(blocks)))
        for number, (places, each_weight) in enumerate(blocks):
            block[places] = number
            weights[places, number] = each_weight
        # Of the tail: each parameter's block, and its weight in each block.
        self.block = block[first:]
        self.weights = weights[first:]

    def __iter__(self) -> Iterator[Layout]:
        return iter(self.terms)

    @cached_property
    def is_score(self) -> Array:
        """Of all parameters."""
        return np.append(np.zeros(self.tail.start, dtype=bool), self.block % 3 > 0)

    def interaction(self, x: Array) -> Array:
        terms = (
            x.take(a, 1) * x.take(b, 1) * x.take(c, 1) for a, b, c in self.at_cells
        )
        return functools.reduce(np.add, terms)

    def _squares(self, x: Array) -> Array:
        """(batch, products, 3): each block's weighted sum of squares."""
        return (x[:, self.tail] ** 2 @ self.weights).reshape(len(x), -1, 3)

    def standardise(self, x: Array) -> None:
        """Give the scores mean 0 and variance 1; phi keeps their size."""
        tail = x[:, self.tail]
        means = tail @ self.weights
        means[:, ::3] = 0
        tail -= means.take(self.block, 1)
        size = np.sqrt(self._squares(x))
        both = size[..., 1:2] * size[..., 2:]
        # Tiny scores are rounding error, unless the other side's make up for them.
        factors = (np.maximum(size, both * size[..., :1]) > TRACE_SHARE) / (
            size + LEAST_POSITIVE
        )
        factors[..., :1] = both
        tail *= factors.reshape(means.shape).take(self.block, 1)

    def vanished(self, x: Array, below: float = 1e-6) -> Array:
        """(batch, products): those whose phi is 0. The scores must be centred."""
        return self._squares(x).prod(axis=2) < below**2


def check_identified(layouts: Layouts, design: Array, inverse: Array) -> None:
    """The ordinary terms must fit each term's margins, and leave it something to do.

    ``inverse`` takes the cells to all parameters, by least squares on ``design``.
    """
    x = 2 + np.sin(np.arange(len(inverse)) ** 2)  # values without a pattern
    factors = x[layouts.at_cells]
    # Phi times the scores of each side, and the scores' product.
    parts = factors.take([0, 0, 1], 1) * factors.take([1, 2, 2], 1)
    left = parts - parts @ inverse[: design.shape[1]].T @ design.T
    fitted = ((left * left).sum(axis=2) < SOLVED_ZERO).tolist()
    for k, layout in enumerate(layouts):
        term = layout.term
        for name, has_margin in zip(layout.sides, fitted[k], strict=False):
            if not has_margin:
                lacking = f"{name}*{term.layer}" if term.layer else name
                raise SpecificationError(
                    f"{term.name} needs the term {lacking} beside it, or its scores "
                    "would stand in for that. Add it to the formula."
                )
        twin = any(set(other.sides) == set(layout.sides) for other in layouts.terms[:k])
        if twin or fitted[k][2]:
            cure = (
                "For several dimensions, use AssociationModel" if twin else "Drop one"
            )
            raise SpecificationError(
                f"{term.name} cannot be identified: another term already fits the "
                f"association of {term.rows} and {term.cols}. {cure}."
            )
