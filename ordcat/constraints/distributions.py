"""Probabilities, means, logits and odds ratios, as functions of a model."""

from __future__ import annotations

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from ordcat._common import Array
from ordcat.constraints.algebra import numbers_for
from ordcat.constraints.bound import Axis, BoundQuantity, transformed
from ordcat.constraints.space import Space
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function


def element_words(
    title: str, labels: list[list[str]], space: Space, given: list[str]
) -> list[str]:
    cells = itertools.product(*(_equalling(space, name) for name in given))
    conditions = [f" | {', '.join(cell)}" if cell else "" for cell in cells]
    return [
        f"{title}({', '.join(cell)}{condition})"
        for cell in itertools.product(*labels)
        for condition in conditions
    ]


def _equalling(space: Space, name: str) -> list[str]:
    return [f"{name}={label}" for label in space.levels[name]]


def bind_probabilities(
    space: Space, variables: list[str], given: list[str], standardize: bool = False
) -> BoundQuantity:
    of_space = space.standardized if standardize else space.conditional
    function = of_space(variables, given)
    axes = [space.axis(name) for name in variables + given]
    impossible = function.zero_rows().reshape(space.shape(variables + given))
    occurs = np.asarray(~impossible.all(axis=tuple(range(len(variables)))))
    words = element_words(
        "P", [_equalling(space, name) for name in variables], space, given
    )
    return BoundQuantity.labelled(function, axes, words, occurs, limits=(0, 1))


def bind_cumulative(
    space: Space, variables: list[str], given: list[str], standardize: bool = False
) -> BoundQuantity:
    source = bind_probabilities(space, variables, given, standardize)
    axis = source.axes[0]
    size = len(axis.labels)
    labels = axis.labels[:-1]
    sums = np.tri(size - 1, size)
    function, defined = transformed(source.function, source.defined, sums, 0)
    axes = [axis._replace(labels=labels, ordinal=True), *source.axes[1:]]
    words = element_words(
        "P", [[f"{axis.name}<={label}" for label in labels]], space, given
    )
    return BoundQuantity.labelled(function, axes, words, defined, limits=(0, 1))


def bind_mean(
    space: Space,
    variables: list[str],
    given: list[str],
    scores: Any,
    standardize: bool = False,
) -> BoundQuantity:
    source = bind_probabilities(space, variables, given, standardize)
    name = variables[0]
    labels = source.axes[0].labels
    size = source.shape[0]
    values = numbers_for(range(1, size + 1) if scores is None else scores, labels)
    if values.shape != (size,):
        raise ConstraintError(f"{name!r} has {size} levels: give {size} scores.")
    function, _ = transformed(source.function, source.defined, values[None], 0)
    words = element_words("mean", [variables], space, given)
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


def standardized_table(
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


def bind_log_contrasts(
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
        function = standardized_table(space, variables, given, local)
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
    words = element_words(title, elements, space, given)
    return BoundQuantity.labelled(
        function, [*axes, *map(space.axis, given)], words, defined
    )
