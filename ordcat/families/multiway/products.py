"""A model with rc() terms as the bilinear engine takes it."""

from __future__ import annotations

import math

import numpy as np
from scipy import linalg

from ordcat._common import Array
from ordcat.families.cells import engine
from ordcat.families.multiway.parameterization import MultiwayParameterization
from ordcat.families.specification import Fitting
from ordcat.solvers.bilinear.cones import VectorCones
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
    return indicators[:, np.sort(order[: (abs(np.diag(triangle)) > 1e-8).sum()])]


class MultiwayProducts:
    """It is not ``exact`` if it leaves out terms, gaps or some constraints."""

    def __init__(self, parameterization: MultiwayParameterization) -> None:
        self.parameterization, family = parameterization, parameterization.family
        table, rows = family.table, parameterization.rows
        plain = ~rows.function.curved_rows() & (rows.function.offset == 0)
        cones = VectorCones(rows.function.slope.array[plain], rows.equality[plain])
        signed, touched = set(parameterization.signed), set(cones.matrix.nonzero()[1])
        self.positions: list[Array] = []
        vectors: list[Vector] = []
        products, self.exact = [], True
        for layout in parameterization.layouts:
            for k, phi in enumerate(layout.phi_by_set):
                parts: list[tuple[Array, tuple[int, ...], tuple[Array, ...]]] = [
                    (places[k], (axis,), (weights,))
                    for places, axis, weights in zip(
                        layout.scores, layout.axes, layout.weights, strict=True
                    )
                ]
                if len(phi) > 1 or phi[0] in touched:
                    layers = (
                        ()
                        if len(phi) == 1 or layout.layer_axis is None
                        else (layout.layer_axis,)
                    )
                    parts.append((phi, layers, ()))
                found = []
                for places, _, weights in parts:
                    cone = cones.of(places, *weights, positive=places[0] in signed)
                    self.exact &= cone is not None
                    found.append(Vector(cone or cones.free(places, *weights), weights))
                if all(vector.cone.basis.size for vector in found):
                    factors = tuple(
                        Factor(len(vectors) + j, part[1])
                        for j, part in enumerate(parts)
                    )
                    only = None
                    if layout.term.own_scores:
                        only = 1.0 * (
                            np.indices(table.shape, sparse=True)[layout.layer_axis or 0]
                            == k
                        )
                    products.append(Product(factors, only))
                    vectors += found
                    self.positions += [part[0] for part in parts]
        self.places = np.ravel_multi_index(tuple(family.outcomes.cells.T), table.shape)
        possible = np.zeros(math.prod(table.shape), dtype=bool)
        possible[self.places] = True
        margins, whole = family.margins
        plain = whole and family.full_rank
        design = (
            dense(family.design.matrix) if plain else _spanning(table.shape, margins)
        )
        self.model = Bilinear(
            table.shape,
            margins,
            design,
            vectors,
            products,
            None if possible.all() else possible.reshape(table.shape),
        )
        self.exact &= (
            whole and cones.n_taken == len(rows) and family.outcomes.members is None
        )

    def maximise(self, counts: Array, fitting: Fitting) -> tuple[Array, Maxima]:
        """The x for rows of the cells' counts, and the engine's record."""
        parameterization = self.parameterization
        outcomes = self.parameterization.outcomes
        tables = np.zeros((len(counts), self.model.cells))
        tables[:, self.places] = counts
        found = engine.maxima(self.model, tables, fitting)
        x = np.zeros((len(counts), parameterization.n))
        for layout in parameterization.layouts:
            x[:, layout.phi] = 1
        if self.positions:
            x[:, np.concatenate(self.positions)] = found.values
        log_prob = found.log_prob[:, self.places]
        totals = outcomes.cell_sums.dot(np.exp(log_prob)) + 1e-300
        found.log_prob = log_prob - np.log(totals)[:, outcomes.groups]
        return parameterization.completed(x, found.log_prob), found
