"""Bind constraints to a model's space, as rows ``value >= 0`` or ``value == 0``."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ordcat._common import MAX_CONSTRAINTS, Array, as_tuple, cached_property, listing
from ordcat._tolerances import NEGLIGIBLE
from ordcat.constraints.algebra import COMPARISONS, Constraint, numbers_for, unpacked
from ordcat.constraints.bound import BoundQuantity
from ordcat.constraints.quantities import bind_quantity, bind_sides, naming, with_axis
from ordcat.constraints.space import Space
from ordcat.constraints.text import parse_text
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.solvers.programmes import conflicting_rows

BENDS = {"linear": "==", "convex": ">=", "concave": "<="}


@dataclass(frozen=True, eq=False)
class Rows:
    function: Function
    words: Array  # (rows, 3): left side, sign, right side
    ordered: frozenset[str] = frozenset()  # variables whose order matters
    undefined: tuple[str, ...] = ()  # rows left out for resting on structural zeros
    peaks: tuple[tuple[str, tuple[Any, ...], int], ...] = ()  # axis, labels, choice

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def equality(self) -> Array:
        return self.words[:, 1] == "=="

    @property
    def n_inequalities(self) -> int:
        return int((~self.equality).sum())

    def labels(self, binding: bool = False) -> list[str]:
        return [
            f"{left} {'=' if binding or sign == '==' else sign} {right}"
            for left, sign, right in self.words
        ]

    def violation(self, x: Array) -> Array:
        """By how much each row of x misses them, in all."""
        with np.errstate(all="ignore"):
            values = self.function(x)
        return np.where(self.equality, abs(values), (-values).clip(0)).sum(axis=1)

    def take(self, kept: Array) -> Rows:
        if kept.all():
            return self
        return replace(self, function=self.function[kept], words=self.words[kept])

    def scale_free(self, blocks: Array) -> Array:
        """The rows that hold alike when each numbered block of x is rescaled.

        Block 0 is never rescaled.
        """
        touched = self.function.slope.array != 0
        highest = (touched * blocks).max(axis=1)
        alone = ((blocks == highest[:, None]) >= touched).all(axis=1)
        plain = self.function.offset * highest == 0
        return alone & plain & ~self.function.curved_rows()

    def exact_unless(self, kept: Array, exact: Callable[[], Function]) -> Rows:
        """With the same rows on the reported scale in place of those not kept."""
        if kept.all():
            return self
        function = self.function * (1.0 * kept) + exact() * (1.0 - kept)
        return replace(self, function=function)

    def refuse(self, chosen: Array, reason: str = "contradict each other") -> None:
        if len(words := self.words[chosen]):
            labels = replace(self, words=words).labels()
            raise ConstraintError(
                f"These constraints {reason}: {listing(map(repr, labels))}. Drop or "
                "relax one of them."
            )

    def informative(self) -> Array:
        """Which rows depend on the parameters. One that can never hold is refused."""
        flat = self.function.constant_rows()
        offset = self.function.offset
        if flat.any():
            wrong = np.where(self.equality, abs(offset), -offset) > NEGLIGIBLE
            self.refuse(flat & wrong, "cannot hold in this model")
        return ~flat

    def check_consistent(self, given: Function | None = None) -> None:
        """Refuse linear rows that contradict each other.

        With ``given``, the parameters are probabilities and these sums are zero.
        """
        if given is None and not self.function.offset.any():  # zero meets them all
            return
        if not len(linear := np.flatnonzero(~self.function.curved_rows())):
            return
        system = self.function[linear]
        equality = self.equality[linear]
        if given is not None:
            system = functions.concatenate([system, given])
            equality = np.append(equality, np.ones(given.size, dtype=bool))
        found = conflicting_rows(system, equality, given is not None)
        reason = "contradict each other" if given is None else "cannot hold together"
        self.refuse(linear[found[found < len(linear)]], reason)


def bind_constraints(
    constraint: Constraint, space: Space, n: int, peaks: Iterator[int] | None = None
) -> Rows:
    """``peaks`` gives the position of each unknown peak; by default the last."""
    op, args = unpacked(constraint)
    if op == "all":
        return _joined([bind_constraints(part, space, n, peaks) for part in args], n)
    if op == "peaks":
        return bind_constraints(args[0], space, n, iter(args[1]))
    if op == "face":  # one row holds as an equality, and no other
        rows = bind_constraints(args[0], space, n)
        rows = rows.take(np.array(rows.labels()) == args[1])
        return replace(rows, words=_spelled(rows.words[:, 0], "==", rows.words[:, 2]))
    if op in ("unconstrained", "equality"):
        rows = bind_constraints(args[0], space, n)
        chosen = ~rows.equality
        if args[1:]:
            chosen &= _rows_of(rows, args[1], bind_constraints(args[1], space, n))
        if (chosen | rows.equality).all():
            rows = replace(rows, peaks=())
        if op == "unconstrained":
            return rows.take(~chosen)
        words = rows.words.copy()
        words[chosen, 1] = "=="
        return replace(rows, words=words)
    with naming(constraint):
        if op == "text":
            return _from_text(args[0], space)
        if op in COMPARISONS:
            return _joined([_compared(a, op, b) for a, b in bind_sides(args, space)], n)
        along = args[1]
        options = dict(args[2])
        shape, parts = shaped_parts(constraint, space)
        shaped = [_shaped(part, shape, along, options, peaks) for part in parts]
        return _joined(shaped, n)


def shaped_parts(
    constraint: Constraint, space: Space
) -> tuple[str, list[BoundQuantity]]:
    """A shape, and the arrays on which it is imposed to give a quantity that shape."""
    shape, (quantity, along, options) = unpacked(constraint)
    kind, args = unpacked(quantity)
    monotone = shape in ("increasing", "decreasing")
    if kind == "cumulative" and monotone and dict(args[1]).get("standardize"):
        given = [str(name) for name in as_tuple(dict(args[1])["given"])]
        by = given[0] if along is None and len(given) == 1 else along
        # Where an effect shifts all cases alike, its order is the same hypothesis.
        if by in given and (effects := space.shifts(args[0][0], by, given)):
            return "increasing" if shape == "decreasing" else "decreasing", [effects]
    parts = with_axis(bind_quantity(quantity, space), along)
    if kind == "coef" and shapes_the_spline(shape, dict(options)):
        parts = [part.from_origin(along) for part in parts]
    return shape, parts


def shapes_the_spline(shape: str, options: dict[str, Any]) -> bool:
    """Whether a B-spline has this shape whenever its coefficients have it."""
    any_peak = shape == "umbrella" and options["peak"] is None
    return any_peak or shape in ("increasing", "decreasing", "constant")


def _rows_of(rows: Rows, part: Constraint, bound: Rows) -> Array:
    """Which rows belong to a part of the constraints."""

    def keys(of: Rows) -> list[tuple[str, ...]]:
        # The sign of an umbrella's steps depends on the peak that was found.
        return [(a, b) if bound.peaks else (a, sign, b) for a, sign, b in of.words]

    wanted = set(keys(bound))
    if not wanted <= set(keys(rows)) or bound.equality.all():
        raise ConstraintError(
            f"only={part!r} must be inequalities that the model has, written as they "
            f"are in its constraints: {listing(map(repr, rows.labels()), 4)}."
        )
    return np.array([key in wanted for key in keys(rows)])


def _joined(parts: Sequence[Rows], n: int) -> Rows:
    count = sum(map(len, parts))
    MAX_CONSTRAINTS.check(count, "Constraints", "Merge some categories.")
    if not parts:
        return Rows(functions.constant(n, np.zeros(0)), np.zeros((0, 3), dtype=object))
    if len(parts) == 1:
        return parts[0]
    return Rows(
        functions.concatenate([part.function for part in parts]),
        np.concatenate([part.words for part in parts]),
        frozenset().union(*(part.ordered for part in parts)),
        tuple(label for part in parts for label in part.undefined),
        tuple(peak for part in parts for peak in part.peaks),
    )


def _spelled(left: Any, signs: Any, right: Any) -> Array:
    """Words for rows; "ses: A" against "ses: B" is shortened to "B"."""
    words = np.empty((len(left), 3), dtype=object)
    words[:, 0] = left
    words[:, 1] = signs
    words[:, 2] = [
        b.removeprefix(prefix)
        if ": " in b and "(" not in (prefix := a.partition(": ")[0] + ": ")
        else b
        for a, b in zip(left, right, strict=True)
    ]
    return words


def _compared(left: BoundQuantity, sign: str, right: BoundQuantity) -> Rows:
    difference = left.combined(right, "-")
    if sign != "==":
        difference = difference.using_order()
    function = -difference.function if sign == "<=" else difference.function
    words = _spelled(left.words.ravel(), sign, right.words.ravel())
    rows = Rows(function, words, difference.ordered)
    defined = difference.defined.ravel()
    undefined = () if defined.all() else tuple(rows.take(~defined).labels())
    return replace(rows.take(defined), undefined=undefined)


def _shaped(
    bound: BoundQuantity,
    shape: str,
    along: str | None,
    options: dict[str, Any],
    peaks: Iterator[int] | None,
) -> Rows:
    k = bound.axis(along)
    axis = bound.axes[k]
    size = bound.shape[k]
    bent = shape in BENDS
    ordinal = [each for each in bound.axes if each.ordinal]
    matter = {"linear": [axis], "tree": ordinal, "constant": [axis] * axis.ordinal}
    bound = bound.using_order(matter.get(shape, [*ordinal, axis]))
    others = [each for each in range(len(bound.shape)) if each != k]
    lines = bound.positions.transpose(*others, k).reshape(-1, size)
    defined = bound.defined.ravel()
    words = bound.words.ravel()
    total = bound.words.size
    # Neighbours along the axis, stepping over the elements that are undefined.
    line, level = defined[lines].nonzero()
    element = lines[line, level]
    span = 1 + bent
    (first,) = (line[span:] == line[:-span]).nonzero()
    a = element[first]
    b = element[first + 1]
    if bent:
        scores = numbers_for(options["scores"] or tuple(range(size)), axis.labels)
        if scores.shape != (size,) or len(set(scores)) < size:
            raise ConstraintError(f"{axis.name!r} needs {size} distinct scores.")
        c = element[first + 2]
        steps = np.diff(scores[level])
        ratio = steps[first + 1] / steps[first]
        if shape != "linear" and (ratio < 0).any():
            raise ConstraintError(f"The scores of {axis.name!r} must run one way.")
        matrix = selection(c, total) - selection(b, total, 1 + ratio)
        matrix = matrix + selection(a, total, ratio)
        left = [f"{y} - {x}" for x, y in zip(words[b], words[c], strict=True)]
        right = [
            f"{y} - {x}" if r == 1 else f"{r:g} * ({y} - {x})"
            for x, y, r in zip(words[a], words[b], ratio, strict=True)
        ]
        function = bound.function.mapped(-matrix if shape == "concave" else matrix)
        return Rows(function, _spelled(left, BENDS[shape], right), bound.ordered)
    rising = np.full(len(a), shape != "decreasing")
    found = []
    if shape == "tree":
        root = lines[line, axis.position(options["root"])]
        kept = defined[root] & (root != element)
        a = root[kept]
        b = element[kept]
        rising = np.ones(kept.sum(), dtype=bool)
    elif shape == "umbrella":
        if options["peak"] is None:
            peak = size - 1 if peaks is None else next(peaks)
            found.append((axis.name, axis.labels, peak))
        else:
            peak = axis.position(options["peak"])
        # A step across an undefined peak says nothing about its two ends.
        kept = (level[first + 1] <= peak) | (level[first] >= peak)
        a = a[kept]
        b = b[kept]
        rising = (level[first] < peak)[kept]
    direction = 2.0 * rising - 1
    steps = selection(b, total, direction) - selection(a, total, direction)
    signs = "==" if shape == "constant" else ["<=" if up else ">=" for up in rising]
    spelled = _spelled(words[a], signs, words[b])
    return Rows(bound.function.mapped(steps), spelled, bound.ordered, (), tuple(found))


def _from_text(text: str, space: Space) -> Rows:
    found = parse_text(text, space.param_names)
    direction = np.array([-1.0 if row.sign == "<=" else 1.0 for row in found])
    function = space.params().mapped(np.array([row.weights for row in found]))
    function = (function + np.array([row.offset for row in found])) * direction
    return Rows(function, np.array([row[:3] for row in found], dtype=object))
