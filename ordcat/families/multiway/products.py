"""A model with rc() terms as the bilinear engine takes it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ordcat._common import Array
from ordcat._tolerances import HALF_PRECISION, LEAST_POSITIVE, TINY
from ordcat.families.cells import engine
from ordcat.families.multiway.parameterization import MultiwayParameterization
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.bilinear.model import (
    Axes,
    Bilinear,
    Factor,
    Maxima,
    Product,
    Vector,
)
from ordcat.solvers.matrices import dense
from ordcat.tables.table import grid, group_numbers


def _spanning(shape: tuple[int, ...], margins: list[Axes]) -> Array:
    """A design of full rank that fits some margins."""
    codes = grid(shape)
    groups = [group_numbers(codes, margin) for margin in margins]
    indicators = np.hstack([np.eye(each.max() + 1)[each] for each in groups])
    _, triangle, order = linalg.qr(indicators, mode="economic", pivoting=True)
    return indicators[
        :, np.sort(order[: (abs(np.diag(triangle)) > HALF_PRECISION).sum()])
    ]


class _Scores(NamedTuple):
    vector: Vector
    axes: Axes
    positions: Array  # in x


class _Term(NamedTuple):
    factors: list[_Scores]
    layer: tuple[int, int] | None  # the axis and level at which alone it acts


class _Part:
    """Some cells that have a model of their own; ``codes`` place them in its table."""

    def __init__(
        self,
        cells: Array | slice,
        codes: Array,
        terms: list[_Term],
        linear: tuple[tuple[int, ...], list[Axes], Array],
    ) -> None:
        shape = linear[0]
        self.cells = cells
        self.places = np.ravel_multi_index(tuple(codes.T), shape)
        self.positions = [each.positions for term in terms for each in term.factors]
        vectors: list[Vector] = []
        products = []
        possible = None
        for factors, layer in terms:
            only = layer and np.indices(shape, sparse=True)[layer[0]] == layer[1]
            laid = [Factor(k, f.axes) for k, f in enumerate(factors, len(vectors))]
            products.append(Product(tuple(laid), None if only is None else 1.0 * only))
            vectors += [each.vector for each in factors]
        if len(codes) < math.prod(shape):
            possible = np.zeros(shape, dtype=bool)
            possible.flat[self.places] = True
        self.model = Bilinear(*linear, vectors, products, possible)

    def maxima(self, counts: Array, fitting: Fitting) -> tuple[Maxima, Array]:
        """The engine's record, and the logs of the cells' fitted counts."""
        tables = np.zeros((len(counts), self.model.cells))
        cases = counts.sum(axis=1, keepdims=True)
        tables[:, self.places] = counts + (cases == 0)
        found = engine.maxima(self.model, tables, fitting)
        return found, found.log_prob.take(self.places, 1) + np.log(cases + TINY)


class MultiwayProducts:
    """It leaves out terms that fit no margin, and constraints that tie vectors."""

    def __init__(self, parameterization: MultiwayParameterization) -> None:
        self.parameterization = parameterization
        data = parameterization.data
        shape = data.table.shape
        codes = data.outcomes.cells
        margins, whole = data.margins
        self.cones = parameterization.cones()
        terms = list(self._terms())
        axis, *others = {t.layer and t.layer[0] for t in terms} or [None]
        if axis is None or others or not all(axis in margin for margin in margins):
            plain = whole and data.full_rank
            design = dense(data.design.matrix) if plain else _spanning(shape, margins)
            self.parts = [_Part(slice(None), codes, terms, (shape, margins, design))]
            return
        # Layers that share nothing are searched apart: together, a start would have
        # to find the best maximum of each at once.
        shape = (*shape[:axis], 1, *shape[axis + 1 :])
        linear = (shape, margins, _spanning(shape, margins))
        self.parts = []
        for level in np.unique(codes[:, axis]):
            (cells,) = (codes[:, axis] == level).nonzero()
            own = [t._replace(layer=None) for t in terms if t.layer == (axis, level)]
            self.parts.append(_Part(cells, codes[cells] % shape, own, linear))

    def _terms(self) -> Iterator[_Term]:
        """Those that equalities leave room for, each vector within its cone."""
        parameterization = self.parameterization
        cones = self.cones
        signed = set(parameterization.signed)
        touched = set(cones.matrix.nonzero()[1])

        def scores(places: Array, axes: Axes, *weights: Array) -> _Scores:
            cone = cones.of(places, *weights, positive=places[0] in signed)
            return _Scores(Vector(cone, weights), axes, places)

        for layout in parameterization.layouts:
            sides = list(zip(layout.scores, layout.axes, layout.weights, strict=True))
            layer = layout.layer_axis or 0
            for k, phi in enumerate(layout.phi_by_set):
                factors = [scores(at[k], (axis,), w) for at, axis, w in sides]
                if len(phi) > 1 or phi[0] in touched:
                    factors.append(scores(phi, (layer,) if len(phi) > 1 else ()))
                if all(each.vector.cone.basis.size for each in factors):
                    yield _Term(factors, (layer, k) if layout.term.own_scores else None)

    def maximise(
        self, counts: Array, fitting: Fitting
    ) -> tuple[Array, Array, list[Maxima]]:
        """The x and log probabilities for rows of counts, and the engine's records."""
        parameterization = self.parameterization
        outcomes = parameterization.outcomes
        log_prob = np.empty(counts.shape)
        x = np.zeros((len(counts), parameterization.n))
        records = []
        for layout in parameterization.layouts:
            x[:, layout.phi] = 1
        for part in self.parts:
            found, log_prob[:, part.cells] = part.maxima(counts[:, part.cells], fitting)
            records.append(found)
            if part.positions:
                x[:, np.concatenate(part.positions)] = found.values
        totals = outcomes.cell_sums.dot(np.exp(log_prob)) + LEAST_POSITIVE
        log_prob -= np.log(totals).take(outcomes.groups, 1)
        return parameterization.completed(x, log_prob), log_prob, records
