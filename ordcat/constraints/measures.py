"""Effects and associations that need the order of the levels, and no scores."""

from __future__ import annotations

from functools import partial

import numpy as np

from ordcat._common import Array
from ordcat.constraints.bound import BoundQuantity, transformed
from ordcat.constraints.distributions import (
    bind_probabilities,
    element_words,
    standardized_table,
)
from ordcat.constraints.space import Space
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.labels import own_numbers, positions_among


def bind_superiority(
    space: Space,
    variables: list[str],
    given: list[str],
    reference: object,
    standardize: bool = False,
) -> BoundQuantity:
    """``sum(p[j] (P(control < j) + P(control = j) / 2))``, by given[0]."""
    source = bind_probabilities(space, variables, given, standardize)
    size = source.shape[0]
    first = 0 if reference is None else source.axes[1].position(reference)
    places = np.broadcast_to(source.positions[:, [first]], source.shape)
    control = source.picked(places, source.axes)
    ridits = transformed(
        control.function, control.defined, np.tri(size) - np.eye(size) / 2, 0
    )[0]
    function = _summed(source.function * ridits, size)
    is_control = (places == source.positions)[0].ravel()
    return BoundQuantity.labelled(
        function * ~is_control + is_control / 2,
        source.axes[1:],
        element_words("superiority", [variables], space, given),
        source.defined[0] & control.defined[0],
        limits=(0, 1),
        ordered=frozenset(variables),
    )


def _summed(function: Function, leading: int) -> Function:
    """Over its first axes, which have so many cells together."""
    rest = function.size // leading
    return function.mapped(selection(np.arange(function.size) % rest, rest).T)


def _pairs(
    first: Function,
    second: Function,
    shape: tuple[int, ...],
    rows: Array,
    columns: Array,
) -> Function:
    """``sum(first[i, j] rows[i, k] columns[j, l] second[k, l])``, in each stratum."""
    cells = np.ones(shape, dtype=bool)
    for axis, matrix in enumerate((rows, columns)):
        second = transformed(second, cells, matrix, axis)[0]
    return _summed(first * second, shape[0] * shape[1])


def _of_two(
    title: str,
    function: Function,
    joint: Function,
    space: Space,
    variables: list[str],
    given: list[str],
    ordered: bool,
) -> BoundQuantity:
    occurs = ~joint.zero_rows().reshape(-1, function.size).all(axis=0)
    return BoundQuantity.labelled(
        function,
        [space.axis(name) for name in given],
        element_words(title, [[name] for name in variables], space, given),
        np.reshape(np.asarray(occurs), space.shape(given)),
        limits=(-1, 1),
        ordered=frozenset(variables if ordered else ()),
    )


def bind_concordance(
    space: Space,
    variables: list[str],
    given: list[str],
    kind: str,
    standardize: bool = False,
) -> BoundQuantity:
    """Concordant less discordant pairs of cases, over the pairs that are not tied."""
    shape = space.shape(variables + given)
    joint = (
        standardized_table(space, variables, given, [])
        if standardize
        else space.margin(variables + given)
    )
    rows, columns = (
        np.sign(np.subtract.outer(range(size), range(size))) * 1.0 for size in shape[:2]
    )
    pairs = partial(_pairs, joint, joint, shape)
    untied = pairs(
        abs(rows), abs(columns) if kind == "gamma" else np.ones(columns.shape)
    )
    if kind == "tau-b":
        untied = functions.power(untied * pairs(np.ones(rows.shape), abs(columns)), 0.5)
    function = pairs(rows, columns) * functions.reciprocal(untied)
    return _of_two(kind, function, joint, space, variables, given, True)


def _common_scale(space: Space, variables: list[str], weighted: bool) -> list[Array]:
    """Where each rater's categories stand among those of both."""
    first, second = (list(space.axis(name).labels) for name in variables)
    longer, shorter = sorted((first, second), key=len, reverse=True)
    places = np.array(positions_among(shorter, longer))
    both = longer + [label for label, at in zip(shorter, places, strict=True) if at < 0]
    in_step = places.min() >= 0 and (np.diff(places) > 0).all()
    if not in_step and (numbers := own_numbers(both)) is not None:
        both, in_step = [both[k] for k in numbers.argsort()], True
    if places.max() < 0 or (weighted and not in_step):
        raise ConstraintError(
            f"Its raters have different categories, {first} and {second}. Give both "
            "the same levels=, from low to high, with any that one of them never used."
        )
    return [np.array(positions_among(labels, both)) for labels in (first, second)]


def bind_kappa(
    space: Space, variables: list[str], given: list[str], weights: str | None
) -> BoundQuantity:
    """One less the raters' disagreement, over what chance would give."""
    gaps = abs(np.subtract.outer(*_common_scale(space, variables, weights is not None)))
    costs = {None: gaps > 0, "linear": gaps, "quadratic": gaps**2}[weights] * 1.0
    shape = space.shape(variables + given)
    joint = space.conditional(variables, given)
    cells = np.ones(shape, dtype=bool)
    rows = transformed(joint, cells, np.ones((shape[1],) * 2), 1)[0]
    columns = transformed(joint, cells, np.ones((shape[0],) * 2), 0)[0]
    seen, by_chance = (
        _summed(each * costs.repeat(joint.size // costs.size), costs.size)
        for each in (joint, rows * columns)
    )
    function = -seen * functions.reciprocal(by_chance) + 1.0
    return _of_two(
        "kappa", function, joint, space, variables, given, weights is not None
    )
