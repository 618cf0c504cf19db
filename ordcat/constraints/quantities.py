"""Bind a quantity to a model's space."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import as_tuple, listing, suggestion
from ordcat.constraints.algebra import Quantity, unpacked
from ordcat.constraints.bound import Axis, BoundQuantity
from ordcat.constraints.curves import rises
from ordcat.constraints.distributions import (
    bind_cumulative,
    bind_log_contrasts,
    bind_mean,
    bind_probabilities,
)
from ordcat.constraints.measures import bind_concordance, bind_kappa, bind_superiority
from ordcat.constraints.space import Space
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.tables.labels import same_labels


@contextmanager
def naming(subject: object) -> Iterator[None]:
    """Say in an error which quantity or constraint it is about."""
    try:
        yield
    except ConstraintError as error:
        raise ConstraintError(f"Cannot use {subject!r}. {error}") from None


def bind_quantity(quantity: Quantity, space: Space) -> list[BoundQuantity]:
    """One array as a rule; ``scores()`` gives one for each estimated set."""
    op, args = unpacked(quantity)
    if op == "/" and not isinstance(args[0], Quantity):
        return [top.combined(part, op) for part, top in bind_sides(args[::-1], space)]
    if op in ("+", "-", "times", "/"):
        sign = op.replace("times", "*")
        return [left.combined(right, sign) for left, right in bind_sides(args, space)]
    if op == "mean" and (
        stated := space.stated_mean(args[0][0], dict(args[1])["given"])
    ):
        return [stated]
    if op == "rises":
        return [rises(args[0][0], space)]
    if op in _ON_PROBABILITIES:
        return [_stacked(op, space, args[0], dict(args[1]))]
    if op in ("scores", "strength"):
        if term := dict(args[1]).get("term"):
            space = space.of_term(term)
        return space.scores(args[0][0]) if op == "scores" else space.strengths()
    if op == "coef":
        return [space.coef(args[0][0])]
    parts = bind_quantity(args[0], space)
    if op == "sel":
        for name, label in args[1]:
            parts = [part.select(name, label) for part in with_axis(parts, name)]
        return parts
    if op == "diff":
        return [part.diff(args[1]) for part in with_axis(parts, args[1])]
    if op == "exp":
        return [part.exp() for part in parts]
    if op == "*":
        return [part.scaled(args[1]) for part in parts]
    if op == "@":
        return [part.multiplied(np.array(args[1])) for part in parts]
    return [part.log() if op == "log" else part.above_diagonal() for part in parts]


def bind_as_one(quantity: Any, space: Space) -> tuple[BoundQuantity, pd.Index]:
    """A quantity to report on, with a label for each element."""
    if not isinstance(quantity, Quantity):
        raise ConstraintError(
            f"{quantity!r} is not a quantity. Pass one such as oc.log_odds_ratios(), "
            "without a comparison."
        )
    with naming(quantity):
        parts = bind_quantity(quantity, space)
    if len(parts) == 1:
        return parts[0], parts[0].index()
    labels = [
        (part.axes[-1].name if part.axes else "", *key)
        for part in parts
        for key in itertools.product(*(axis.labels for axis in part.axes))
    ]
    names = ["variable", *(axis.name for axis in parts[0].axes[:-1]), "level"]
    joined = BoundQuantity(
        functions.concatenate([part.function for part in parts]),
        (),
        np.concatenate([part.words.ravel() for part in parts]),
        np.concatenate([part.defined.ravel() for part in parts]),
        (min(p.limits[0] for p in parts), max(p.limits[1] for p in parts)),
    )
    depths = {len(part.axes) for part in parts}
    if 0 in depths or len(depths) > 1 or len(set(labels)) < len(labels):
        return joined, pd.Index(joined.words)
    return joined, pd.MultiIndex.from_tuples(labels, names=names)


def with_axis(parts: list[BoundQuantity], name: str | None) -> list[BoundQuantity]:
    return [p for p in parts if any(axis.name == name for axis in p.axes)] or parts


def bind_sides(
    sides: Sequence[Any], space: Space
) -> list[tuple[BoundQuantity, BoundQuantity]]:
    """Pair a quantity with another, or with numbers."""
    left = bind_quantity(sides[0], space)
    if not isinstance(sides[1], Quantity):
        return [(part, part.like(sides[1])) for part in left]
    right = bind_quantity(sides[1], space)
    (op, first), (other_op, second) = map(unpacked, sides)
    both = op == other_op == "probabilities"
    if both and len(first[0]) == 2 and first[0] == second[0][::-1]:
        rows, cols = (axis.labels for axis in left[0].axes[:2])
        if not same_labels(rows, cols):
            raise ConstraintError(
                "It needs a square table with the same levels on both sides, not "
                f"{list(rows)} and {list(cols)}. Give both variables the same levels=."
            )
    if len(left) != len(right):
        raise ConstraintError("Name the variable in scores() on both sides.")
    return [a.aligned(b) for a, b in zip(left, right, strict=True)]


def named_and_given(
    names: Sequence[Any], given: Any, space: Space
) -> tuple[Sequence[Any], list[str]]:
    """The variables of a quantity, by default all that are not given; and those."""
    conditions = [str(name) for name in as_tuple(given)]
    if not names or names[0] is None:
        names = [name for name in space.usual_variables if name not in conditions]
    return names, conditions


def _stacked(
    op: str, space: Space, names: Sequence[Any], options: dict[str, Any]
) -> BoundQuantity:
    if not space.has_probabilities:
        space.margin(())  # it says so
    names, given = named_and_given(names, options.pop("given"), space)
    if op == "log_odds_ratios" and len(names) != 2:
        raise ConstraintError(
            f"Name its two variables, from {listing(map(repr, names))}. Those that "
            "are neither named nor given are summed out."
        )
    lists = [k for k, name in enumerate(names) if isinstance(name, tuple)]
    if len(lists) > 1 or () in names:
        raise ConstraintError("Only one argument may be a list, and not an empty one.")
    parts = []
    for chosen in itertools.product(*map(as_tuple, names)):
        used = [*map(str, chosen), *given]
        for name in used:
            if name not in space.levels:
                raise ConstraintError(
                    f"There is no variable {name!r}. {suggestion(name, space.levels)}"
                )
            if used.count(name) > 1:
                raise ConstraintError(f"It names {name!r} twice.")
        variables = used[: len(chosen)]
        parts.append(_ON_PROBABILITIES[op](space, variables, given, **options))
    if not lists:
        return parts[0]

    members = tuple(map(str, names[lists[0]]))
    for name in members[1:]:
        if not same_labels(space.levels[name], space.levels[members[0]]):
            raise ConstraintError(
                f"Stacked variables need the same levels, but {members[0]!r} has "
                f"{space.levels[members[0]].tolist()} and {name!r} has "
                f"{space.levels[name].tolist()}. Give them the same levels=."
            )
    axes = [
        axis._replace(name="level", variables=members)
        if axis.name == members[0]
        else axis
        for axis in parts[0].axes
    ]
    return BoundQuantity(
        functions.concatenate([part.function for part in parts]),
        (Axis("variable", members), *axes),
        np.stack([part.words for part in parts]),
        np.stack([part.defined for part in parts]),
        parts[0].limits,
        frozenset().union(*(part.ordered for part in parts)),
    )


_ON_PROBABILITIES: dict[str, Any] = {
    "probabilities": bind_probabilities,
    "cumulative": bind_cumulative,
    "mean": bind_mean,
    "logits": bind_log_contrasts,
    "log_odds_ratios": bind_log_contrasts,
    "superiority": bind_superiority,
    "concordance": bind_concordance,
    "kappa": bind_kappa,
}


def logged_parts(quantity: Any) -> list[Quantity]:
    """The quantities within a quantity of which it takes the logarithm."""
    if not isinstance(quantity, Quantity):
        return []
    op, args = unpacked(quantity)
    return [args[0]] * (op == "log") + [q for part in args for q in logged_parts(part)]
