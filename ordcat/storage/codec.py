"""Objects to plain data and back: a JSON tree, with its arrays on the side.

Only registered classes are rebuilt, by name, so reading never runs stored code.
"""

from __future__ import annotations

import contextlib
import dataclasses
import datetime
import decimal
import enum
import math
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from ordcat._common import Array
from ordcat.exceptions import StorageError

_Class = TypeVar("_Class", bound=type)
_CLASSES: dict[str, Any] = {}


def storable(cls: _Class) -> _Class:
    """Register a dataclass, a named tuple, or a class with ``_state``.

    Its name and the names of its fields are then part of the format.
    """
    _CLASSES[cls.__name__] = cls
    return cls


def stored_class(name: str) -> Any:
    return _CLASSES[name]


def _timestamp(nanoseconds: str, zone: str | None) -> pd.Timestamp:
    stamp = pd.Timestamp(nanoseconds)
    return stamp if zone is None else stamp.tz_convert(zone)


def _zone(stamp: pd.Timestamp) -> str | None:
    """A name under which pandas finds the zone again; without one the offset stays."""
    path = getattr(stamp.tz, "_filename", "")
    name = path.rpartition("zoneinfo/")[2] or str(stamp.tz)
    with contextlib.suppress(LookupError, OSError, TypeError, ValueError):
        if stamp.tz_convert(name).utcoffset() == stamp.utcoffset():
            return name
    return None


def _index(values: Any, name: Any) -> pd.Index:
    return pd.Index(values, name=name, tupleize_cols=False)


def _index_parts(index: pd.Index) -> tuple[Any, Any]:
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind != "O"
    return index.to_numpy() if plain else index.tolist(), index.name


def _sparse(data: Array, indices: Array, starts: Array, shape: Any) -> Any:
    return sparse.csr_array((data, indices, starts), shape=shape)


def _iso(value: Any) -> tuple[str]:
    return (value.isoformat(),)


# A tag, the type, how to take it apart, and how to put it together. First match wins.
_TYPES: list[tuple[str, Any, Callable[[Any], Any], Callable[..., Any]]] = [
    ("float", float, lambda v: (repr(v),), float),
    ("tuple", tuple, lambda v: v, lambda *items: items),
    ("dict", Mapping, lambda v: v.items(), lambda *items: dict(items)),
    ("range", pd.RangeIndex, lambda v: (v.start, v.stop, v.step, v.name),
     lambda a, b, step, name: pd.RangeIndex(a, b, step, name=name)),
    ("multiindex", pd.MultiIndex,
     lambda v: [list(v.levels), list(v.codes), list(v.names)],
     lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names)),
    ("index", pd.Index, _index_parts, _index),
    ("sparse", sparse.csr_array,
     lambda v: (v.data, v.indices, v.indptr, v.shape), _sparse),
    ("missing", (type(pd.NA), type(pd.NaT)), lambda v: (), lambda: np.nan),
    ("timestamp", pd.Timestamp,
     lambda v: (v.isoformat(), _zone(v)), _timestamp),
    ("datetime", datetime.datetime, _iso, datetime.datetime.fromisoformat),
    ("date", datetime.date, _iso, datetime.date.fromisoformat),
    ("time", datetime.time, _iso, datetime.time.fromisoformat),
    ("timedelta", datetime.timedelta, lambda v: (pd.Timedelta(v).value,), pd.Timedelta),
    ("period", pd.Period, lambda v: (v.ordinal, v.freqstr),
     lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=freq)),
    ("interval", pd.Interval, lambda v: (v.left, v.right, v.closed), pd.Interval),
    ("decimal", decimal.Decimal, lambda v: (str(v),), decimal.Decimal),
    ("bytes", bytes, lambda v: (v.hex(),), bytes.fromhex),
]  # fmt: skip
_BUILDERS = {tag: build for tag, _, _, build in _TYPES}


def _fields(value: Any) -> dict[str, Any]:
    if hasattr(value, "_state"):
        return value._state()
    if hasattr(value, "_asdict"):
        return value._asdict()
    return {f.name: getattr(value, f.name) for f in dataclasses.fields(value) if f.repr}


def encode(value: Any, arrays: list[Array]) -> Any:
    """A tree that JSON can hold; arrays are appended to the list."""
    if isinstance(value, np.generic) and value.dtype.kind not in "mM":
        value = value.item()
    if isinstance(value, (np.datetime64, np.timedelta64)):
        value = pd.Index([value])[0]
    if isinstance(value, enum.Enum):
        value = value.value
    if value is None or isinstance(value, (bool, int, str)):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, np.ndarray) and value.dtype.kind != "O":
        arrays.append(value)
        return {"array": len(arrays) - 1}
    for cls in type(value).__mro__:
        if _CLASSES.get(cls.__name__) is cls:
            fields = {k: encode(v, arrays) for k, v in _fields(value).items()}
            return {"class": cls.__name__, "fields": fields}
    for tag, kind, parts, _ in _TYPES:
        if isinstance(value, kind):
            return {tag: [encode(part, arrays) for part in parts(value)]}
    raise StorageError(
        f"A {type(value).__name__} such as {value!r} cannot be stored. Use text, "
        "numbers, dates or intervals as labels."
    )


def decode(tree: Any, array: Callable[[int], Array]) -> Any:
    if isinstance(tree, list):
        return [decode(item, array) for item in tree]
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return array(tree["array"])
    if "class" in tree:
        cls = _CLASSES[tree["class"]]
        fields = {key: decode(value, array) for key, value in tree["fields"].items()}
        return getattr(cls, "_from_state", cls)(**fields)
    ((tag, parts),) = tree.items()
    return _BUILDERS[tag](*decode(parts, array))


def is_storable(value: Any) -> bool:
    try:
        encode(value, [])
    except StorageError:
        return False
    return True
