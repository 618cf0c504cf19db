"""Evaluate a factor's code on the user's rows, and later on new ones alike."""

from __future__ import annotations

import ast
import copy
import inspect
import pkgutil
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ordcat._common import Array, listing, suggestion
from ordcat._tolerances import NEGLIGIBLE
from ordcat.exceptions import DataError, OrdcatError, SpecificationError
from ordcat.storage.codec import is_storable, storable
from ordcat.tables import r_idioms
from ordcat.tables.coding import Difference
from ordcat.tables.columns import column_of
from ordcat.tables.formula import caller_names, column_named, quoted
from ordcat.tables.labels import positions_among, scores_by_level
from ordcat.tables.monotone import mono
from ordcat.tables.order import as_plain_numbers
from ordcat.tables.table import distinct_rows

_STATISTICS = re.compile(
    r"(nan)?(mean|median|std|var|min|max|sum|quantile|percentile)|average"
)
_LIBRARIES = ("numpy", "pandas", "math", "scipy", "patsy")
_CHECKED = 100  # rows that must come out again as they were fitted
_MOST_CASES = 10_000_000

Columns = Mapping[str, pd.Series]


class Values(NamedTuple):
    """A factor on some rows."""

    data: Array  # codes with -1 for missing, or else numbers (rows, columns)
    levels: list[Any] | None = None
    contrast: Any = None

    def take(self, rows: Array) -> Values:
        return self._replace(data=self.data[rows])

    @property
    def missing(self) -> Array:
        return np.isnan(self.data).sum(1) > 0 if self.levels is None else self.data < 0

    def agrees(self, other: Array) -> bool:
        same_shape = self.data.shape == other.shape
        return same_shape and np.allclose(
            self.data, other, NEGLIGIBLE, 0, equal_nan=True
        )


def as_values(result: Any, levels: Sequence[Any] | None = None) -> Values:
    """Numbers or categories, by patsy's rules; ``levels`` are known ones."""
    contrast = getattr(result, "contrast", None)
    boxed = type(result).__name__ == "_CategoricalBox"
    if boxed:
        result, levels = result.data, result.levels if levels is None else levels
    if np.ndim(result) == 2 and not boxed and levels is None:
        return Values(np.asarray(result, dtype=float))
    column = pd.Series(result) if boxed else as_plain_numbers(pd.Series(result))
    if column.dtype.kind in "iuf" and not boxed and levels is None:
        return Values(column.to_numpy(float, na_value=np.nan)[:, None])
    if column.dtype.kind in "mM" and not boxed:
        raise TypeError("it gives dates or durations; convert them, as with .dt.days")
    if levels is None and isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories.tolist()
    elif levels is None:
        found = column.dropna().unique().tolist()
        is_truth = all(isinstance(x, bool) for x in found)
        levels = [False, True] if is_truth else sorted(found)
    return Values(codes_among(column, levels), list(levels), contrast)


def codes_among(column: pd.Series, levels: Sequence[Any]) -> Array:
    """The position of each value; -1 where it is missing."""
    codes, labels = pd.factorize(column)
    places = positions_among(labels.tolist(), levels)
    for label, place in zip(labels.tolist(), places, strict=True):
        if place < 0 and str(label).strip():
            raise DataError(
                f"{column.name!r} has the label {label!r}, which the model has not "
                "seen. " + suggestion(label, levels)
            )
    return np.array([*places, -1])[codes]


def codes_of_rows(frame: pd.DataFrame, levels: Mapping[str, pd.Index]) -> Array:
    """(rows, variables)."""
    return np.column_stack(
        [codes_among(column_of(frame, v), levels[v]) for v in levels]
    )


@storable
class Column(NamedTuple):
    """A Series as plain data."""

    labels: pd.Index
    codes: Array
    dtype: str

    @classmethod
    def of(cls, column: pd.Series) -> Column:
        if isinstance(column.dtype, pd.CategoricalDtype):
            kind = "ordered" if column.cat.ordered else "category"
            return cls(column.cat.categories, column.cat.codes.to_numpy(), kind)
        codes, labels = pd.factorize(column)
        return cls(labels, codes, str(column.dtype))

    def series(self) -> pd.Series:
        ordered = self.dtype == "ordered"
        found = pd.Series(pd.Categorical.from_codes(self.codes, self.labels, ordered))
        if self.dtype in ("ordered", "category"):
            return found
        try:
            return found.astype(object).astype(self.dtype).mask(self.codes < 0)
        except (TypeError, ValueError):
            return found.astype(object).infer_objects()


_KNOWN = {
    **{name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__},
    **r_idioms.FUNCTIONS,
    "Difference": Difference,
    "mono": mono,
    "np": np,
    "pd": pd,
}


def _environment(names: Mapping[str, Any]) -> patsy.EvalEnvironment:
    return patsy.EvalEnvironment([dict(names), _KNOWN])


def _visible(names: Mapping[str, Any], code: str) -> dict[str, Any]:
    """The caller's functions come before patsy's; a matrix named C does not."""
    words = set(re.findall(r"\w+", code)) - {"C", "I", "Q"}
    called = set(re.findall(r"(\w+)\(", code)) | set(patsy.builtins.__all__)
    return {
        name: value
        for name, value in names.items()
        if name in words and (callable(value) or name not in called & set(_KNOWN))
    }


def _reference(value: Any) -> str | None:
    """The import path of a library's module or function."""
    module = getattr(
        value, "__name__" if inspect.ismodule(value) else "__module__", None
    )
    if isinstance(value, np.ufunc) and getattr(np, value.__name__, None) is value:
        module = "numpy"
    for name in ("center", "standardize", "bs", "cr", "cc", "te"):
        if value is getattr(patsy, name):
            return f"patsy:{name}"
    if not isinstance(module, str) or module.partition(".")[0] not in _LIBRARIES:
        return None
    if inspect.ismodule(value):
        return module
    name = getattr(value, "__name__", "")
    found = getattr(sys.modules[module], name, None)
    return f"{module}:{name}" if found is value else None


class _Rewriter(ast.NodeTransformer):
    """Renames columns so that nothing shadows them, and fixes statistics."""

    def __init__(
        self,
        code: str,
        cases: Columns,
        names: dict[str, Any],
        levels: Callable[[str], list[Any] | None],
    ) -> None:
        self.code = code
        self.cases = cases
        self.names = names
        self.levels = levels
        self.columns: list[str] = []

    def _constant(self, value: Any) -> ast.Name:
        self.names[name := f"_constant_{len(self.names)}"] = value
        return ast.Name(name, ast.Load())

    def _evaluated(self, node: ast.expr) -> Any:
        data = {f"_column_{k}": self.cases[name] for k, name in enumerate(self.columns)}
        return _environment(self.names).eval(ast.unparse(node), inner_namespace=data)

    def visit_Name(self, node: ast.expr) -> ast.expr:
        if (name := column_named(node, self.cases)) is None:
            return node
        if name not in self.columns:
            self.columns.append(name)
        return ast.Name(f"_column_{self.columns.index(name)}", ast.Load())

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitOr | ast.BitAnd | ast.BitXor):
            sides = map(self._evaluated, (node.left, node.right))
            r_idioms.check_logic(node, sides, self.code)
        if isinstance(node.op, ast.Add | ast.Sub) and all(
            r_idioms.is_truth(self._evaluated(side)) for side in (node.left, node.right)
        ):  # a sum of conditions counts them, where NumPy would take their "or"
            node.left = ast.BinOp(ast.Constant(1), ast.Mult(), node.left)
        return node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        if column_named(node, self.cases):
            return self.visit_Name(node)
        called = node.func
        first = column_named(node.args[0], self.cases) if node.args else None
        self.generic_visit(node)
        if isinstance(called, ast.Name):  # a function, even beside a column of its name
            node.func = called
        if getattr(called, "id", "") == "linear" and first:
            return self._linear(node, first)
        if _STATISTICS.fullmatch(getattr(called, "attr", getattr(called, "id", ""))):
            value = self._evaluated(node)
            if np.ndim(value) == 0:
                return self._constant(value)
        return node

    def _linear(self, node: ast.Call, column: str) -> ast.expr:
        """``linear(x)`` scores the levels 1, 2, ... unless scores are given."""
        if (levels := self.levels(column)) is None:
            return node.args[0]
        given = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
        scores = self._evaluated(given[0]) if given else range(1, len(levels) + 1)
        values = np.array(scores_by_level(scores, levels), dtype=float)
        if values.shape != (len(levels),) or np.isnan(values).any():
            raise SpecificationError(
                f"linear({column}) needs {len(levels)} scores, for {listing(levels)}."
            )
        parts = [node.args[0], self._constant(levels), self._constant(values)]
        return ast.Call(ast.Name("_scored", ast.Load()), parts, [])


def _scored(column: pd.Series, levels: Sequence[Any], scores: Array) -> Array:
    return np.append(scores, np.nan)[codes_among(column, levels)]


def _repeated(columns: Columns, copies: Array | None) -> Columns:
    if copies is None:
        return columns
    rows = np.repeat(np.arange(len(copies)), copies)
    return {name: c.iloc[rows].reset_index(drop=True) for name, c in columns.items()}


@storable
@dataclass(eq=False)
class Expression:
    """A factor's code, with all that it needs to treat new rows as it did the data."""

    code: str
    columns: list[str]
    constants: dict[str, Any]
    imports: dict[str, str]
    # Some of the rows, with what they gave; for a stateful transform, all
    # distinct ones.
    sample: dict[str, Column] = field(default_factory=dict)
    copies: Array | None = None
    results: Array | None = None
    functions: dict[str, Any] = field(default_factory=dict, repr=False)  # the user's
    state: dict[str, Any] | None = field(default=None, repr=False)  # patsy's

    def _names(self) -> dict[str, Any]:
        imported = {
            name: pkgutil.resolve_name(path)
            for name, path in self.imports.items()
            if re.split("[.:]", path)[0] in _LIBRARIES
        }
        known = {"_scored": _scored, **imported, **self.constants}
        return known | self.functions if self.functions else _callers(self.code) | known

    def _data(self, columns: Columns) -> dict[str, pd.Series]:
        return {
            f"_column_{k}": columns[v].rename(v) for k, v in enumerate(self.columns)
        }

    def learn(self, cases: Callable[[], Columns]) -> bool:
        """Let patsy's stateful transforms see the cases; False if there are none."""
        factor = patsy.EvalFactor(self.code)
        self.state = {}
        passes = factor.memorize_passes_needed(self.state, _environment(self._names()))
        for number in range(passes):
            factor.memorize_chunk(self.state, number, self._data(cases()))
            factor.memorize_finish(self.state, number)
        return passes > 0

    def on(self, columns: Columns, levels: Sequence[Any] | None = None) -> Values:
        with np.errstate(all="ignore"):
            result = patsy.EvalFactor(self.code).eval(self.state, self._data(columns))
            return as_values(result, levels)

    def on_new_rows(
        self, frame: pd.DataFrame, levels: Sequence[Any] | None
    ) -> Values | None:
        """None if the sample does not come out as before, beside these rows."""
        assert self.results is not None
        sample = {name: column.series() for name, column in self.sample.items()}
        both = {}
        count = len(self.results)
        for name, old in sample.items():
            new = column_of(frame, name, as_number=old.dtype.kind in "iuf")
            new = as_plain_numbers(new)
            if isinstance(old.dtype, pd.CategoricalDtype):
                codes = codes_among(new, old.cat.categories)
                new = pd.Series(pd.Categorical.from_codes(codes, dtype=old.dtype))
            both[name] = pd.concat([old[:count], new], ignore_index=True)
        known = np.ones(count + len(frame), dtype=bool)
        if self.copies is not None:
            known = _complete(both, self.code)
        try:
            if self.state is None:
                self.learn(lambda: _repeated(sample, self.copies))
            complete = {name: column[known] for name, column in both.items()}
            found = _spread(self.on(complete, levels), known)
        except DataError:
            return None
        except (patsy.PatsyError, TypeError, ValueError) as error:
            raise DataError(
                f"The formula cannot be evaluated: {_readable(error, self.columns)}"
            ) from error
        rows = np.arange(len(known))
        as_before = found.take(rows[:count]).agrees(self.results)
        return found.take(rows[count:]) if as_before else None


def _callers(code: str) -> dict[str, Any]:
    names = _visible(caller_names(code), code)
    return {k: v for k, v in names.items() if k not in patsy.builtins.__all__}


def _readable(error: Exception, columns: Sequence[str]) -> str:
    first = str(error).split("\n")[0].rstrip(".") + "."
    return re.sub(r"_column_(\d+)", lambda m: quoted(columns[int(m[1])]), first)


def handles_gaps(code: str) -> bool:
    return bool(re.search("fillna|isna|notna|isnull|notnull|nan_to_num", code))


def _complete(columns: Columns, code: str) -> Array:
    given = np.all([column.notna().to_numpy() for column in columns.values()], axis=0)
    return given | handles_gaps(code)


def _spread(values: Values, known: Array) -> Values:
    """To all rows, from the known ones."""
    if len(values.data) != known.sum():
        raise ValueError(f"it gives {len(values.data)} values for {known.sum()} rows")
    if known.all():
        return values
    gap = np.nan if values.levels is None else -1
    data = np.full((len(known), *values.data.shape[1:]), gap)
    data[known] = values.data
    return values._replace(data=data)


def evaluate(
    code: str,
    columns: Columns,
    size: int,
    counts: Array | None,
    names: Mapping[str, Any],
    levels: Callable[[str], list[Any] | None],
) -> tuple[Expression, Values]:
    """A factor on ``size`` rows, each of which stands for its count of cases."""
    copies = None
    if counts is not None:
        counts = np.nan_to_num(counts)
        share = min(1, _MOST_CASES / max(counts.sum(), 1))
        copies = np.ceil(counts * share).astype(int)
    cases = _repeated(columns, copies if _STATISTICS.search(code) else None)
    rewriter = _Rewriter(code, cases, _visible(names, code), levels)
    try:
        text = ast.unparse(rewriter.visit(ast.parse(code, mode="eval").body))
        expression = _expression(text, rewriter.columns, rewriter.names, size)
        used = {name: columns[name] for name in rewriter.columns}
        return expression, _fitted(expression, used, size, copies)
    except OrdcatError:
        raise
    except Exception as error:  # the user's code may raise anything
        unknown = re.findall(r"name '(\w+)' is not defined", str(error)) or None
        raise SpecificationError(
            f"The formula cannot be evaluated at {code}: "
            f"{_readable(error, rewriter.columns)}{r_idioms.advice(code, unknown)}"
        ) from error


def _expression(
    code: str, columns: list[str], names: Mapping[str, Any], size: int
) -> Expression:
    expression = Expression(code, columns, {}, {})
    used = {node.id for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Name)}
    for name in used & set(names):
        value = names[name]
        is_array = hasattr(value, "dtype") and not inspect.ismodule(value)
        by_row = is_array and np.shape(value)[:1] == (size,)
        by_row &= not name.startswith("_constant")
        if path := _reference(value):
            expression.imports[name] = path
        elif not by_row and is_storable(value):
            expression.constants[name] = copy.deepcopy(value)
        else:
            expression.functions[name] = value
    return expression


def _fitted(
    expression: Expression, columns: Columns, size: int, copies: Array | None
) -> Values:
    """Evaluate on the data, and keep a sample of them in the expression."""
    known = np.broadcast_to(_complete(columns, expression.code), size)

    def rows(chosen: Array) -> Columns:
        return {name: column.iloc[chosen] for name, column in columns.items()}

    complete = np.flatnonzero(known)
    weights = None if copies is None else copies[complete]
    if expression.learn(lambda: _repeated(rows(complete), weights)):
        values = _spread(expression.on(rows(complete)), known)
        codes = (pd.factorize(column)[0] for column in rows(complete).values())
        numbers, example = distinct_rows(codes)
        sample = complete[example]
        expression.copies = np.bincount(numbers, weights).astype(int)
    else:
        values = _spread(expression.on(columns), np.ones(size, dtype=bool))
        sample = np.unique(np.linspace(0, size - 1, _CHECKED).astype(int))
        if copies is not None and columns:
            values = _over_cases(expression, columns, copies, values)
    expression.sample = {name: Column.of(c) for name, c in rows(sample).items()}
    expression.results = values.data[sample[:_CHECKED]]
    return values


def _over_cases(
    expression: Expression, columns: Columns, copies: Array, values: Values
) -> Values:
    """Where a row's value depends on the other rows, evaluate on one row a case."""
    probe = (copies > 0) * (1 + 3 * (np.arange(len(copies)) < len(copies) / 3))
    for times in (probe, copies):
        lasts = (np.cumsum(times) - 1)[times > 0]
        found = expression.on(_repeated(columns, times)).take(lasts)
        if found.levels == values.levels and found.agrees(values.data[times > 0]):
            return values
    return _spread(found, copies > 0)
