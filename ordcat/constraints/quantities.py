"""Bind a quantity to a model's space."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, as_tuple, listing, suggestion
from ordcat.constraints.algebra import Quantity, numbers_for, unpacked
from ordcat.constraints.bound import Axis, BoundQuantity, transformed
from ordcat.constraints.space import Space
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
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
    if op in ("+", "-"):
        return [left.combined(right, op) for left, right in bind_sides(args, space)]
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
                f"It needs a square table with the same levels on both sides, not "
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
        names = [name for name in space.levels if name not in conditions]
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


def _words(
    title: str, element_words: list[list[str]], space: Space, given: list[str]
) -> list[str]:
    cells = itertools.product(*(_equalling(space, name) for name in given))
    conditions = [f" | {', '.join(cell)}" if cell else "" for cell in cells]
    return [
        f"{title}({', '.join(cell)}{condition})"
        for cell in itertools.product(*element_words)
        for condition in conditions
    ]


def _equalling(space: Space, name: str) -> list[str]:
    return [f"{name}={label}" for label in space.levels[name]]


def _probabilities(
    space: Space, variables: list[str], given: list[str], standardize: bool = False
) -> BoundQuantity:
    of_space = space.standardized if standardize else space.conditional
    function = of_space(variables, given)
    axes = [space.axis(name) for name in variables + given]
    impossible = function.zero_rows().reshape(space.shape(variables + given))
    occurs = np.asarray(~impossible.all(axis=tuple(range(len(variables)))))
    words = _words("P", [_equalling(space, name) for name in variables], space, given)
    return BoundQuantity.labelled(function, axes, words, occurs, limits=(0, 1))


def _cumulative(
    space: Space, variables: list[str], given: list[str], standardize: bool = False
) -> BoundQuantity:
    source = _probabilities(space, variables, given, standardize)
    axis = source.axes[0]
    size = len(axis.labels)
    labels = axis.labels[:-1]
    sums = np.tri(size - 1, size)
    function, defined = transformed(source.function, source.defined, sums, 0)
    axes = [axis._replace(labels=labels, ordinal=True), *source.axes[1:]]
    words = _words("P", [[f"{axis.name}<={label}" for label in labels]], space, given)
    return BoundQuantity.labelled(function, axes, words, defined, limits=(0, 1))


def _mean(
    space: Space,
    variables: list[str],
    given: list[str],
    scores: Any,
    standardize: bool = False,
) -> BoundQuantity:
    source = _probabilities(space, variables, given, standardize)
    name = variables[0]
    labels = source.axes[0].labels
    size = source.shape[0]
    values = numbers_for(range(1, size + 1) if scores is None else scores, labels)
    if values.shape != (size,):
        raise ConstraintError(f"{name!r} has {size} levels: give {size} scores.")
    function, _ = transformed(source.function, source.defined, values[None], 0)
    words = _words("mean", [variables], space, given)
    mean = BoundQuantity.labelled(function, source.axes[1:], words, source.defined[0])
    limits = (values.min(), values.max())
    numbered = labels if scores is None else ()
    return replace(mean, limits=limits, ordered=frozenset(variables), numbered=numbered)


def split(axis: Axis, kind: str) -> tuple[Array, Array, Axis]:
    """A kind of logit as ``contrast @ log(pool @ p)``, and its axis."""
    size = len(axis.labels)
    levels = axis.labels
    above = 1 - np.tri(size - 1, size)
    lower = levels[:-1]
    pairs = np.eye(size - 1)
    if kind in ("adjacent", "local"):
        pool = np.eye(size)
        contrast = np.diff(np.eye(size), axis=0)
        labels = [f"{b} vs {a}" for a, b in itertools.pairwise(levels)]
    elif kind == "baseline":
        pool = np.eye(size)
        contrast = np.hstack([-np.ones((size - 1, 1)), pairs])
        labels = [f"{b} vs {levels[0]}" for b in levels[1:]]
        lower = levels[1:]
    else:
        stops = kind == "continuation"
        pool = np.vstack([above, np.eye(size - 1, size) if stops else 1 - above])
        contrast = np.hstack([pairs, -pairs])
        labels = [f"above {a} vs {'at' if stops else 'up to'} it" for a in lower]
    return pool, contrast, Axis(axis.name, tuple(labels), lower, axis.variables, True)


def _standardized_table(
    space: Space, variables: list[str], given: list[str], local: list[str]
) -> Function:
    """The adjusted distribution of the response, with the axes as they are named."""
    if len(variables) == 1:
        return space.standardized(variables, given)
    turned = variables[1] in space.predictors
    predictor, response = variables[::-1] if turned else variables
    table = space.standardized([response], [predictor, *given])
    if predictor not in local:  # its levels are pooled, each by its share
        shares = space.margin([predictor, *given])
        possible = ~table.zero_rows()
        table = table * shares[np.arange(table.size) % shares.size] * possible
    cells = np.arange(table.size).reshape(space.shape([response, predictor, *given]))
    return table if turned else table[cells.swapaxes(0, 1).ravel()]


def _log_contrasts(
    space: Space,
    variables: list[str],
    given: list[str],
    kind: str | tuple[str, ...] | None,
    standardize: bool = False,
) -> BoundQuantity:
    """Logits of one variable, or log odds ratios of two."""
    title, usual = ("log OR", "local") if variables[1:] else ("logit", "adjacent")
    kinds = kind if isinstance(kind, tuple) else [kind or usual] * len(variables)
    pairs = list(zip(variables, kinds, strict=True))
    splits = [split(space.axis(name), kind) for name, kind in pairs]
    local = [name for name, kind in pairs if kind == "local"]
    if standardize:
        function = _standardized_table(space, variables, given, local)
    else:
        function = space.odds(variables + given, given + local)
    defined = np.ones(space.shape(variables + given), dtype=bool)
    for k, (pool, _, _) in enumerate(splits):
        function, defined = transformed(function, defined, pool, k)
    defined = ~function.zero_rows().reshape(defined.shape)
    function = functions.log(function)
    for k, (_, contrast, _) in enumerate(splits):
        function, defined = transformed(function, defined, contrast, k)
    axes = [axis for _, _, axis in splits]
    elements = [[f"{axis.name}: {label}" for label in axis.labels] for axis in axes]
    words = _words(title, elements, space, given)
    return BoundQuantity.labelled(
        function, [*axes, *map(space.axis, given)], words, defined
    )


_ON_PROBABILITIES: dict[str, Any] = {
    "probabilities": _probabilities,
    "cumulative": _cumulative,
    "mean": _mean,
    "logits": _log_contrasts,
    "log_odds_ratios": _log_contrasts,
}


def logged_parts(quantity: Any) -> list[Quantity]:
    """The quantities within a quantity of which it takes the logarithm."""
    if not isinstance(quantity, Quantity):
        return []
    op, args = unpacked(quantity)
    return [args[0]] * (op == "log") + [q for part in args for q in logged_parts(part)]
