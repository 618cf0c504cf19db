"""An association model as the bilinear engine takes it, and its answer as x."""

from __future__ import annotations

import itertools

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import EXACT_ZERO, TINY
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.solvers.bilinear.model import (
    Bilinear,
    Factor,
    Product,
    Vector,
    main_effects,
)

_EMPTY = 100.0  # minus the log probability that stands for a level without cases


class Products:
    """The layers that share their scores, with each vector's positions in x."""

    def __init__(
        self, parameterization: AssociationParameterization, score_set: int
    ) -> None:
        structure = self.structure = parameterization.structure
        self.parameterization = parameterization
        self.score_set = score_set
        separate = structure.n_score_sets > 1 and bool(structure.factors)
        self.layers = slice(score_set, score_set + 1) if separate else slice(None)
        self.phi = structure.phi[self.layers]
        self.used = parameterization.informative_cells[self.layers]
        self.positions: list[Array] = []
        self.vectors: list[Vector] = []
        self.products: list[Product] = []
        self.cones = parameterization.cones()
        for dimension in range(structure.phi.shape[1]):
            vectors = len(self.vectors)
            products = len(self.products)
            self._add_dimension(dimension)
            if all(map(self._is_zero, self.products[products:])):
                del self.vectors[vectors:], self.positions[vectors:]
                del self.products[products:]

    def _is_zero(self, product: Product) -> bool:
        """Whether equalities leave one of its factors no room."""
        vectors = (self.vectors[factor.vector] for factor in product.factors)
        return any(not vector.cone.basis.size for vector in vectors)

    def _vector(self, positions: Array, *weights: Array, positive: bool = False) -> int:
        """Add a vector, within the cone of the constraints that touch it alone."""
        weights = tuple(each / each.sum() for each in weights)
        cone = self.cones.of(positions, *weights, positive=positive)
        self.positions.append(positions)
        self.vectors.append(Vector(cone, weights))
        return len(self.vectors) - 1

    def _add_dimension(self, dimension: int) -> None:
        structure = self.structure
        parameterization = self.parameterization
        phi = self.phi[:, dimension]
        layers = (0,) if len(phi) > 1 else ()
        known = [structure.fixed[0][None, :, None], structure.fixed[1][None, None]]

        def scores(side: int) -> Factor:
            positions = structure.scores[side][self.score_set, dimension]
            return Factor(self._vector(positions, structure.weights[side]), (side + 1,))

        def strength() -> tuple[Factor, ...]:
            absorbed = structure.factors and not (layers or structure.homogeneous)
            if absorbed and not (
                structure.bilinear and self.cones.matrix[:, phi].any()
            ):
                return ()
            positive = parameterization.model_inequalities.size > 0
            return (Factor(self._vector(phi, positive=positive), layers),)

        if structure.kind == "U":
            self.products.append(Product(strength(), known[0] * known[1]))
        elif structure.kind == "unidiff":
            pattern = self._vector(structure.pattern[0, 0], *structure.weights)
            self.products.append(Product((Factor(pattern, (1, 2)), *strength())))
        elif structure.homogeneous:
            first = strength()
            rows = scores(0)
            self.products.append(Product((*first, rows, Factor(rows.vector, (2,)))))
        elif structure.kind == "RC":
            self.products.append(Product((scores(0), scores(1), *strength())))
        else:
            sides = [scores(k) for k in structure.estimated]
            shared = strength()
            self.products += [
                Product((side, *shared), known[1 - k])
                for k, side in zip(structure.estimated, sides, strict=True)
            ]

    @cached_property
    def model(self) -> Bilinear:
        structure = self.structure
        possible = self.used
        mixing = []
        if structure.rotates and not self.parameterization.holds_first_dimension:
            both = (
                itertools.combinations
                if structure.homogeneous
                else itertools.permutations
            )
            scores = [
                [f for f in p.factors if f.axes in ((1,), (2,))] for p in self.products
            ]
            mixing = list(both([pair[1].vector for pair in scores], 2))
        return Bilinear(
            possible.shape,
            [(0, 1), (0, 2)],
            main_effects(*structure.sizes),
            self.vectors,
            self.products,
            None if possible.all() else possible,
            mixing,
        )


def _effects_with_gaps(
    rest: Array, log_prob: Array, cells: Array
) -> tuple[Array, Array]:
    """By least squares. Levels without cases come last, so they blur no others."""
    seen = [log_prob.max(axis=k, where=cells, initial=-1e3) > -150 for k in (3, 2)]
    weights = 1.0 * (cells & seen[0][..., None] & seen[1][:, :, None])
    totals = weights.sum(axis=3, keepdims=True) + TINY
    centred = weights * (rest - (weights * rest).sum(axis=3, keepdims=True) / totals)
    gram = np.eye(rest.shape[3]) * (weights.sum(axis=2)[..., None] + EXACT_ZERO)
    gram -= weights.swapaxes(2, 3) @ (weights / totals)
    cols = np.linalg.solve(gram + 1.0, centred.sum(axis=2)[..., None])[..., 0]
    rows = (weights * (rest - cols[:, :, None])).sum(axis=3) / totals[..., 0]
    interaction = log_prob.clip(-1e13) - rest
    top = (interaction + cols[:, :, None]).max(axis=3)
    rows = np.where(seen[0], rows, -_EMPTY - top)
    top = (interaction + rows[..., None]).max(axis=2)
    return rows, np.where(seen[1], cols, -_EMPTY - top)


def fill_in_effects(
    parameterization: AssociationParameterization, x: Array, log_prob: Array
) -> None:
    """Set the main and diagonal effects in x to give (batch, layers, rows, columns)."""
    structure = parameterization.structure
    cells = parameterization.informative_cells
    if structure.kind == "RC":  # building the predictor takes a tenth of a small fit
        known = structure.products(x) - np.log(parameterization.outcomes.totals[0])
    else:
        for block in (*structure.effects, structure.diagonal):
            x[:, block] = 0
        known = parameterization.tables(parameterization.predictor(x))
    rest = np.maximum(log_prob, -1e13) - known
    if log_prob.min() > -150 and cells.all():
        rows = rest.sum(axis=3) / rest.shape[3]
        cols = (rest - rows[..., None]).sum(axis=2) / rest.shape[2]
    else:
        rows, cols = _effects_with_gaps(rest, log_prob, cells)
    shift = (cols @ structure.margins[1])[..., None]
    x[:, structure.effects[0]] = rows + shift
    x[:, structure.effects[1]] = cols - shift
    if structure.diagonal.size:
        x[:, structure.diagonal] = np.einsum("blii->bli", rest) - rows - cols
