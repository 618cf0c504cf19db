"""The log probabilities of an ordinal regression, as a function of its parameters.

At row i the K - 1 logits are

    logit[k] = (loading[k] * common[i] @ slopes + varying[i] @ by_logit[k])
               / exp(spread[i] @ scale).

Derivatives are gathered by block of columns, so that no array has the size of rows
times levels times parameters unless someone asks for that Jacobian.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ordcat._common import Array, cached_property, slices
from ordcat.solvers.distributions import Distribution
from ordcat.solvers.functions import (
    Cached,
    Function,
    Node,
    Point,
    concatenate,
    dense_term,
)
from ordcat.solvers.jacobian import Implicit, Jacobian, Term
from ordcat.solvers.links import FullHessian, Link, LogitHessian
from ordcat.solvers.matrices import Constant, dense


class Columns(NamedTuple):
    """The rows of a design, in three blocks; any may be empty."""

    common: Constant  # with one slope for all logits
    varying: Constant  # with a slope for each logit, as the intercepts have
    spread: Constant  # of the logarithm of the scale

    def take(self, rows: Array | slice) -> Columns:
        return Columns(*(Constant(block.matrix[rows]) for block in self))


@dataclass(eq=False)
class Coefficients:
    """Each is an affine function of the working parameters."""

    slopes: Function
    by_logit: Function  # (K - 1) * varying columns, the columns running fastest
    loadings: Function  # K - 1; they are constant but in the stereotype model
    scale: Function

    @cached_property
    def joined(self) -> Function:
        return concatenate([self.slopes, self.by_logit, self.loadings, self.scale])

    @cached_property
    def places(self) -> list[slice]:
        """Of the four, within ``joined``."""
        parts = self.slopes, self.by_logit, self.loadings, self.scale
        ends = np.cumsum([0, *(part.size for part in parts)])
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    @cached_property
    def has_free_loadings(self) -> bool:
        return not self.loadings.constant_rows().all()


class _Shared(NamedTuple):
    """Coefficients that move all logits of a row: by ``rates * (design @ step)``."""

    place: slice
    design: Constant
    rates: Array  # (K - 1, batch, rows or 1)


class _OfEachLogit(NamedTuple):
    """Coefficients that move one logit each: by ``rate * (design @ step[k])``."""

    place: slice
    design: Constant
    rate: Array | float  # (batch, rows)


class LogitsAt:
    """The logits (K - 1, batch, rows) at a batch of parameters, and their slopes."""

    def __init__(self, columns: Columns, coefficients: Coefficients, x: Array) -> None:
        self.columns = columns
        self.coefficients = coefficients
        self.x = x
        self.count = coefficients.loadings.size
        joined = coefficients.joined(x)
        places = coefficients.places
        slopes, by_logit, loadings, scale = (joined[:, place] for place in places)
        loadings = loadings.T[:, :, None]
        linear = columns.common.dot(slopes)
        self.values = loadings * linear + self._by_logit(columns.varying, by_logit)
        unit: Array | float = 1.0
        if scale.size:
            unit = np.exp(-columns.spread.dot(scale).clip(-230, 230))
            self.values *= unit
        shared = [
            _Shared(places[0], columns.common, loadings * unit),
            _Shared(
                places[3], columns.spread, -self.values if scale.size else loadings
            ),
        ]
        self.shared = [block for block in shared if block.design.shape[1]]
        self.of_each = [_OfEachLogit(places[1], columns.varying, unit)]
        if coefficients.has_free_loadings:
            ones = Constant(np.ones((linear.shape[1], 1)))
            self.of_each.append(_OfEachLogit(places[2], ones, linear))

    def _by_logit(self, design: Constant, values: Array) -> Array:
        """``design @ values[k]`` for values (batch, (K - 1) * columns)."""
        by_logit = values.reshape(len(values), self.count, -1).swapaxes(0, 1)
        flat = design.dot(by_logit.reshape(self.count * len(values), -1))
        return flat.reshape(self.count, len(values), -1)

    def take(self, rows: Array | slice) -> LogitsAt:
        return LogitsAt(self.columns.take(rows), self.coefficients, self.x)

    def change(self, step: Array) -> Array:
        """Of the logits for a small step (batch, n), to first order."""
        moved = self.coefficients.joined.slope.dot(step)
        found = np.zeros(self.values.shape)
        for place, design, rates in self.shared:
            found += rates * design.dot(moved[:, place])
        for place, design, rate in self.of_each:
            found += rate * self._by_logit(design, moved[:, place])
        return found

    def gradient(self, weights: Array) -> Array:
        """Of the logits' weighted sum, (batch, n)."""
        batch = weights.shape[1]
        joined = self.coefficients.joined
        found = np.zeros((batch, joined.size))
        for place, design, rates in self.shared:
            found[:, place] = design.transposed.dot((rates * weights).sum(axis=0))
        for place, design, rate in self.of_each:
            flat = design.transposed.dot(
                (rate * weights).reshape(self.count * batch, -1)
            )
            by_member = flat.reshape(self.count, batch, -1).swapaxes(0, 1)
            found[:, place] = by_member.reshape(batch, -1)
        return joined.slope.transposed.dot(found)

    def row_gradients(self, weights: Array) -> Array:
        """The same for each row by itself, (batch, rows, n)."""
        batch, rows, joined = *weights.shape[1:], self.coefficients.joined
        found = np.zeros((batch, rows, joined.size))
        for place, design, rates in self.shared:
            found[..., place] = (rates * weights).sum(axis=0)[..., None] * design.array
        for place, design, rate in self.of_each:
            by_row = (
                np.moveaxis(rate * weights, 0, 2)[..., None] * design.array[:, None]
            )
            found[..., place] = by_row.reshape(batch, rows, -1)
        flat = joined.slope.transposed.dot(found.reshape(batch * rows, -1))
        return flat.reshape(batch, rows, -1)

    def jacobian(self) -> Array:
        """(batch, rows * (K - 1), n), a row's logits running fastest."""
        batch, rows = self.values.shape[1:]
        to_x = self.coefficients.joined.slope.array
        found = np.zeros((batch, rows, self.count, to_x.shape[1]))
        for place, design, rates in self.shared:
            slopes = design.matrix @ to_x[place]
            found += np.moveaxis(rates, 0, 2)[..., None] * slopes[:, None]
        for place, design, rate in self.of_each:
            by_logit = to_x[place].reshape(self.count, design.shape[1], -1)
            slopes = design.matrix @ by_logit.swapaxes(0, 1).reshape(
                design.shape[1], -1
            )
            found += np.expand_dims(rate, (-1, -2)) * slopes.reshape(found.shape[1:])
        return found.reshape(batch, rows * self.count, -1)

    def hessian(self, inner: LogitHessian | FullHessian, gradient: Array) -> Array:
        """(batch, n, n), of a function with these derivatives in the logits.

        It is J' H J, plus ``gradient`` times the second derivatives of the logits.
        """
        batch = len(self.x)
        joined = self.coefficients.joined
        found = np.zeros((batch, joined.size, joined.size))

        def put(rows: slice, columns: slice, block: Array) -> None:
            found[:, rows, columns] = block
            found[:, columns, rows] = block.swapaxes(1, 2)

        def stacked(left: Constant, weights: Array, right: Constant) -> Array:
            """``left' diag(w) right`` for each w of (logits, batch, rows)."""
            blocks = left.cross(weights.reshape(-1, weights.shape[2]), right)
            return blocks.reshape(len(weights), batch, *blocks.shape[1:]).swapaxes(0, 1)

        slopes, _, loadings, scale = self.coefficients.places
        for number, (place, design, rates) in enumerate(self.shared):
            pushed = inner.times(rates)
            if place == scale:  # it multiplies every other coefficient's slope
                pushed = pushed - gradient
            for other, other_design, other_rates in self.shared[: number + 1]:
                weights = (other_rates * pushed).sum(axis=0)
                put(other, place, other_design.cross(weights, design))
            for other, other_design, rate in self.of_each:
                weights = rate * pushed
                if (other, place) == (loadings, slopes):  # these multiply each other
                    weights = weights + gradient
                blocks = stacked(other_design, weights, design)
                put(other, place, blocks.reshape(batch, -1, design.shape[1]))
        for k in range(self.count):
            entries = inner.row(k)
            for first, second in itertools.product(self.of_each, repeat=2):
                blocks = stacked(
                    second.design, first.rate * second.rate * entries, first.design
                )
                height = second.design.shape[1]
                width = first.design.shape[1]
                top = second.place.start + k * height
                left = first.place.start + k * width
                rows = slice(top, top + len(entries) * height)
                put(rows, slice(left, left + width), blocks.reshape(batch, -1, width))
        to_x = joined.slope.transposed
        return to_x.times(to_x.times(found).swapaxes(1, 2))

    def factored_hessian(self, inner: LogitHessian, gradient: Array) -> list[Term]:
        """The same as products of Jacobians, if ``inner`` is tridiagonal."""
        slopes = self.jacobian()
        every = Jacobian(slopes)
        to_x = self.coefficients.scale.slope.array
        of_scale = dense(self.columns.spread.matrix @ to_x).repeat(self.count, axis=0)
        scale = Jacobian(np.broadcast_to(of_scale, slopes.shape))
        terms = [
            Term(every, by_row(inner.diagonal), every),
            Term(every, -by_row(gradient), scale),
            Term(scale, -by_row(gradient), every),
            Term(scale, -by_row(gradient * self.values), scale),
        ]
        if inner.beside is not None:
            places = np.arange(slopes.shape[1]).reshape(-1, self.count)[:, :-1].ravel()
            lower = Jacobian(slopes[:, places])
            upper = Jacobian(slopes[:, places + 1])
            beside = by_row(inner.beside)
            terms += [Term(lower, beside, upper), Term(upper, beside, lower)]
        return terms


def by_row(values: Array) -> Array:
    """From (levels, batch, rows) to (batch, rows * levels)."""
    return np.moveaxis(values, 0, 2).reshape(values.shape[1], -1)


def by_level(values: Array, levels: int) -> Array:
    """The inverse of :func:`by_row`."""
    return np.ascontiguousarray(
        np.moveaxis(values.reshape(len(values), -1, levels), 2, 0)
    )


@dataclass(eq=False)
class Logits(Node):
    """The logits of each row, running fastest."""

    columns: Columns
    coefficients: Coefficients

    def __post_init__(self) -> None:
        self.count = self.coefficients.loadings.size
        self.size = self.columns.common.shape[0] * self.count

    def at(self, x: Array) -> LogitsAt:
        return LogitsAt(self.columns, self.coefficients, x)

    def value(self, at: Point) -> Array:
        return by_row(self.at(at.x).values)

    def jacobian(self, at: Point) -> Jacobian:
        return Jacobian(self.at(at.x).jacobian())

    def gradient(self, at: Point, weights: Array) -> Array:
        return self.at(at.x).gradient(by_level(weights, self.count))

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        gradient = by_level(weights, self.count)
        return [dense_term(self.at(at.x).hessian(LogitHessian(0 * gradient), gradient))]


@dataclass(eq=False)
class _Linked(Cached[tuple[LogitsAt, Link]]):
    logits: Logits
    link: type[Link]
    distribution: Distribution

    def value(self, at: Point) -> tuple[LogitsAt, Link]:
        logits = self.logits.at(at.x)
        return logits, self.link(self.distribution, logits.values)


class _Scores(Implicit):
    """The slopes of the log probabilities, of which only those asked for are made."""

    def __init__(self, logits: LogitsAt, link: Link) -> None:
        self.logits = logits
        self.link = link
        self.levels = logits.count + 1
        self.batch, self.n = logits.x.shape
        self.size = logits.values.shape[2] * self.levels

    def dot(self, vectors: Array) -> Array:
        return by_row(self.link.change(self.logits.change(vectors)))

    def pull(self, weights: Array) -> Array:
        return self.logits.gradient(self.link.gradient(by_level(weights, self.levels)))

    def gram(self, weights: Array) -> Array:
        alone = np.eye(self.levels)[..., None, None]
        scores = np.stack([self.link.gradient(level) for level in alone])
        weighted = scores * by_level(weights, self.levels)[:, None]
        squares = FullHessian(np.einsum("kibr,kjbr->ijbr", weighted, scores))
        return self.logits.hessian(squares, np.zeros_like(self.logits.values))

    def rows(self, chosen: Array) -> Array:
        found = np.empty((self.batch, len(chosen), self.n))
        width = self.batch * (self.logits.coefficients.joined.size + 10 * self.levels)
        for part in slices(len(chosen), width):
            row, level = np.divmod(chosen[part], self.levels)
            logits = self.logits.take(row)
            link = type(self.link)(self.link.distribution, logits.values)
            own = np.arange(self.levels)[:, None, None] == level
            found[:, part] = logits.row_gradients(link.gradient(1.0 * own))
        return found


class LogProbabilities(Node):
    """Of each level at each row, the levels running fastest."""

    def __init__(
        self, logits: Logits, link: type[Link], distribution: Distribution
    ) -> None:
        self.linked = _Linked(logits, link, distribution)
        self.levels = logits.count + 1
        self.size = logits.size // logits.count * self.levels

    def value(self, at: Point) -> Array:
        return by_row(at.value(self.linked)[1].log_prob)

    def jacobian(self, at: Point) -> Jacobian:
        return Jacobian(_Scores(*at.value(self.linked)))

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        logits, link = at.value(self.linked)
        weights = by_level(weights, self.levels)
        derivatives = link.hessian(weights), link.gradient(weights)
        if at.factored:
            return logits.factored_hessian(*derivatives)
        return [dense_term(logits.hessian(*derivatives))]

    def information(self, at: Point, expected: Array) -> Array:
        """Fisher's, (batch, n, n), for the expected count of each cell."""
        logits, link = at.value(self.linked)
        inner = link.information(by_level(expected, self.levels))
        return logits.hessian(inner, np.zeros_like(logits.values))
