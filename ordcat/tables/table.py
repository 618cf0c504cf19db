"""The labelled Table that every model starts from."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ordcat._common import (
    MAX_CELLS,
    Array,
    cached_property,
    listing,
    suggestion,
    warn,
)
from ordcat._tolerances import COLLINEAR
from ordcat.exceptions import CategoryOrderWarning, DataError, SpecificationError
from ordcat.storage.codec import storable
from ordcat.tables.labels import label_list
from ordcat.tables.survey.units import Units

_DOUBTS = {
    "text": "plain text has no order",
    "alphabetical": "the labels are in alphabetical order, as pd.crosstab leaves them",
    "as fitted": "the fit has them in the order of the alphabet",
    "first seen": "the categories stand in the order in which they first occur",
    "shuffled": "the labels do not stand in the order of their numbers",
    "no answer": (
        'a label such as "Don\'t know" or "Refused" stands at an end of the scale; '
        "set such values to NaN"
    ),
}


class Sample(NamedTuple):
    """A stack of data sets over the same patterns of answers."""

    codes: Array  # (patterns, variables); -1 is a missing answer
    counts: Array  # (batch, patterns)


@storable
class Cases(NamedTuple):
    """Where each row of the user's frame went."""

    labels: pd.Index
    patterns: Array  # -1 for a row that was dropped
    weights: Array | None = None


def numbered(values: Array) -> tuple[Array, Array]:
    """The rank of each number among the distinct ones, -1 for NaN; and those."""
    if len(values) and (values[1:] >= values[:-1]).all() and values[0] == values[0]:
        new = np.concatenate([[True], values[1:] != values[:-1]])
        return new.cumsum() - 1, values[new]
    # A hash table of very many values is slower than sorting them.
    if len(values) > 10_000 and len(np.unique(values[:1000])) > 990:
        distinct, ranks = np.unique(values, return_inverse=True)
        if distinct[-1] == distinct[-1]:
            return ranks, distinct
    return pd.factorize(values, sort=True)


def distinct_rows(columns: Iterable[Array]) -> tuple[Array, Array]:
    """Number the distinct rows of code columns in sorted order.

    Returns each row's number, and one row for each number.
    """
    key = None
    span = 1
    for column in columns:
        width = int(column.max(initial=0)) + 2
        if key is None:
            key = np.zeros(len(column), dtype=np.int64)
        elif span * width > 2**62:
            key, values = numbered(key)
            if (span := len(values)) == len(key):  # no later column can matter
                break
        key *= width
        key += column
        key += 1
        span *= width
    assert key is not None
    numbers, values = numbered(key)
    example = np.empty(len(values), dtype=np.int64)
    example[numbers] = np.arange(len(numbers))
    return numbers, example


def group_numbers(codes: Array, axes: Sequence[int]) -> Array:
    """Number the distinct values of some columns."""
    if not len(axes):
        return np.zeros(len(codes), dtype=int)
    return distinct_rows(codes[:, k] for k in axes)[0]


def locate(codes: Array, among: Array) -> Array:
    """The row of ``among`` that equals each row of ``codes``, or -1."""
    numbers, example = distinct_rows(np.vstack([among, codes]).T)
    position = np.full(len(example), -1)
    position[numbers[: len(among)]] = np.arange(len(among))
    return position[numbers[len(among) :]]


def grid(shape: Sequence[int]) -> Array:
    """The codes of every cell, last variable fastest."""
    MAX_CELLS.check(
        math.prod(map(float, shape)),
        f"Cells in a {listing(shape, 8, ' x ')} table",
        "Merge categories (pd.cut does it for a continuous column), or use fewer "
        "variables.",
    )
    return np.indices(tuple(shape)).reshape(len(shape), -1).T


@storable
@dataclass(frozen=True, eq=False)
class Table:
    """Counts of the distinct patterns of answers that occur, in sorted order."""

    levels: Mapping[str, pd.Index]
    codes: Array
    counts: Array
    # How the table came: "series", "array", or "frame" with this many row variables.
    layout: str = "series"
    row_variables: int = 1
    # Variables whose order is a guess, with a key of _DOUBTS.
    doubts: Mapping[str, str] = field(default_factory=dict)
    n_dropped: float = 0.0
    cases: Cases | None = None
    factors: tuple[str, ...] = ()  # numbers that came as categoricals
    survey: Units | None = None  # the counts are then weights, scaled to the cases

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(self.levels)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.levels.values()))

    @cached_property
    def labels(self) -> dict[str, tuple[Any, ...]]:
        """The levels as Python's own objects."""
        return {name: tuple(label_list(levels)) for name, levels in self.levels.items()}

    @property
    def unweighted(self) -> Array:
        """The cases behind each pattern."""
        return self.counts if self.survey is None else self.survey.cases

    @property
    def sample(self) -> Sample:
        return Sample(self.codes, self.counts[None])

    def axis(self, variable: Any) -> int:
        if str(variable) not in self.levels:
            raise SpecificationError(
                f"There is no variable {variable!r}. "
                + suggestion(variable, self.variables)
            )
        return self.variables.index(str(variable))

    def groups(self, variables: Iterable[str]) -> Array:
        """Number the patterns by their values of some variables."""
        return group_numbers(self.codes, [self.axis(name) for name in variables])

    def margin(self, axis: int) -> Array:
        codes = self.codes[:, axis] + 1
        return np.bincount(codes, self.counts, self.shape[axis] + 1)[1:]

    @cached_property
    def shares(self) -> list[Array]:
        """Each variable's margin, adding up to 1."""
        return [m / m.sum() for m in map(self.margin, range(len(self.shape)))]

    def observed_shape(self) -> tuple[int, ...]:
        return tuple(int(np.count_nonzero(shares)) for shares in self.shares)

    def require_order(self, variables: Iterable[str]) -> None:
        """Object if the analysis depends on an order that was only guessed."""
        doubtful = [v for v in self.variables if v in variables and v in self.doubts]
        for kind, cause in _DOUBTS.items():
            if not (names := [v for v in doubtful if self.doubts[v] == kind]):
                continue
            cure = f"levels={ {v: self.levels[v].tolist() for v in names}!r}"
            names_shown = listing(map(repr, names))
            subject = f"The order of {names_shown} matters here, but {cause}."
            if kind == "as fitted":
                warn(
                    f"{subject} Fit again with an ordered categorical, or list the "
                    "levels from low to high with "
                    f".sel({ {names[0]: self.levels[names[0]].tolist()}!r}).",
                    CategoryOrderWarning,
                )
                continue
            if kind == "text":
                raise DataError(
                    f"{subject} Pass {cure} with the labels rearranged from low to "
                    "high, or use an ordered categorical."
                )
            warn(
                f"{subject} They were used as they stand. Pass {cure}, rearranged from "
                "low to high if need be, to set the order.",
                CategoryOrderWarning,
            )

    def keeping(self, kept: Array) -> Table:
        """Only some of the patterns."""
        cases = self.cases
        if cases is not None:
            moved = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
            cases = cases._replace(patterns=moved[cases.patterns])
        survey = self.survey and self.survey.keeping(kept)
        counts = self.counts[kept] if survey is None else survey.weights * survey.scale
        codes = self.codes[kept]
        return replace(self, codes=codes, counts=counts, cases=cases, survey=survey)

    def complete(self, variables: Iterable[str] | None = None) -> Table:
        """Drop the cases that lack an answer to any of the variables."""
        if self.codes.min() >= 0:
            return self
        names = self.variables if variables is None else variables
        kept = (self.codes[:, [self.axis(v) for v in names]] >= 0).all(axis=1)
        if kept.all():
            return self
        if not self.counts[kept].any():
            raise DataError(
                f"No case has answers to all of {listing(names)}. Leave out the "
                "variable that is missing most often."
            )
        dropped = self.n_dropped + float(self.unweighted[~kept].sum())
        return replace(self.keeping(np.asarray(kept)), n_dropped=dropped)

    def collapsed(self, variables: Sequence[str]) -> Table:
        """Summed over the other variables."""
        codes = self.codes[:, [self.axis(name) for name in variables]]
        numbers, example = distinct_rows(codes.T)
        levels = {name: self.levels[name] for name in variables}
        return Table(levels, codes[example], np.bincount(numbers, self.counts))

    def joined(self, other: Table) -> Table | None:
        """With the other's variables too, if both were read from the same cases."""
        ours = self.cases
        theirs = other.cases
        if ours is None or theirs is None or not ours.labels.equals(theirs.labels):
            return None
        used = ours.patterns >= 0
        if self.survey or (used != (theirs.patterns >= 0)).any():
            return None
        extra = {
            v: labels for v, labels in other.levels.items() if v not in self.levels
        }
        added = other.codes[theirs.patterns[used]][:, list(map(other.axis, extra))]
        codes = np.hstack([self.codes[ours.patterns[used]], added])
        numbers, example = distinct_rows(codes.T)
        patterns = np.full(len(used), -1)
        weights = ours.weights
        patterns[used] = numbers
        counts = 1.0 * np.bincount(numbers, None if weights is None else weights[used])
        joint = replace(self, levels={**self.levels, **extra}, codes=codes[example])
        cases = ours._replace(patterns=patterns)
        joint = replace(joint, counts=counts, layout="series", cases=cases)
        same = all(t.matching(joint.collapsed(t.variables)) for t in (self, other))
        return joint if same else None

    def name_cells(self, codes: Array, most: int = 8) -> str:
        def name(row: Array) -> str:
            pairs = zip(self.levels.items(), row, strict=True)
            return ", ".join(f"{v}={ls[c]}" for (v, ls), c in pairs if c >= 0)

        rest = f" and {len(codes) - most} more" if len(codes) > most else ""
        return ", ".join(f"({name(row)})" for row in codes[:most]) + rest

    def index(self, codes: Array, variables: Sequence[str] | None = None) -> pd.Index:
        """Label patterns; text keeps its order as an ordered categorical."""
        names = self.variables if variables is None else variables
        return labelled_index({v: self.levels[v] for v in names}, codes)

    def lay_out(self, codes: Array, values: Array, name: str, fill: float = 0.0) -> Any:
        """Arrange values of patterns as the table came."""
        if self.layout == "series" or (codes < 0).any():
            return pd.Series(values, self.index(codes), name=name)
        cells = np.full(self.shape, fill, dtype=values.dtype)
        cells[tuple(codes.T)] = values
        if self.layout == "array":
            return cells
        k = self.row_variables
        rows = self.index(grid(self.shape[:k]), self.variables[:k])
        columns = self.index(grid(self.shape[k:]), self.variables[k:])
        return pd.DataFrame(cells.reshape(len(rows), -1), rows, columns)

    def matching(self, other: Table) -> list[int] | None:
        """The other's axes in the order of ours, if it holds the very same data."""
        if set(self.variables) != set(other.variables):
            return None
        axes = [other.axis(v) for v in self.variables]
        filled = self.counts > 0
        theirs = other.counts > 0
        same_levels = all(self.levels[v].equals(other.levels[v]) for v in self.levels)
        if filled.sum() != theirs.sum() or not same_levels:
            return None
        found = locate(other.codes[theirs][:, axes], self.codes[filled])
        same = np.allclose(
            self.counts[filled][found], other.counts[theirs], COLLINEAR, 0
        )
        return axes if same and (found >= 0).all() else None


def possible_cells(table: Table, impossible: Array) -> Array:
    full = len(table.codes) == math.prod(table.shape) <= MAX_CELLS
    cells = table.codes if full and table.codes.min() >= 0 else grid(table.shape)
    return cells[locate(cells, impossible) < 0] if len(impossible) else cells


def labelled_index(levels: Mapping[str, pd.Index], codes: Array) -> pd.Index:
    def ordered(labels: pd.Index) -> pd.Index:
        if labels.dtype.kind in "biufmM" and labels.is_monotonic_increasing:
            return labels
        return pd.CategoricalIndex(labels, categories=labels, ordered=True)

    index = pd.MultiIndex([*map(ordered, levels.values())], codes.T, names=[*levels])
    return index if len(levels) > 1 else index.get_level_values(0)
