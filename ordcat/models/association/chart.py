"""An association model as functions of its parameters."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ordcat._common import Array, Matrix, suggestion
from ordcat.constraints import vocabulary
from ordcat.constraints.algebra import Constraint, Quantity, joined, mentions
from ordcat.constraints.bound import Axis, Bound
from ordcat.constraints.rows import Rows, bind_constraints
from ordcat.constraints.space import CellSpace
from ordcat.exceptions import ConstraintError
from ordcat.models.association.structure import Structure
from ordcat.models.cells.chart import CellChart
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, selection


@dataclass
class AssociationSpace(CellSpace):
    structure: Structure
    reporting: bool  # whether the score of an unobserved level is undefined
    positive: Callable[[], bool]

    def _block(self, positions: Array, axes: list[Axis], title: str) -> Bound:
        cells = itertools.product(*(map(str, axis.labels) for axis in axes))
        words = [f"{title}: {', '.join(cell)}" if cell else title for cell in cells]
        return Bound.labelled(self.params()[positions.ravel()], axes, words)

    def scores(self, variable: str | None) -> list[Bound]:
        own = self.structure
        names = {own.axis(k).name: k for k in own.estimated}
        if variable is not None and str(variable) not in list(self.levels)[:2]:
            raise ConstraintError(
                f"{variable!r} is not the row or the column variable. "
                + suggestion(variable, list(self.levels)[:2])
            )
        if not names or (variable is not None and str(variable) not in names):
            raise ConstraintError(
                f"kind={own.kind!r} does not estimate these scores; kind='RC' "
                "estimates both sides. Here you can restrict strength() or "
                "log_odds_ratios()."
            )
        chosen = (
            own.estimated[: 2 - own.homogeneous]
            if variable is None
            else [names[str(variable)]]
        )
        found = []
        for k in chosen:
            axis = own.axis(k)
            bound = self._block(
                own.scores[k], [*own.outer_axes(own.sets), axis], axis.name
            )
            seen = np.broadcast_to(
                (own.weights[k] > 0) | (not self.reporting), bound.shape
            )
            found.append(replace(bound, defined=seen))
        return found

    def strength(self) -> Bound:
        own = self.structure
        if not own.phi.size:
            raise ConstraintError("kind='independence' has no phi. Use another kind.")
        bound = self._block(own.phi, own.outer_axes(own.strengths), "phi")
        return (
            replace(bound, limits=(0, np.inf))
            if self.reporting and self.positive()
            else bound
        )


def _as_score_order(constraint: Constraint, structure: Structure) -> Constraint:
    """In RC, local log odds ratios share a sign just if both sides are monotone."""
    op, args = constraint._op, constraint._args
    if op in ("all", "unconstrained", "equality"):
        return Constraint(op, tuple(_as_score_order(part, structure) for part in args))
    if op in (">=", "<=") and args[0]._op == "log_odds_ratios":
        plain = not any(value for _, value in args[0]._args[1])
        named = set(args[0]._args[0]) in ({None}, set(structure.table.variables))
        if plain and named and not isinstance(args[1], Quantity) and args[1] == 0:
            rows, cols = map(vocabulary.scores, structure.table.variables)
            return joined(
                [
                    rows.increasing(),
                    cols.increasing() if op == ">=" else cols.decreasing(),
                ]
            )
    return constraint


class AssociationChart(CellChart):
    """x is laid out as the parameters, but its scores need not be normalised.

    In the public chart the parameters are taken just as they are.
    """

    def __init__(self, model: Any, public: bool = False) -> None:
        self.structure: Structure = model._structure
        super().__init__(model, self.structure.n)
        self.public, self.absorbed = public, self.structure.absorbed and not public

    def _at(self, positions: Array, values: Array | float = 1.0) -> Function:
        if self.public:
            values = values / self.structure.raw_units[positions.ravel()]
        return functions.affine(selection(positions.ravel(), self.n, values))

    def _sums(self, positions: Array, weights: Array) -> Matrix:
        """Weighted sums over the last axis, of a function with these positions."""
        count = positions.size // len(weights)
        return selection(
            np.repeat(np.arange(count), len(weights)), count, np.tile(weights, count)
        ).T

    def _interaction(self, dimension: int) -> Function:
        own, cells = self.structure, self.outcomes.cells
        i, j = cells[:, 0], cells[:, 1]
        layer = cells[:, 2] if own.layered else 0 * i
        phi = own.phi[layer % own.strengths, dimension]
        if own.kind == "U":
            return self._at(phi, own.fixed[0][i] * own.fixed[1][j])
        places = {
            k: s[layer % own.sets, dimension, cells[:, k]]
            for k, s in own.scores.items()
        }
        if own.kind == "unidiff":
            pattern = self._at(own.pattern[0, 0, i * own.sizes[1] + j])
        elif own.kind == "RC":
            pattern = self._at(places[0]) * self._at(places[1])
        else:
            terms = [
                self._at(at, own.fixed[1 - k][cells[:, 1 - k]])
                for k, at in places.items()
            ]
            pattern = sum(terms[1:], terms[0])
        return pattern if self.absorbed else self._at(phi) * pattern

    @cached_property
    def predictor(self) -> Function:
        own, cells = self.structure, self.outcomes.cells
        i, j = cells[:, 0], cells[:, 1]
        layer = cells[:, 2] if own.layered else 0 * i
        total = self._at(own.effects[0][layer, i]) + self._at(own.effects[1][layer, j])
        if own.diagonal.size:
            total = total + self._at(own.diagonal[layer, i], 1.0 * (i == j))
        for dimension in range(own.phi.shape[1]):
            total = total + self._interaction(dimension)
        return total - float(np.log(self.outcomes.totals[0]))

    @cached_property
    def level(self) -> Matrix:
        return 1.0 * np.isin(np.arange(self.n), self.structure.effects[0])[:, None]

    @cached_property
    def _squares(self) -> list[Function]:
        return [
            functions.square(self._at(f.positions)).mapped(
                self._sums(f.positions, f.weights)
            )
            for f in self.structure.factors
        ]

    @cached_property
    def _strength(self) -> Function:
        own = self.structure
        phi = None if self.absorbed else self._at(own.phi)
        for factor, squares in zip(own.factors, self._squares, strict=True):
            size = functions.power(squares, factor.power / 2)[
                np.arange(own.phi.size) % squares.size
            ]
            phi = size if phi is None else phi * size
        assert phi is not None
        return phi

    def _replaced(self, blocks: list[tuple[Array, Function]]) -> Function:
        """x, with other functions in some positions."""
        kept = np.ones(self.n)
        for positions, _ in blocks:
            kept[positions] = 0
        parts = [
            f.mapped(selection(positions.ravel(), self.n).T) for positions, f in blocks
        ]
        return sum(parts, self.x * kept)

    @cached_property
    def params(self) -> Function:
        own = self.structure
        if self.public or not own.phi.size:
            return self.x
        raw, phi = own.scaling == "raw", self._strength
        if raw and self.absorbed:
            ones = functions.constant(self.n, np.ones(own.phi.size))
            return self._replaced([(own.phi, ones)]) * own.raw_units
        blocks, logs = [], [functions.log(squares) * -0.5 for squares in self._squares]
        if (
            raw and own.factors
        ):  # the scores share phi, or its root mean square over layers
            count = logs[0].size
            mean = selection(
                np.arange(own.phi.size) % count, count, count / own.phi.size
            ).T
            size = functions.log(functions.square(phi).mapped(mean)) * 0.5
            logs = [
                each + size * (1 / sum(f.power for f in own.factors)) for each in logs
            ]
            phi = phi * functions.exp(-size)[np.arange(own.phi.size) % count]
        for factor, each in zip(own.factors, logs, strict=True):
            scale = functions.exp(each)[
                np.repeat(np.arange(each.size), len(factor.weights))
            ]
            blocks.append((factor.positions, self._at(factor.positions) * scale))
        if own.rho.size:  # the root of phi = rho / (1 - rho**2)
            root = functions.power(functions.square(phi) + 0.25, 0.5)
            blocks.append((own.rho, phi * functions.power(root + 0.5, -1)))
        return self._replaced([(own.phi, phi), *blocks]) * own.raw_units

    def working(self, params: Array) -> Array:
        own = self.structure
        x = params / own.raw_units
        for (
            positions
        ) in own.scores.values():  # an unobserved level lies between its neighbours
            values, levels = x[:, positions], np.arange(positions.shape[2])
            seen = ~np.isnan(values).all(axis=(0, 1, 2))
            if seen.any():
                bridge = np.array(
                    [np.interp(levels, levels[seen], row) for row in np.eye(seen.sum())]
                )
                x[:, positions] = values[..., seen] @ bridge
        x = np.nan_to_num(x)
        for factor, size in zip(own.factors, own.sizes_of(x), strict=True):
            if self.absorbed:
                x[:, factor.positions] *= x[:, own.phi][..., None]
            else:
                x[:, factor.positions] /= np.where(size > 0, size, 1)[..., None]
                x[:, own.phi] *= size**factor.power
        x[:, self._unused] = 0
        return x

    @property
    def _unused(self) -> Array:
        own = self.structure
        return np.concatenate(
            [own.rho.ravel(), own.phi.ravel()[: own.phi.size * self.absorbed]]
        )

    def _space(
        self, params: Callable[[], Function], reporting: bool
    ) -> AssociationSpace:
        return AssociationSpace(
            **self.space_fields(params=params),
            structure=self.structure,
            reporting=reporting,
            positive=lambda: self.structure.absorbed or self.walls.size > 0,
        )

    @cached_property
    def space(self) -> AssociationSpace:
        return self._space(lambda: self.params, True)

    @cached_property
    def _constraint(self) -> Constraint:
        own, constraint = self.structure, self.model._constraint
        if own.dimensions > 1 and mentions(constraint, "scores"):
            raise ConstraintError(
                f"Cannot use {constraint!r}. With dimensions={own.dimensions} the "
                "scores can be rotated without changing the fit, so one dimension has "
                "no order of its own. Use dimensions=1, or restrict log_odds_ratios()."
            )
        return (
            _as_score_order(constraint, own)
            if own.kind == "RC" and own.plain
            else constraint
        )

    def reported_rows(self) -> Rows:
        """The constraints in the scaling that the user sees."""
        return bind_constraints(
            self._constraint, self._space(lambda: self.params, False), self.n
        )

    def bound(self, constraint: Constraint) -> Rows:
        """A row that no rescaling can change is put on x itself, where it is linear."""
        own = self.structure
        if self.public or not own.factors:
            return self.reported_rows()
        rows = bind_constraints(
            self._constraint, self._space(lambda: self.x, False), self.n
        )
        scale = np.zeros(self.n)  # positions with the same number are rescaled alike
        blocks = [
            each
            for f in own.factors
            for each in f.positions.reshape(-1, len(f.weights))
        ]
        if not self.absorbed and not own.rotates:
            blocks += list(
                own.phi.T if own.sets < own.strengths else own.phi.reshape(-1, 1)
            )
        for number, positions in enumerate(blocks, 1):
            scale[positions] = number
        touched = abs(dense(rows.function.slope.matrix)) > 0
        highest = (touched * scale).max(axis=1)
        free = (highest > 0) & (~touched | (scale == highest[:, None])).all(axis=1)
        free &= ~rows.function.curved_rows() & (rows.function.offset == 0)
        if free.all():
            return rows
        exact = self.reported_rows().function
        return replace(
            rows, function=rows.function * (1.0 * free) + exact * (1.0 - free)
        )

    @cached_property
    def locked(self) -> bool:
        """Whether the constraints fix the direction of the scores."""
        rows = self.rows
        symmetric = rows.equality.all() and rows.function.is_affine
        return not symmetric and mentions(self._constraint, "scores", "text", "coef")

    @cached_property
    def walls(self) -> Function:
        own = self.structure
        one_way = (
            own.sets == own.strengths
            or own.kind == "unidiff"
            or not self.rows.equality.all()
        )
        return (
            self._at(own.phi)
            if own.bilinear and one_way and not own.homogeneous
            else self.nothing
        )

    @cached_property
    def gauge(self) -> Function:
        own = self.structure
        sums = [
            (own.scores[k], own.weights[k])
            for k in own.estimated[: 2 - own.homogeneous]
        ]
        sums.append((own.effects[1], own.margins[1]))
        if own.pattern.size:
            grid = own.pattern.reshape(own.sizes)
            sums += [(grid, own.weights[1]), (grid.T, own.weights[0])]
        parts = [self._at(at).mapped(self._sums(at, weights)) for at, weights in sums]
        return functions.concatenate([*parts, self._at(self._unused)])

    @cached_property
    def anchors(self) -> Function:
        own = self.structure
        parts = [squares - 1.0 for squares in self._squares] if own.bilinear else []
        for factor in own.factors * own.rotates:
            for first, second in itertools.combinations(
                factor.positions.transpose(1, 0, 2), 2
            ):
                parts.append(
                    (self._at(first) * self._at(second)).mapped(
                        self._sums(first, factor.weights)
                    )
                )
        return functions.concatenate(parts or [self.nothing])

    @cached_property
    def shared_trend(self) -> Array:
        """In R+C, for each set: moving a linear trend from the columns to the rows."""
        own = self.structure
        moves = np.zeros((own.sets * (own.kind == "R+C"), self.n))
        for number, move in enumerate(moves):
            for k, sign in ((0, 1), (1, -1)):
                centred = own.fixed[k] - np.average(
                    own.fixed[k], weights=own.weights[k]
                )
                move[own.scores[k][number, 0]] = sign * centred
        return moves

    @cached_property
    def conventions(self) -> Function:
        own = self.structure
        if own.kind != "R+C":
            return self.anchors
        weights = np.zeros(self.n)
        weights[own.factors[0].positions] = own.factors[0].weights
        return functions.concatenate(
            [self.anchors, functions.affine(self.shared_trend * weights)]
        )

    @cached_property
    def coefficients(self) -> Function:
        """Phi; where the scores absorb it, what has the same sum of squares."""
        own = self.structure
        if self.absorbed:
            positions, weights, _ = own.factors[0]
            return self._at(positions, np.resize(np.sqrt(weights), positions.size))
        return self._strength if own.phi.size else self.nothing

    def start(self, prob: Array) -> Array:
        """Independence within each layer."""
        own, x = self.structure, np.zeros((len(prob), self.n))
        table = self.tables(prob) + 1e-30
        rows, cols = (
            np.log(table.sum(axis=3)),
            np.log(table.sum(axis=2) / table.sum(axis=(2, 3))[..., None]),
        )
        shift = (cols @ own.margins[1])[..., None]
        x[:, own.effects[0]] = rows + shift + np.log(self.outcomes.totals[0])
        x[:, own.effects[1]] = cols - shift
        return x

    def tables(self, values: Array) -> Array:
        """Values of cells as (batch, layers, rows, columns)."""
        own, cells = self.structure, self.outcomes.cells
        table = np.zeros((len(values), own.layers, *own.sizes))
        table[:, cells[:, 2] if own.layered else 0, cells[:, 0], cells[:, 1]] = values
        return table

    def check_consistent(self) -> None:
        rows = self.rows
        if not len(rows):
            return
        if (
            len(self.shared_trend)
            and mentions(self._constraint, "scores")
            and not rows.equality.all()
        ):
            change = rows.function.slope.matrix @ self.shared_trend.sum(axis=0)
            if (abs(change[rows.equality]) < 1e-9).all() and abs(
                np.sign(change[~rows.equality]).mean()
            ) == 1:
                rows.refuse(
                    ~rows.equality,
                    "restrict nothing in R+C, where a linear trend can move between "
                    "the rows and the columns; order both sides, or log_odds_ratios()",
                )
        rows.check_consistent()
