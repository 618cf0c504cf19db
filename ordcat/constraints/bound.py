"""A quantity tied to a model: a function of its parameters, with labels."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import Array, Matrix, listing, suggestion
from ordcat.constraints.algebra import is_by_label, numbers_for
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import along_axis, row_sums, selection
from ordcat.tables.labels import positions_among, same_labels

UNBOUNDED = (-np.inf, np.inf)


class Axis(NamedTuple):
    name: str
    labels: tuple[Any, ...]
    aliases: tuple[Any, ...] = ()  # other labels that select the same positions
    variables: tuple[str, ...] = ()  # whose order of levels it follows
    # Whether its elements were formed from neighbouring levels. Setting all of them
    # to zero does not depend on the order; anything more does.
    ordinal: bool = False
    # Whether it runs along a B-spline's coefficients, of which a first 0 is left out.
    lacks_origin: bool = False

    @classmethod
    def of(cls, variable: str, labels: Iterable[Any]) -> Axis:
        """Along the levels of a variable."""
        return cls(variable, tuple(labels), (), (variable,))

    def position(self, label: Any) -> int:
        for labels in (self.labels, self.aliases):
            if label in labels:
                return labels.index(label)
        if (place := positions_among([label], self.labels)[0]) >= 0:
            return place
        raise ConstraintError(
            f"{self.name!r} has no level {label!r}. {suggestion(label, self.labels)}"
        )


def cell_words(axes: Iterable[Axis]) -> Iterable[str]:
    """The labels of each element, last axis fastest."""
    return map(", ".join, itertools.product(*(map(str, axis.labels) for axis in axes)))


def subscripted(title: str, axes: Sequence[Axis]) -> list[str]:
    """A name for each element, as in ``phi[1998]``."""
    return [f"{title}[{cell}]" for cell in cell_words(axes)] if axes else [title]


def index_of(axes: Sequence[Axis]) -> pd.Index:
    cells = list(itertools.product(*(axis.labels for axis in axes)))
    index = pd.MultiIndex.from_tuples(cells, names=[axis.name for axis in axes])
    return index if len(axes) > 1 else index.get_level_values(0)


class Fraction(NamedTuple):
    numerator: Function
    divisor: Function
    divisor_limits: tuple[float, float] = UNBOUNDED

    def changed(self, change: Callable[[Function], Function]) -> Fraction:
        """With both sides changed alike."""
        sides = change(self.numerator), change(self.divisor)
        return Fraction(*sides, self.divisor_limits)


@dataclass(frozen=True, eq=False)
class BoundQuantity:
    function: Function
    axes: tuple[Axis, ...]
    words: Array  # what each element is, shaped by the axes
    defined: Array  # False where an element rests on a structural zero
    limits: tuple[float, float] = UNBOUNDED
    ordered: frozenset[str] = frozenset()  # variables whose order the values use
    # Which elements exist at each row of a stack of x, if not all.
    exists: Callable[[Array], Array] | None = None
    numbered: tuple[Any, ...] = ()  # the levels, of a mean that scores them 1, 2, ...
    extra_variance: Array | float = 0.0  # from the scaling, which x does not show
    rescaled: bool = True  # whether its limits put intervals on a log or logit scale
    is_sum: bool = False  # whether its words need brackets within others
    given: frozenset[str] = frozenset()  # the variables whose groups it is within
    default_axis: str | None = None  # for a shape without along=, among several
    fraction: Fraction | None = None  # if it is a ratio with a side of either sign
    rises_with: Fraction | None = None  # a ratio of positive sides, or its logarithm

    @classmethod
    def labelled(
        cls,
        function: Function,
        axes: Sequence[Axis],
        words: Any,
        defined: Array | bool = True,
        **more: Any,
    ) -> BoundQuantity:
        text = np.array(words, dtype=object).reshape([len(a.labels) for a in axes])
        defined = np.zeros(text.shape, bool) | defined
        return cls(function, tuple(axes), text, defined, **more)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.words.shape

    @property
    def positions(self) -> Array:
        return np.arange(self.words.size).reshape(self.shape)

    def index(self) -> pd.Index:
        return index_of(self.axes) if self.axes else pd.Index(self.words.ravel())

    def using_order(self, axes: Sequence[Axis] | None = None) -> BoundQuantity:
        """Record that the order of some axes, or of all ordinal ones, now matters."""
        if axes is None:
            axes = [axis for axis in self.axes if axis.ordinal]
        names = {name for axis in axes for name in axis.variables}
        if names <= self.ordered:
            return self
        return replace(self, ordered=self.ordered | names)

    def axis(self, name: str | None) -> int:
        names = [axis.name for axis in self.axes]
        if name is None:
            long = [k for k, size in enumerate(self.shape) if size > 1]
            if len(names) == 1 or len(long) == 1:
                return long[0] if long else 0
            if self.default_axis in names:
                return names.index(self.default_axis)
        elif str(name) in names:
            return names.index(str(name))
        if not names:
            word = str(self.words.item())
            hint = (
                f" For a rising effect of a number, write coef({word!r}) >= 0. If it "
                f"is a column of codes, C({word}) in the formula gives each an effect."
            )
            raise ConstraintError(
                "It is a single number, so it has no axis." + hint * word.isidentifier()
            )
        if name is None:
            raise ConstraintError(
                f"It has the axes {listing(map(repr, names))}: say which with along=."
            )
        raise ConstraintError(f"It has no axis {name!r}. {suggestion(name, names)}")

    def changed(self, change: Callable[[Function], Function]) -> BoundQuantity:
        """With all its functions changed alike, as by a selection of their rows."""
        return replace(
            self,
            function=change(self.function),
            fraction=self.fraction and self.fraction.changed(change),
            rises_with=self.rises_with and self.rises_with.changed(change),
        )

    def picked(self, positions: Array, axes: Sequence[Axis]) -> BoundQuantity:
        return replace(
            self.changed(lambda function: function[positions.ravel()]),
            axes=tuple(axes),
            words=self.words.ravel()[positions.ravel()].reshape(positions.shape),
            defined=self.defined.ravel()[positions.ravel()].reshape(positions.shape),
        )

    def laid_along(self, axes: Sequence[Axis]) -> BoundQuantity:
        """The same elements, as an array with other axes."""
        return self.picked(self.positions.reshape([len(a.labels) for a in axes]), axes)

    def select(self, name: str, label: Any) -> BoundQuantity:
        k = self.axis(name)
        axis = self.axes[k]
        axes = list(self.axes)
        chosen: Any
        if isinstance(label, tuple) and label not in axis.labels:
            chosen = [axis.position(each) for each in label]
            aliases = tuple(axis.aliases[i] for i in chosen) if axis.aliases else ()
            labels = tuple(axis.labels[i] for i in chosen)
            # The user's list sets the order from here on.
            axes[k] = Axis(axis.name, labels, aliases)
        else:
            chosen = axis.position(label)
            del axes[k]
        source = self.using_order([axis] if axis.ordinal else [])
        return source.picked(np.asarray(self.positions.take(chosen, k)), axes)

    def diff(self, along: str | None) -> BoundQuantity:
        k = self.axis(along)
        axis = self.axes[k]
        size = self.shape[k]
        labels = tuple(f"{b} - {a}" for a, b in itertools.pairwise(axis.labels))
        axes = list(self.axes)
        axes[k] = Axis(axis.name, labels, axis.labels[1:], axis.variables, True)
        source = self.using_order([axis] if axis.ordinal else [])
        later, earlier = (
            source.picked(self.positions.take(np.arange(size - 1) + shift, k), axes)
            for shift in (1, 0)
        )
        return later.combined(earlier, "-")

    def from_origin(self, along: str | None) -> BoundQuantity:
        """With the 0 at which a B-spline starts before its other coefficients."""
        k = self.axis(along)
        if not (axis := self.axes[k]).lacks_origin:
            return self
        axes = [
            *self.axes[:k],
            Axis(axis.name, ("start", *axis.labels)),
            *self.axes[k + 1 :],
        ]
        places = np.insert(self.positions, 0, -1, k).ravel()
        function = self.function.mapped(selection(places, self.function.size))
        return BoundQuantity.labelled(
            function, axes, np.append(self.words, "0")[places]
        )

    def above_diagonal(self) -> BoundQuantity:
        rows, columns = np.triu_indices(self.shape[0], 1)
        first, second = self.axes
        pairs = zip(rows, columns, strict=True)
        labels = tuple(f"{first.labels[i]}, {second.labels[j]}" for i, j in pairs)
        axis = Axis("pair", labels, (), first.variables + second.variables, True)
        return self.picked(self.positions[rows, columns], [axis])

    def _transformed(
        self, function: Function, words: Array, limits: Iterable[float]
    ) -> BoundQuantity:
        low, high = limits
        fraction = self.fraction and self.fraction._replace(
            numerator=function * self.fraction.divisor
        )
        return replace(
            self,
            function=function,
            words=words,
            limits=(low, high),
            is_sum=False,
            fraction=fraction,
        )

    def exp(self) -> BoundQuantity:
        words = _each("exp({})", self.words)
        limits = np.exp(self.limits)
        return self._transformed(functions.exp(self.function), words, limits)

    def log(self) -> BoundQuantity:
        if self.limits[0] < 0 and self.limits != UNBOUNDED:
            raise ConstraintError("It can be negative, so it has no logarithm.")
        with np.errstate(divide="ignore"):
            limits = np.log(np.maximum(self.limits, 0))
        loose = self.is_sum or " * " in str(self.words.flat[0])
        words = _each("log({})" if loose else "log {}", self.words)
        logs = self._transformed(functions.log(self.function), words, limits)
        zero = self.function.zero_rows().reshape(self.shape)
        return replace(logs, defined=self.defined & ~zero)

    def scaled(self, factor: float) -> BoundQuantity:
        limits = sorted(factor * end if factor else 0 for end in self.limits)
        words = _each(f"{factor:g} * {{}}", _grouped(self))
        fraction = self.fraction and self.fraction._replace(
            numerator=self.fraction.numerator * factor
        )
        return replace(
            self._transformed(self.function * factor, words, limits),
            fraction=fraction,
            rises_with=self.rises_with if factor > 0 else None,
        )

    def multiplied(self, matrix: Array) -> BoundQuantity:
        rows = np.atleast_2d(matrix)
        if rows.ndim > 2 or rows.shape[1] != self.words.size:
            raise ConstraintError(
                f"The matrix has shape {matrix.shape}, but the quantity has "
                f"{self.words.size} elements. Give it a column for each."
            )
        terms = _grouped(self).ravel()
        words = [
            " + ".join(f"{row[i]:g} * {terms[i]}" for i in np.flatnonzero(row))
            .replace("+ -", "- ")
            .replace(" 1 * ", " ")
            .removeprefix("1 * ")
            for row in rows
        ]
        axes = [Axis("contrast", tuple(range(len(rows))))] if matrix.ndim == 2 else []
        defined = (abs(rows) @ ~self.defined.ravel() == 0).reshape(matrix.shape[:-1])
        function = self.function.mapped(rows)
        ordered = self.using_order(self.axes).ordered
        return BoundQuantity.labelled(
            function, axes, words, defined, ordered=ordered, is_sum=True
        )

    def like(self, numbers: Any) -> BoundQuantity:
        """Numbers, as a quantity with the same axes."""
        labels = self.index().tolist() if is_by_label(numbers) else ()
        values = numbers_for(numbers, labels)
        if values.ndim and values.shape not in (self.shape, (self.words.size,)):
            raise ConstraintError(
                f"It has shape {self.shape}, but the numbers have shape {values.shape}."
            )
        source = self.using_order(self.axes if values.ndim else None)
        flat = np.broadcast_to(values.ravel(), self.words.size)
        constant = functions.constant(self.function.n, flat)
        result = BoundQuantity.labelled(constant, self.axes, _each("{:g}", flat))
        ordered = source.ordered if values.any() else frozenset()
        return replace(result, limits=(values.min(), values.max()), ordered=ordered)

    def _repeated_over(self, axes: Sequence[Axis]) -> BoundQuantity | None:
        """Alike along the further axes, if its own are only some of these."""
        named = {axis.name: axis for axis in axes}
        shared = [named[axis.name] for axis in self.axes if axis.name in named]
        if len(self.axes) >= len(axes) or not _alike(self.axes, shared):
            return None
        cells = np.indices([len(axis.labels) for axis in axes])
        own = tuple(cells[list(named).index(axis.name)] for axis in self.axes)
        return self.picked(np.broadcast_to(self.positions[own], cells.shape[1:]), axes)

    def aligned(self, other: BoundQuantity) -> tuple[BoundQuantity, BoundQuantity]:
        """Both with the same shape, if their labels agree."""
        if (wider := self._repeated_over(other.axes)) is not None:
            return wider, other
        if (wider := other._repeated_over(self.axes)) is not None:
            return self, wider
        mine = [axis.labels for axis in self.axes]
        if _alike(self.axes, other.axes):
            return self, other
        if {axis.name for axis in self.axes} == {axis.name for axis in other.axes}:
            order = [other.axis(axis.name) for axis in self.axes]
            if _alike(self.axes, [other.axes[k] for k in order]):
                return self, other.picked(other.positions.transpose(order), self.axes)
        raise ConstraintError(
            f"The labels of its two sides differ: {mine} against "
            f"{[axis.labels for axis in other.axes]}. Select matching elements with "
            ".sel(), or give the variables the same levels=."
        )

    def combined(self, other: BoundQuantity, sign: str) -> BoundQuantity:
        left, right = self.aligned(other)
        shared = any(k >= 0 for k in positions_among(left.numbered, right.numbered))
        if shared and not same_labels(left.numbered, right.numbered):
            raise ConstraintError(
                f"Its means score different levels as 1, 2, ...: {list(left.numbered)} "
                f"and {list(right.numbered)}. Give the variables the same levels=, or "
                "pass scores=."
            )
        is_sum = sign in "+-"
        words = left.words if is_sum else _grouped(left)
        function, limits = _arithmetic(left, sign, right)
        is_positive = sign == "/" and min(left.limits[0], right.limits[0]) >= 0
        return BoundQuantity(
            function,
            tuple(
                a._replace(variables=tuple({*a.variables, *b.variables}))
                for a, b in zip(left.axes, right.axes, strict=True)
            ),
            _each(f"{{}} {sign} {{}}", words, _grouped(right)),
            left.defined & right.defined,
            limits,
            left.ordered | right.ordered,
            is_sum=True,
            fraction=_fraction(left, sign, right),
            rises_with=Fraction(left.function, right.function) if is_positive else None,
        )


def _arithmetic(
    left: BoundQuantity, sign: str, right: BoundQuantity
) -> tuple[Function, tuple[float, float]]:
    """A sum, difference, product or ratio, with the limits that follow for it."""
    other = right.function
    low, high = right.limits
    if sign in "+-":
        if sign == "-":
            other, low, high = -other, -high, -low
        return left.function + other, (left.limits[0] + low, left.limits[1] + high)
    with np.errstate(all="ignore"):
        if sign == "/":
            side = 0 if low < 0 < high else 1 if low >= 0 else -1
            other = functions.reciprocal(other, side)
            low, high = side / np.abs([high, low]) if side else UNBOUNDED
        corners = np.nan_to_num(
            np.outer(left.limits, [low, high]), nan=0, posinf=np.inf, neginf=-np.inf
        )
    return functions.times(left.function, other), (corners.min(), corners.max())


def _fraction(left: BoundQuantity, sign: str, right: BoundQuantity) -> Fraction | None:
    """None for a ratio of positive sides, whose interval is on the log scale."""
    if not (left.fraction or right.fraction):
        is_plain = (
            min(left.limits[0], right.limits[0]) >= 0
            or right.function.constant_rows().all()
        )
        return (
            None
            if sign != "/" or is_plain
            else Fraction(left.function, right.function, right.limits)
        )
    ones = functions.constant(left.function.n, np.ones(left.function.size))
    (a, b, _), (c, d, _) = (
        each.fraction or Fraction(each.function, ones) for each in (left, right)
    )
    times = functions.times
    if sign in "*/":
        c, d = (c, d) if sign == "*" else (d, c)
        return Fraction(times(a, c), times(b, d))
    return Fraction(times(a, d) + times(c, b) * (1 if sign == "+" else -1), times(b, d))


def _alike(first: Sequence[Axis], second: Sequence[Axis]) -> bool:
    same = map(same_labels, (a.labels for a in first), (b.labels for b in second))
    return len(first) == len(second) and all(same)


def _each(template: str, *arrays: Array) -> Array:
    words = map(template.format, *(array.ravel() for array in arrays))
    return np.array(list(words), dtype=object).reshape(arrays[0].shape)


def _grouped(bound: BoundQuantity) -> Array:
    return _each("({})", bound.words) if bound.is_sum else bound.words


def transformed(
    function: Function, defined: Array, matrix: Matrix, axis: int
) -> tuple[Function, Array]:
    """Apply a matrix along one axis; ``defined`` carries the shape."""
    full = along_axis(matrix, defined.shape, axis)
    shape = (*defined.shape[:axis], len(matrix), *defined.shape[axis + 1 :])
    if defined.all():
        return function.mapped(full), np.ones(shape, dtype=bool)
    lacking = row_sums(abs(full)[:, np.flatnonzero(~defined.ravel())])
    return function.mapped(full), (lacking == 0).reshape(shape)
