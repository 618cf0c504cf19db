"""Smooth vector functions of the parameters, with exact derivatives in batches.

Every likelihood, prior and constraint is a small graph of these nodes. Linear
steps are multiplied out and ``log`` undoes ``exp``, so a constraint that is linear
in the parameters ends up visibly so, and the solvers can rely on it.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from ordcat._common import BATCH_ENTRIES, Array, Matrix, cached_property
from ordcat._tolerances import COLLINEAR, EXACT_ZERO, TINY
from ordcat.solvers.jacobian import Jacobian, Term, assemble
from ordcat.solvers.matrices import (
    Constant,
    compact,
    diagonal,
    identity,
    product,
    row_sums,
    selection,
    stacked,
)

Value = TypeVar("Value", covariant=True)
_LEAST_DIVISOR = TINY**0.5  # so that the square of a slope does not overflow


class Cached(ABC, Generic[Value]):
    """Something that is computed once at each point."""

    @abstractmethod
    def value(self, at: Point) -> Value: ...


class Point:
    """A batch of parameter vectors (batch, n), caching what is computed there."""

    def __init__(self, x: Array, factored: bool = False) -> None:
        self.x = x
        self.factored = factored  # whether Hessians must stay products of Jacobians
        self._values: dict[Cached, Any] = {}
        self._jacobians: dict[Node, Jacobian] = {}

    def value(self, node: Cached[Value]) -> Value:
        if node not in self._values:
            self._values[node] = node.value(self)
        return self._values[node]

    def jacobian(self, node: Node) -> Jacobian:
        if node not in self._jacobians:
            self._jacobians[node] = node.jacobian(self)
        return self._jacobians[node]


class Node(Cached[Array]):
    """A function from (batch, n) to (batch, size)."""

    size: int

    @property
    def width(self) -> int:
        """The length of the longest array behind one value."""
        return self.size

    @abstractmethod
    def jacobian(self, at: Point) -> Jacobian: ...

    def gradient(self, at: Point, weights: Array) -> Array:
        """The gradient of the weighted sum of the outputs."""
        return at.jacobian(self).pull(weights)

    @abstractmethod
    def curvature(self, at: Point, weights: Array) -> list[Term]:
        """The Hessian of the weighted sum of the outputs."""


class Function(Node):
    """``offset + linear @ x + sum(matrix @ node)``: the form that is passed around."""

    # Makes ``array @ function`` and ``array * function`` reach the methods below.
    __array_ufunc__ = None

    def __init__(
        self,
        n: int,
        offset: Array,
        linear: Matrix | None = None,
        parts: dict[Node, Matrix] | None = None,
    ) -> None:
        self.n = n
        self.offset = offset
        self.size = len(offset)
        self.linear = linear
        self.parts = {
            node: matrix
            for node, matrix in (parts or {}).items()
            if self.size and node.size and abs(matrix).max() > EXACT_ZERO
        }

    @property
    def is_affine(self) -> bool:
        return not self.parts

    @property
    def width(self) -> int:
        return max([self.n, self.size, *(node.width for node in self.parts)])

    @cached_property
    def slope(self) -> Constant:
        """The linear part."""
        return Constant(
            _zeros(self.size, self.n) if self.linear is None else self.linear
        )

    @cached_property
    def _maps(self) -> list[tuple[Node, Constant | None]]:
        """The parts, with None for an identity matrix."""
        return [
            (node, None if _is_identity(matrix) else Constant(matrix))
            for node, matrix in self.parts.items()
        ]

    def curved_rows(self) -> Array:
        """Which outputs are not affine in x."""
        if self.is_affine:
            return np.zeros(self.size, dtype=bool)
        weights = (row_sums(abs(matrix)) for matrix in self.parts.values())
        return sum(weights, np.zeros(self.size)) > EXACT_ZERO

    def __call__(self, x: Array) -> Array:
        return Point(x).value(self)

    def value(self, at: Point) -> Array:
        if self.linear is None:
            total = np.broadcast_to(self.offset, (len(at.x), self.size))
        else:
            total = self.slope.dot(at.x) + self.offset
        for node, matrix in self._maps:
            inner = at.value(node)
            total = total + (inner if matrix is None else matrix.dot(inner))
        return total

    def jacobian(self, at: Point) -> Jacobian:
        if self.is_affine:
            return Jacobian(self.slope)
        if self.linear is None and [m for _, m in self._maps] == [None]:
            return at.jacobian(self._maps[0][0])
        total = None if self.linear is None else self.slope.array
        for node, matrix in self._maps:
            inner = at.jacobian(node)
            part = inner.stack() if matrix is None else inner.premultiplied(matrix)
            total = part if total is None else total + part
        assert total is not None
        return Jacobian(total)

    def _handed_down(self, weights: Array) -> list[tuple[Node, Array]]:
        return [
            (node, weights if matrix is None else matrix.transposed.dot(weights))
            for node, matrix in self._maps
        ]

    def gradient(self, at: Point, weights: Array) -> Array:
        if self.linear is None:
            total = np.zeros(at.x.shape)
        else:
            total = self.slope.transposed.dot(weights)
        for node, inner in self._handed_down(weights):
            total = total + node.gradient(at, inner)
        return total

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        parts = self._handed_down(weights)
        return [term for node, inner in parts for term in node.curvature(at, inner)]

    def mapped(self, matrix: Matrix) -> Function:
        """``matrix @ self``."""
        linear = None if self.linear is None else product(matrix, self.linear)
        parts = {node: product(matrix, part) for node, part in self.parts.items()}
        return Function(self.n, matrix @ self.offset, linear, parts)

    def __getitem__(self, rows: Array | slice) -> Function:
        if self.is_affine and isinstance(self.linear, np.ndarray):
            return Function(self.n, self.offset[rows], self.linear[rows])
        return self.mapped(selection(np.arange(self.size)[rows], self.size))

    def sum(self) -> Function:
        return self.mapped(np.ones((1, self.size)))

    def __add__(self, other: Function | Array | float) -> Function:
        if not isinstance(other, Function):
            return Function(self.n, self.offset + other, self.linear, self.parts)
        parts = dict(self.parts)
        for node, matrix in other.parts.items():
            parts[node] = _added(parts.get(node), matrix)
        linear = _added(self.linear, other.linear)
        return Function(self.n, self.offset + other.offset, linear, parts)

    def __mul__(self, other: Function | Array | float) -> Function:
        if isinstance(other, Function):
            return wrap(_Product(self, other), self.n)
        return self.mapped(diagonal(np.zeros(self.size) + other))

    def __neg__(self) -> Function:
        return self * -1.0

    def __sub__(self, other: Function | Array | float) -> Function:
        return self + -other

    def onto_zero(self, x: Array) -> Array:
        """The point nearest to x (1, n) at which affine outputs are zero."""
        return x - np.linalg.lstsq(self.slope.array, self(x)[0], rcond=COLLINEAR)[0]

    def constant_rows(self) -> Array:
        flat = self.linear is None or row_sums(abs(self.linear)) < EXACT_ZERO
        return flat & ~self.curved_rows()

    def zero_rows(self) -> Array:
        """Which outputs are zero for every x."""
        return self.constant_rows() & (self.offset == 0)


def _zeros(height: int, width: int) -> Matrix:
    return selection(np.full(height, -1), width)


def _added(first: Matrix | None, second: Matrix | None) -> Matrix | None:
    if first is None or second is None:
        return second if first is None else first
    return compact(first + second)


def _is_identity(matrix: Matrix) -> bool:
    height, width = matrix.shape
    return bool(height == width == (matrix.diagonal() == 1).sum() == abs(matrix).sum())


def affine(matrix: Matrix, offset: Array | float = 0.0) -> Function:
    rows, n = matrix.shape
    return Function(n, np.zeros(rows) + offset, compact(matrix))


def variables(n: int) -> Function:
    return Function(n, np.zeros(n), identity(n))


def constant(n: int, values: Array) -> Function:
    return Function(n, np.asarray(values, dtype=float))


def wrap(node: Node, n: int) -> Function:
    return Function(n, np.zeros(node.size), None, {node: identity(node.size)})


def concatenate(functions: Sequence[Function]) -> Function:
    """Stack the outputs of functions of the same x."""
    if len(functions) == 1:
        return functions[0]

    def filled(blocks: list[Matrix | None], width: int) -> Matrix:
        pairs = zip(functions, blocks, strict=True)
        return stacked([_zeros(f.size, width) if m is None else m for f, m in pairs])

    n = functions[0].n
    linears = [f.linear for f in functions]
    nodes = dict.fromkeys(node for f in functions for node in f.parts)
    linear = filled(linears, n) if any(m is not None for m in linears) else None
    parts = {v: filled([f.parts.get(v) for f in functions], v.size) for v in nodes}
    return Function(n, np.concatenate([f.offset for f in functions]), linear, parts)


@dataclass(eq=False)
class _Elementwise(Node):
    """``rule(inner)``; the derivatives are given as functions of input and output."""

    inner: Function
    rule: Callable[[Array], Array]
    first: Callable[[Array, Array], Array]
    second: Callable[[Array, Array], Array]

    def __post_init__(self) -> None:
        self.size = self.inner.size

    @property
    def width(self) -> int:
        return self.inner.width

    def value(self, at: Point) -> Array:
        return self.rule(at.value(self.inner))

    def _slope(self, at: Point) -> Array:
        return self.first(at.value(self.inner), at.value(self))

    def jacobian(self, at: Point) -> Jacobian:
        return at.jacobian(self.inner).scaled(self._slope(at))

    def gradient(self, at: Point, weights: Array) -> Array:
        return self.inner.gradient(at, weights * self._slope(at))

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        inner = at.jacobian(self.inner)
        second_order = weights * self.second(at.value(self.inner), at.value(self))
        bent = [Term(inner, second_order, inner)]
        if self.inner.is_affine:
            return bent
        return bent + self.inner.curvature(at, weights * self._slope(at))


def _bounded_exp(values: Array) -> Array:
    return np.exp(np.clip(values, -230, 230))


def _output(_: Array, output: Array) -> Array:
    return output


def _positive(values: Array) -> Array:
    return np.maximum(values, TINY)


def exp(inner: Function) -> Function:
    return wrap(_Elementwise(inner, _bounded_exp, _output, _output), inner.n)


def log(inner: Function) -> Function:
    """The logarithm; outputs that are identically zero give 0, not minus infinity."""
    if inner.linear is None and len(inner.parts) == 1 and not inner.offset.any():
        ((node, matrix),) = inner.parts.items()
        scale = row_sums(matrix)
        filled = row_sums(matrix != 0)
        is_pick = (filled <= 1).all() and (scale >= 0).all()
        if isinstance(node, _Elementwise) and node.rule is _bounded_exp and is_pick:
            picked = node.inner.mapped((matrix != 0).astype(float))
            return picked + np.log(np.where(filled, scale, 1))
    node = _Elementwise(
        inner + inner.zero_rows().astype(float),
        lambda u: np.log(_positive(u)),
        lambda u, _: 1 / _positive(u),
        lambda u, _: -1 / _positive(u) ** 2,
    )
    return wrap(node, inner.n)


def square(inner: Function) -> Function:
    node = _Elementwise(inner, np.square, lambda u, _: 2 * u, lambda u, _: 2 + 0 * u)
    return wrap(node, inner.n)


def reciprocal(inner: Function, sign: float = 0.0) -> Function:
    """A ``sign`` that the function is known to have survives rounding at zero."""

    def inverse(values: Array) -> Array:
        return 1 / np.copysign(np.maximum(abs(values), _LEAST_DIVISOR), sign or values)

    if inner.constant_rows().all():
        return constant(inner.n, inverse(inner.offset))
    node = _Elementwise(inner, inverse, lambda _, v: -(v**2), lambda _, v: 2 * v**3)
    return wrap(node, inner.n)


def times(left: Function, right: Function) -> Function:
    """As ``*``, but linear in the rows where a side is constant."""
    on_left, on_right = left.constant_rows(), right.constant_rows()
    straight = left * (right.offset * on_right) + right * (
        left.offset * (on_left & ~on_right)
    )
    return straight + left * right * ~(on_left | on_right)


def power(inner: Function, exponent: float) -> Function:
    """Of a positive function."""
    return exp(log(inner) * exponent)


def log_logistic_cdf(u: Array) -> Array:
    return np.minimum(u, 0) - np.log1p(np.exp(-abs(u)))


class _Product(Node):
    def __init__(self, left: Function, right: Function) -> None:
        self.left = left
        self.right = right
        self.size = left.size

    def value(self, at: Point) -> Array:
        return at.value(self.left) * at.value(self.right)

    def jacobian(self, at: Point) -> Jacobian:
        left = at.jacobian(self.left).scaled(at.value(self.right))
        right = at.jacobian(self.right).scaled(at.value(self.left))
        return Jacobian(left.stack() + right.stack())

    def gradient(self, at: Point, weights: Array) -> Array:
        left = self.left.gradient(at, weights * at.value(self.right))
        return left + self.right.gradient(at, weights * at.value(self.left))

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        left = at.jacobian(self.left)
        right = at.jacobian(self.right)
        return [
            Term(left, weights, right),
            Term(right, weights, left),
            *self.left.curvature(at, weights * at.value(self.right)),
            *self.right.curvature(at, weights * at.value(self.left)),
        ]


class _LogSumExp(Node):
    def __init__(self, inner: Function, groups: Array) -> None:
        self.inner = inner
        self.groups = groups
        self.size = int(groups.max()) + 1
        self.order = np.argsort(groups, kind="stable")
        self.starts = np.searchsorted(groups[self.order], np.arange(self.size))

    @cached_property
    def totals(self) -> Constant:
        return Constant(selection(self.groups, self.size).T)

    def value(self, at: Point) -> Array:
        inner = at.value(self.inner)
        top = np.maximum.reduceat(inner[:, self.order], self.starts, axis=1)
        return top + np.log(self.totals.dot(np.exp(inner - top[:, self.groups])))

    def _shares(self, at: Point) -> Array:
        return np.exp(at.value(self.inner) - at.value(self)[:, self.groups])

    def jacobian(self, at: Point) -> Jacobian:
        inner = at.jacobian(self.inner).scaled(self._shares(at))
        return Jacobian(inner.premultiplied(self.totals))

    def gradient(self, at: Point, weights: Array) -> Array:
        return self.inner.gradient(at, weights[:, self.groups] * self._shares(at))

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        spread = weights[:, self.groups] * self._shares(at)
        inner = at.jacobian(self.inner)
        outer = at.jacobian(self)
        return [
            Term(inner, spread, inner),
            Term(outer, -weights, outer),
            *self.inner.curvature(at, spread),
        ]


def log_sum_exp(inner: Function, groups: Array) -> Function:
    """One output for each group 0, 1, ...; no group may be empty."""
    return wrap(_LogSumExp(inner, groups), inner.n)


def log_softmax(inner: Function, groups: Array) -> Function:
    return inner - log_sum_exp(inner, groups)[groups]


def dense_term(hessian: Array) -> Term:
    """A stack of Hessians (batch, n, n), as a term."""
    batch, n, _ = hessian.shape
    return Term(Jacobian(np.eye(n)[None]), np.ones((batch, n)), Jacobian(hessian))


@dataclass(eq=False)
class _OnDemand(Node):
    make: Callable[[], Function]
    size: int
    inner_width: int

    @property
    def width(self) -> int:
        return self.inner_width

    def value(self, at: Point) -> Array:
        return self.make()(at.x)

    def jacobian(self, at: Point) -> Jacobian:
        return Jacobian(Point(at.x).jacobian(self.make()).stack())

    def gradient(self, at: Point, weights: Array) -> Array:
        return self.make().gradient(Point(at.x), weights)

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        terms = self.make().curvature(Point(at.x), weights)
        return [dense_term(assemble(terms, *at.x.shape))]


def on_demand(make: Callable[[], Function]) -> Function:
    """A few outputs of a long computation, whose arrays are kept only if small."""
    function = make()
    if function.width < BATCH_ENTRIES // 40:
        return function
    return wrap(_OnDemand(make, function.size, function.width), function.n)


@dataclass(eq=False)
class _Composed(Node):
    outer: Function
    inner: Function

    def __post_init__(self) -> None:
        self.size = self.outer.size

    def value(self, at: Point) -> Array:
        return self.outer(at.value(self.inner))

    def jacobian(self, at: Point) -> Jacobian:
        slopes = Point(at.value(self.inner)).jacobian(self.outer).stack()
        return Jacobian(slopes @ self.inner.slope.array)

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        point = Point(at.value(self.inner))
        hessian = assemble(self.outer.curvature(point, weights), *point.x.shape)
        slope = self.inner.slope.array
        return [dense_term(slope.T @ hessian @ slope)]


def composed(outer: Function, inner: Function) -> Function:
    """``outer(inner(x))``, for an affine inner function."""
    straight = inner.mapped(outer.slope.matrix) + outer.offset
    if outer.is_affine:
        return straight
    curved = Function(outer.n, np.zeros(outer.size), None, outer.parts)
    return straight + wrap(_Composed(curved, inner), inner.n) * outer.curved_rows()
