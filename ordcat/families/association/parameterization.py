"""An association model as functions of its parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, Matrix, cached_property, suggestion
from ordcat._tolerances import NEGLIGIBLE, TINY_SINGLE
from ordcat.constraints import vocabulary
from ordcat.constraints.algebra import (
    WRAPPERS,
    Constraint,
    Quantity,
    mentions,
    unpacked,
)
from ordcat.constraints.bound import BoundQuantity
from ordcat.constraints.rows import Rows
from ordcat.exceptions import ConstraintError
from ordcat.families.association.data import AssociationData
from ordcat.families.association.structure import Structure
from ordcat.families.cells.parameterization import bridged
from ordcat.families.scored.parameterization import (
    TRACE,
    ScoredParameterization,
    ScoredSpace,
)
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.solvers.problem import Estimates


@dataclass
class AssociationSpace(ScoredSpace):
    structure: Structure

    def scores(self, variable: str | None) -> list[BoundQuantity]:
        structure = self.structure
        names = {structure.axes[k].name: k for k in structure.estimated}
        if variable is not None and str(variable) not in list(self.levels)[:2]:
            raise ConstraintError(
                f"{variable!r} is not the row or the column variable. "
                + suggestion(variable, list(self.levels)[:2])
            )
        if not names or (variable is not None and str(variable) not in names):
            raise ConstraintError(
                f"kind={structure.kind!r} does not estimate these scores; kind='RC' "
                "estimates both sides. Here you can restrict strength() or "
                "log_odds_ratios()."
            )
        sides = structure.sides if variable is None else [names[str(variable)]]
        outer = structure.outer_axes(structure.n_score_sets)
        found = []
        for k in sides:
            axis = structure.axes[k]
            weights = structure.weights[k]
            found.append(
                self.scores_at(structure.scores[k], [*outer, axis], axis.name, weights)
            )
        return found

    def strength(self) -> BoundQuantity:
        structure = self.structure
        if not structure.phi.size:
            raise ConstraintError("kind='independence' has no phi. Use another kind.")
        return self.phi_at(
            structure.phi, structure.outer_axes(structure.n_strengths), "phi"
        )


def _check_first_dimension(tree: Quantity | Constraint) -> None:
    op, args = unpacked(tree)
    if op == "sel" and dict(args[1]).get("dimension") in (1, (1,)):
        return
    if op == "scores":
        raise ConstraintError(
            "In RC(M) the scores can be rotated, so only the first dimension takes "
            "constraints: write scores().sel(dimension=1).increasing()."
        )
    for part in args:
        if isinstance(part, (Quantity, Constraint)):
            _check_first_dimension(part)


def _as_score_order(constraint: Constraint, structure: Structure) -> Constraint:
    """In RC, local log odds ratios share a sign just if both sides are monotone."""
    op, args = unpacked(constraint)
    if op in ("all", *WRAPPERS):
        parts = (
            _as_score_order(p, structure) if isinstance(p, Constraint) else p
            for p in args
        )
        return Constraint(op, tuple(parts))
    if op in (">=", "<=") and unpacked(args[0])[0] == "log_odds_ratios":
        plain = not any(value for _, value in unpacked(args[0])[1][1])
        named = set(unpacked(args[0])[1][0]) in ({None}, set(structure.table.variables))
        if plain and named and not isinstance(args[1], Quantity) and args[1] == 0:
            rows, cols = map(vocabulary.scores, structure.table.variables)
            across = cols.increasing() if op == ">=" else cols.decreasing()
            return rows.increasing() & across
    return constraint


class AssociationParameterization(ScoredParameterization):
    """x is laid out as the parameters, but its scores need not be normalised.

    In the public parameterization the parameters are taken just as they are.
    """

    data: AssociationData

    def __init__(self, data: AssociationData, public: bool = False) -> None:
        self.structure: Structure = data.structure
        super().__init__(data, self.structure.n)
        self.public = public
        self.absorbed = self.structure.absorbed and not public

    def _at(self, positions: Array, values: Array | float = 1.0) -> Function:
        if self.public:
            values = values / self.structure.raw_units[positions.ravel()]
        return functions.affine(selection(positions.ravel(), self.n, values))

    def _summed(self, function: Function, weights: Array) -> Function:
        """The weighted sum of each run of so many outputs as there are weights."""
        count = function.size // len(weights)
        runs = np.repeat(np.arange(count), len(weights))
        return function.mapped(selection(runs, count, np.tile(weights, count)).T)

    def _interaction(self, dimension: int) -> Function:
        structure = self.structure
        cells = self.outcomes.cells
        i = cells[:, 0]
        j = cells[:, 1]
        layer = cells[:, 2] if structure.layered else 0 * i
        phi = structure.phi[layer % structure.n_strengths, dimension]
        if structure.kind == "U":
            return self._at(phi, structure.fixed[0][i] * structure.fixed[1][j])
        places = {
            k: s[layer % structure.n_score_sets, dimension, cells[:, k]]
            for k, s in structure.scores.items()
        }
        if structure.kind == "unidiff":
            pattern = self._at(structure.pattern[0, 0, i * structure.sizes[1] + j])
        elif structure.kind == "RC":
            pattern = self._at(places[0]) * self._at(places[1])
        else:
            terms = [
                self._at(at, structure.fixed[1 - k][cells[:, 1 - k]])
                for k, at in places.items()
            ]
            pattern = sum(terms[1:], terms[0])
        return pattern if self.absorbed else self._at(phi) * pattern

    @cached_property
    def predictor(self) -> Function:
        structure = self.structure
        cells = self.outcomes.cells
        i = cells[:, 0]
        j = cells[:, 1]
        layer = cells[:, 2] if structure.layered else 0 * i
        rows, cols = structure.effects
        total = self._at(rows[layer, i]) + self._at(cols[layer, j])
        if structure.diagonal.size:
            total = total + self._at(structure.diagonal[layer, i], 1.0 * (i == j))
        for dimension in range(structure.phi.shape[1]):
            total = total + self._interaction(dimension)
        return total - float(np.log(self.outcomes.totals[0]))

    @cached_property
    def level(self) -> Matrix:
        return 1.0 * np.isin(np.arange(self.n), self.structure.effects[0])[:, None]

    @cached_property
    def _squares(self) -> list[Function]:
        return [
            self._summed(functions.square(self._at(positions)), weights)
            for positions, weights, _ in self.structure.factors
        ]

    @cached_property
    def _strength(self) -> Function:
        structure = self.structure
        phi = None if self.absorbed else self._at(structure.phi)
        for factor, squares in zip(structure.factors, self._squares, strict=True):
            sets = np.arange(structure.phi.size) % squares.size
            size = functions.power(squares, factor.power / 2)[sets]
            phi = size if phi is None else phi * size
        assert phi is not None
        return phi

    def _replaced(self, blocks: list[tuple[Array, Function]]) -> Function:
        """x, with other functions in some positions."""
        kept = np.ones(self.n)
        for positions, _ in blocks:
            kept[positions] = 0
        parts = [f.mapped(selection(at.ravel(), self.n).T) for at, f in blocks]
        return sum(parts, self.x * kept)

    @cached_property
    def params(self) -> Function:
        structure = self.structure
        if self.public or not structure.phi.size:
            return self.x
        raw = structure.scaling == "raw"
        phi = self._strength
        if raw and self.absorbed:
            ones = functions.constant(self.n, np.ones(structure.phi.size))
            return self._replaced([(structure.phi, ones)]) * structure.raw_units
        blocks = []
        logs = [functions.log(squares) * -0.5 for squares in self._squares]
        if raw and structure.factors:
            # The scores share phi, or its root mean square over layers.
            count = logs[0].size
            power = sum(f.power for f in structure.factors)
            sets = np.arange(structure.phi.size) % count
            mean = selection(sets, count, count / len(sets)).T
            size = functions.log(functions.square(phi).mapped(mean)) * 0.5
            logs = [each + size * (1 / power) for each in logs]
            phi = phi * functions.exp(-size)[sets]
        for factor, each in zip(structure.factors, logs, strict=True):
            scale = functions.exp(each)[
                np.arange(each.size).repeat(len(factor.weights))
            ]
            blocks.append((factor.positions, self._at(factor.positions) * scale))
        if structure.rho.size:  # the root of phi = rho / (1 - rho**2)
            root = functions.power(functions.square(phi) + 0.25, 0.5)
            blocks.append((structure.rho, phi * functions.power(root + 0.5, -1)))
        return self._replaced([(structure.phi, phi), *blocks]) * structure.raw_units

    def working(self, params: Array) -> Array:
        structure = self.structure
        x = params / structure.raw_units
        for places in structure.scores.values():
            seen = ~np.isnan(x[:, places]).all(axis=(0, 1, 2))
            x[:, places] = bridged(x[:, places], np.asarray(seen))
        x = np.nan_to_num(x)
        for factor, size in zip(structure.factors, structure.sizes_of(x), strict=True):
            if self.absorbed:
                x[:, factor.positions] *= x[:, structure.phi][..., None]
            else:
                x[:, factor.positions] /= np.where(size > 0, size, 1)[..., None]
                x[:, structure.phi] *= size**factor.power
        x[:, self._unused] = 0
        return x

    @property
    def _unused(self) -> Array:
        rho = self.structure.rho.ravel()
        phi = self.structure.phi.ravel()
        return np.append(rho, phi) if self.absorbed else rho

    @cached_property
    def signed(self) -> Array:
        structure = self.structure
        signed = structure.absorbed or self.model_inequalities.size
        return np.append(structure.phi, structure.rho)[: None if signed else 0]

    @property
    def pairs(self) -> list[Array]:
        if self.structure.kind != "RC":
            return []
        both = np.concatenate(list(self.structure.scores.values()), axis=2)
        return list(both.reshape(-1, both.shape[2]))

    def vanished(self, x: Array) -> Array:
        if not self.structure.factors:
            return np.zeros((len(x), 0, 0), dtype=bool)
        return self.structure.vanished(x)

    def off_corner(self, x: Array, products: Array) -> Array:
        structure = self.structure
        x = x.copy()
        if not products.any():
            return x
        phi = np.where(
            self.vanished(x), TRACE, structure.strength(x, structure.sizes_of(x))
        )
        x[:, structure.phi] = phi
        for positions, weights, _ in structure.factors:
            spaced = np.arange(len(weights)) - np.average(
                range(len(weights)), 0, weights
            )
            spaced /= np.sqrt(weights @ spaced**2)
            spaced = spaced * phi[..., None] if structure.absorbed else spaced
            x[:, positions] = np.where(products[..., None], spaced, x[:, positions])
        return x

    def space_of(
        self, params: Callable[[], Function], reporting: bool
    ) -> AssociationSpace:
        return AssociationSpace(
            **self.space_fields(params=params),
            reporting=reporting,
            signed=lambda: self.signed,
            structure=self.structure,
        )

    @cached_property
    def constraint(self) -> Constraint:
        if self.structure.kind == "RC" and self.structure.plain:
            return _as_score_order(self.data.constraint, self.structure)
        return self.data.constraint

    def bound(self, constraint: Constraint) -> Rows:
        """A row that no rescaling can change is put on x itself, where it is linear."""
        structure = self.structure
        if structure.dimensions > 1:
            _check_first_dimension(self.constraint)
        if self.public or not structure.factors:
            return self.bound_to(lambda: self.params)
        rows = self.bound_to(lambda: self.x)
        scale = np.zeros(self.n)  # positions with the same number are rescaled alike
        for positions, *_ in structure.factors:
            scale[positions] = 1 + positions[..., :1]
        if not self.absorbed and not structure.rotates:
            scale[structure.phi] = 1 + structure.phi[: structure.n_score_sets]
        free = rows.scale_free(scale) & (abs(rows.function.slope.array) @ scale > 0)
        return rows.exact_unless(free, self.reported_rows)

    @cached_property
    def holds_first_dimension(self) -> bool:
        """Whether RC(M) has constraints on scores, which stop it from rotating."""
        several = self.structure.dimensions > 1
        return several and len(self.rows) > 0 and mentions(self.constraint, "scores")

    @cached_property
    def _correlations(self) -> list[Function]:
        """Between the dimensions; those with the first come first."""
        structure = self.structure
        return [
            self._summed(self._at(at[:, a]) * self._at(at[:, b]), weights)
            for a, b in itertools.combinations(range(structure.dimensions), 2)
            for at, weights, _ in structure.factors * structure.rotates
        ]

    @property
    def _n_with_first(self) -> int:
        pairs = (self.structure.dimensions - 1) * len(self.structure.factors)
        return pairs * self.holds_first_dimension

    @cached_property
    def fixes_direction(self) -> bool:
        """Whether the constraints fix the direction of the scores."""
        rows = self.rows
        symmetric = rows.function.is_affine and all(rows.equality)
        return not symmetric and mentions(self.constraint, "scores", "text", "coef")

    @cached_property
    def model_inequalities(self) -> Function:
        structure = self.structure
        alone = structure.n_score_sets == structure.n_strengths
        one_way = alone or structure.kind == "unidiff" or not self.rows.equality.all()
        if structure.bilinear and one_way and not structure.homogeneous:
            return self._at(structure.phi)
        return self.nothing

    @cached_property
    def identification(self) -> Function:
        structure = self.structure
        sums = [(structure.scores[k], structure.weights[k]) for k in structure.sides]
        sums.append((structure.effects[1], structure.margins[1]))
        if structure.pattern.size:
            grid = structure.pattern.reshape(structure.sizes)
            sums += [(grid, structure.weights[1]), (grid.T, structure.weights[0])]
        parts = [self._summed(self._at(at), weights) for at, weights in sums]
        zeros = np.append(self._unused, structure.pattern.ravel()[self.idle_pattern])
        return functions.concatenate([*parts, self._at(zeros)])

    @cached_property
    def idle_pattern(self) -> Array:
        """The entries of unidiff's pattern on which no cell bears: a free diagonal's.

        They are set to 0, or they would leave its size, and so phi, undetermined.
        """
        pattern = self.structure.pattern.ravel()
        if not pattern.size or self.rows.function.slope.array[:, pattern].any():
            return np.zeros(pattern.size, dtype=bool)
        return ~self.informative_cells.any(axis=0).ravel()

    @cached_property
    def normalization(self) -> Function:
        parts = (
            [each - 1.0 for each in self._squares] if self.structure.bilinear else []
        )
        parts += self._correlations[self._n_with_first :]
        return functions.concatenate(parts or [self.nothing])

    @cached_property
    def shared_trend(self) -> Array:
        """In R+C, for each set: moving a linear trend from the columns to the rows."""
        structure = self.structure
        moves = np.zeros((structure.n_score_sets * (structure.kind == "R+C"), self.n))
        for number, move in enumerate(moves):
            for k, sign in ((0, 1), (1, -1)):
                fixed = structure.fixed[k]
                weights = structure.weights[k]
                centred = fixed - np.average(fixed, weights=weights)
                move[structure.scores[k][number, 0]] = sign * centred
        return moves

    @cached_property
    def conventions(self) -> Function:
        structure = self.structure
        rules = self._correlations[: self._n_with_first]
        if structure.kind == "R+C":
            weights = np.zeros(self.n)
            weights[structure.factors[0].positions] = structure.factors[0].weights
            rules = [functions.affine(self.shared_trend * weights)]
        return functions.concatenate([self.normalization, *rules])

    @cached_property
    def coefficients(self) -> Function:
        """Phi; where the scores absorb it, what has the same sum of squares."""
        structure = self.structure
        if self.absorbed:
            positions, weights, _ = structure.factors[0]
            return self._at(positions, np.resize(np.sqrt(weights), positions.size))
        return self._strength if structure.phi.size else self.nothing

    def start(self, prob: Array) -> Array:
        """Independence within each layer."""
        structure = self.structure
        x = np.zeros((len(prob), self.n))
        table = self.tables(prob) + TINY_SINGLE
        rows = np.log(table.sum(axis=3))
        cols = np.log(table.sum(axis=2) / table.sum(axis=(2, 3))[..., None])
        shift = (cols @ structure.margins[1])[..., None]
        x[:, structure.effects[0]] = rows + shift + np.log(self.outcomes.totals[0])
        x[:, structure.effects[1]] = cols - shift
        return x

    @cached_property
    def _places(self) -> Array:
        """Of the cells in a flat table (layers, rows, columns)."""
        rows, cols = self.structure.sizes
        strides = [cols, 1, rows * cols]
        return self.outcomes.cells @ strides[: 2 + self.structure.layered]

    def tables(self, values: Array) -> Array:
        """Values of cells as (batch, layers, rows, columns)."""
        table = np.zeros((len(values), self.structure.layers, *self.structure.sizes))
        table.reshape(len(values), -1)[:, self._places] = values
        return table

    @cached_property
    def informative_cells(self) -> Array:
        """(layers, rows, columns): the possible cells, but for a free diagonal."""
        cells = self.tables(np.ones((1, self.outcomes.size)))[0] > 0
        if self.structure.diagonal.size:
            cells &= ~np.eye(cells.shape[1], dtype=bool)
        return cells

    def cells_of(self, tables: Array) -> Array:
        """The inverse of :meth:`tables`."""
        return tables.reshape(len(tables), -1).take(self._places, 1)

    def check_consistent(self) -> None:
        rows = self.rows
        if not len(rows):
            return
        on_scores = len(self.shared_trend) and mentions(self.constraint, "scores")
        if on_scores and not rows.equality.all():
            change = rows.function.slope.matrix @ self.shared_trend.sum(axis=0)
            one_way = abs(np.sign(change[~rows.equality]).mean()) == 1
            if one_way and (abs(change[rows.equality]) < NEGLIGIBLE).all():
                rows.refuse(
                    ~rows.equality,
                    "restrict nothing in R+C, where a linear trend can move between "
                    "the rows and the columns; order both sides, or log_odds_ratios()",
                )
        rows.check_consistent()

    @property
    def strengths(self) -> Array:
        scaled = self.structure.bilinear and self.structure.scaling != "raw"
        return self.structure.phi.ravel()[: None if scaled else 0]

    def singularity(self, point: Estimates) -> str | None:
        if self.structure.bilinear and self.structure.vanished(point.x, 1e-4).any():
            return "phi is 0, so the scores are not identified"
        return None
