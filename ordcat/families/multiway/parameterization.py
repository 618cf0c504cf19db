"""A log-linear part plus rc() terms, as functions of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csgraph

from ordcat._common import Array, cached_property, listing
from ordcat._tolerances import NEGLIGIBLE, SOLVER_ERROR
from ordcat.constraints.algebra import Constraint
from ordcat.constraints.bound import BoundQuantity
from ordcat.constraints.rows import Rows
from ordcat.exceptions import ConstraintError
from ordcat.families.cells.basis import Basis
from ordcat.families.cells.parameterization import bridged
from ordcat.families.loglinear.parameterization import LogLinearParameterization
from ordcat.families.multiway.data import MultiwayData
from ordcat.families.multiway.layout import Layout
from ordcat.families.scored.parameterization import (
    TRACE,
    ScoredParameterization,
    ScoredSpace,
)
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, left_inverse
from ordcat.solvers.problem import Estimates


class Reflection(NamedTuple):
    turned: Array  # the positions that change sign
    leading: Array  # those whose weighted product with ``rising`` is kept positive
    weights: Array
    rising: Array


@dataclass
class MultiwaySpace(ScoredSpace):
    layouts: list[Layout]

    def of_term(self, term: str) -> MultiwaySpace:
        if not (chosen := [each for each in self.layouts if each.term.is_called(term)]):
            names = listing(repr(each.term.name) for each in self.layouts)
            raise ConstraintError(f"There is no term {term!r}. Choose from {names}.")
        return replace(self, layouts=chosen)

    def scores(self, variable: str | None) -> list[BoundQuantity]:
        found = []
        for layout in self.layouts:
            term = layout.term
            outer = [layout.axis(term.layer)] if term.layer and term.own_scores else []
            for name, places, weights in zip(
                layout.sides, layout.scores, layout.weights, strict=True
            ):
                if variable is None or str(variable) == name:
                    axes = [*outer, layout.axis(name)]
                    title = f"{term.name} {name}"
                    found.append(self.scores_at(places, axes, title, weights))
        if not found:
            raise ConstraintError(
                f"{variable!r} has no scores in "
                f"{listing(each.term.name for each in self.layouts)}."
            )
        return found

    def strengths(self) -> list[BoundQuantity]:
        found = []
        for each in self.layouts:
            axes = [each.axis(each.term.layer)] if each.term.layer else []
            found.append(self.phi_at(each.phi, axes, f"{each.term.name} phi"))
        return found


class MultiwayParameterization(LogLinearParameterization, ScoredParameterization):
    """x ends in each term's phi and scores, which need not have variance 1."""

    data: MultiwayData

    def __init__(self, data: MultiwayData, basis: Basis) -> None:
        super().__init__(data, basis)
        self.n_linear = self.n - data.n_score_params
        aliased = len(basis.aliased)
        self.layouts = data.layouts_from(self.n_linear) if aliased else data.layouts

    @cached_property
    def predictor(self) -> Function:
        design = self.data.design.matrix
        total = self.raw_params[: design.shape[1]].mapped(design)
        for phi, rows, cols in self.layouts.at_cells:
            total = total + self.x[phi] * (self.x[rows] * self.x[cols])
        return total - self.log_totals[self.outcomes.groups]

    def _moments(self, layout: Layout, power: int) -> list[Function]:
        """For each side, the weighted sum of a power of each set of scores."""
        found = []
        for places, weights in zip(layout.scores, layout.weights, strict=True):
            values = self.x[places.ravel()]
            sums = np.kron(np.eye(len(places)), weights)
            found.append(
                (values if power == 1 else functions.square(values)).mapped(sums)
            )
        return found

    @cached_property
    def params(self) -> Function:
        parts = [self.raw_params[: len(self.data.design.columns)]]
        for layout in self.layouts:
            logs = [functions.log(each) * 0.5 for each in self._moments(layout, 2)]
            sets = np.arange(len(layout.phi)) % len(layout.phi_by_set)
            parts.append(self.x[layout.phi] * functions.exp(logs[0] + logs[1])[sets])
            for places, each in zip(layout.scores, logs, strict=True):
                sets = np.arange(places.size) // places.shape[1]
                parts.append(self.x[places.ravel()] * functions.exp(-each)[sets])
        return functions.concatenate(parts)

    def working(self, params: Array) -> Array:
        """Older files have NaN for the score of an unobserved level."""
        x = super().working(np.nan_to_num(params))
        for layout, shown in zip(self.layouts, self.data.layouts, strict=True):
            for places, source in zip(layout.scores, shown.scores, strict=True):
                seen = ~np.isnan(params[:, source]).all(axis=(0, 1))
                x[:, places] = bridged(x[:, places], np.asarray(seen))
        return x

    @property
    def strengths(self) -> Array:
        return np.concatenate([layout.phi for layout in self.data.layouts])

    def vanished_terms(self, x: Array, below: float) -> list[str]:
        layouts = self.layouts
        _, products = layouts.vanished(x, below).nonzero()
        return list(dict.fromkeys(layouts.term_of_product[k].name for k in products))

    def singularity(self, point: Estimates) -> str | None:
        if names := self.vanished_terms(point.x, 1e-4):
            return f"phi of {listing(names)} is 0, so the scores are not identified"
        return None

    def without_vanished(self, x: Array) -> Array:
        """Scores whose phi is 0 are arbitrary; as zeros they tie, if they may."""
        layouts = self.layouts
        cleared = x.copy()
        cleared[:, layouts.tail] *= ~layouts.vanished(x)[:, layouts.block // 3]
        if (cleared == x).all():
            return x
        allowed = self.rows.violation(cleared) < self.rows.violation(x) + SOLVER_ERROR
        return np.where(allowed[:, None], cleared, x)

    def space_of(
        self, params: Callable[[], Function], reporting: bool
    ) -> MultiwaySpace:
        return MultiwaySpace(
            **self.space_fields(params=params),
            layouts=self.data.layouts.terms,
            reporting=reporting,
            signed=lambda: self.signed + len(self.basis.aliased),
        )

    def bound(self, constraint: Constraint) -> Rows:
        """A row that no rescaling can change is put on x itself, where it is linear."""
        rows = self.bound_to(lambda: self.raw_params)
        if not len(rows):
            return rows
        block = np.zeros(self.n)
        variable = np.full(self.n, "", dtype=object)
        block[self.layouts.tail] = self.layouts.block + 1
        for layout in self.layouts:
            for name, places in zip(layout.sides, layout.scores, strict=True):
                variable[places] = name
        free = rows.scale_free(block)
        curved = rows.function.curved_rows()
        for k, touched in enumerate(rows.function.slope.array != 0):
            names = set(variable[touched])
            if rows.equality[k] and len(names - {""}) > 1:
                raise ConstraintError(
                    f"{rows.labels()[k]} shares scores between two variables, whose "
                    "margins give them different scales. Use "
                    "AssociationModel(homogeneous=True)."
                )
            shared = rows.equality[k] and len(names) == 1 and "" not in names
            free[k] |= shared and not (curved[k] or rows.function.offset[k])
        return rows.exact_unless(free, self.reported_rows)

    @cached_property
    def reflections(self) -> list[Reflection]:
        """The changes of sign that neither the fit nor the constraints can tell."""
        rows = self.rows
        pairs = []
        layered = []
        for layout in self.layouts:
            for first, second in zip(*layout.scores, strict=True):
                both = np.append(first, second)
                rising = np.arange(len(first))
                pairs.append(Reflection(both, first, layout.weights[0], rising))
            if len(layout.phi) > len(layout.scores[0]):
                ones = np.ones(len(layout.phi))
                both = np.append(layout.phi, layout.scores[1])
                layered.append(Reflection(both, layout.phi, ones, ones))
        if not len(rows):
            return pairs + layered
        # Sets that share scores turn together.
        slopes = rows.function.slope.array
        touches = np.array([slopes[:, each.turned].any(axis=1) for each in pairs])
        count, groups = csgraph.connected_components(touches @ touches.T)
        together = []
        for members in (np.flatnonzero(groups == k) for k in range(count)):
            turned = np.concatenate([pairs[k].turned for k in members])
            together.append(pairs[members[0]]._replace(turned=turned))
        x = np.random.default_rng(0).normal(0, 0.3, (1, self.n))

        def is_free(reflection: Reflection) -> bool:
            signs = np.where(np.isin(np.arange(self.n), reflection.turned), -1, 1)
            before, after = (rows.function(each)[0] for each in (x, x * signs))
            mirrored = rows.equality & np.isclose(before, -after)
            return bool((np.isclose(before, after) | mirrored).all())

        return list(filter(is_free, together + layered))

    @cached_property
    def signed(self) -> Array:
        """phi is not negative, but over layers of free scores it may change sign."""

        def is_ordered(layout: Layout) -> bool:
            inequalities = self.rows.function.slope.array[~self.rows.equality]
            return bool(inequalities[:, np.hstack(layout.scores)[0]].any())

        signed = [
            each.phi
            for each in self.layouts
            if each.phi_by_set.shape[1] == 1 or is_ordered(each)
        ]
        return np.concatenate([np.zeros(0, dtype=int), *signed])

    @cached_property
    def model_inequalities(self) -> Function:
        return self.x[self.signed]

    @cached_property
    def identification(self) -> Function:
        return functions.concatenate(
            [f for each in self.layouts for f in self._moments(each, 1)]
        )

    @cached_property
    def normalization(self) -> Function:
        return functions.concatenate(
            [f - 1.0 for each in self.layouts for f in self._moments(each, 2)]
        )

    @cached_property
    def conventions(self) -> Function:
        return self.normalization

    @cached_property
    def coefficients(self) -> Function:
        shrunk = abs(self.basis.to_params @ self.level).max(axis=1) < NEGLIGIBLE
        return self.params[shrunk & ~self.data.layouts.is_score]

    @cached_property
    def inverse(self) -> Array:
        """Of the log-linear part alone; it leaves the scores at zero."""
        design = self.data.design.matrix
        to_params = dense(self.basis.to_params)[: design.shape[1], : self.n_linear]
        found = np.zeros((self.n, design.shape[0]))
        found[: self.n_linear] = left_inverse(design @ to_params)
        return found

    def start(self, prob: Array) -> Array:
        return self.projected(prob)

    def completed(self, x: Array, log_prob: Array) -> Array:
        """Standardise the scores, and set the log-linear part to give the cells."""
        x = x.copy()
        self.layouts.standardise(x)
        rest = log_prob + self.log_totals[self.outcomes.groups]
        rest -= self.layouts.interaction(x)
        x[:, : self.n_linear] = rest @ self.inverse[: self.n_linear].T
        return x

    @property
    def pairs(self) -> list[Array]:
        return [
            pair for each in self.layouts.terms[::-1] for pair in np.hstack(each.scores)
        ]

    def vanished(self, x: Array) -> Array:
        return self.layouts.vanished(x)

    def off_corner(self, x: Array, products: Array) -> Array:
        layouts = self.layouts
        x = x.copy()
        tail = x[:, layouts.tail]
        product = layouts.block // 3
        is_score = layouts.block % 3 > 0
        phi = np.where(self.vanished(x)[:, product], TRACE, tail)
        np.copyto(
            tail, np.arange(len(product)), where=products[..., product] & is_score
        )
        layouts.standardise(x)
        np.copyto(tail, phi, where=~is_score)
        return x

    def turned(self, x: Array, reference: Array | None = None) -> Array:
        """Where that is free to choose, scores face the reference's, or rows rise."""
        x = x.copy()
        for turned, leading, weights, rising in self.reflections:
            towards = rising if reference is None else reference[leading]
            against = x.take(leading, 1) @ (weights * towards) < 0
            if len(members := against.nonzero()[0]):
                x[members[:, None], turned] *= -1
        return x
