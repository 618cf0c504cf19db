"""Type aliases, size limits and small helpers that every layer uses."""

from __future__ import annotations

import difflib
import functools
import inspect
import numbers
import os
import re
import warnings
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ordcat.exceptions import InferenceError, LimitError, SpecificationError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D array, dense or sparse
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


class Limit(int):
    """A stated size limit."""

    def check(self, size: float, what: str, cure: str) -> None:
        """Refuse a job before it allocates more."""
        if size > self:
            raise LimitError(f"{what}: {size:,.0f}, but the limit is {self:,}. {cure}")


MAX_LEVELS = Limit(1_000)
MAX_CELLS = Limit(1_000_000)
MAX_CONSTRAINTS = Limit(200_000)
MAX_REPLICATES = Limit(100_000_000)
MAX_DENSE_PARAMETERS = Limit(5_000)
MAX_DENSE_ENTRIES = Limit(200_000_000)
# Numbers in the largest working array of one batch.
BATCH_ENTRIES = 4_000_000

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """As in Python 3.12. In 3.11 it takes one lock for all objects of a class."""

        def __get__(self, instance: object, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = instance.__dict__[self.attrname] = self.func(instance)
            return value


def listing(items: Iterable[Any], most: int = 8, between: str = ", ") -> str:
    """Join items for a message, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most} more" if len(words) > most else ""
    return between.join(words[:most]) + rest


def written(label: Any) -> str:
    """A label as a user would type it, without NumPy's type around a number."""
    if isinstance(label, tuple):
        return f"({', '.join(map(written, label))})"
    return repr(label.item() if isinstance(label, np.generic) else label)


def tidied(label: object) -> str:
    """A label for print; patsy names levels by their repr, as ``Interval(0, 5)``."""

    def interval(match: re.Match[str]) -> str:
        left, right = (match[3] in (side, "both") for side in ("left", "right"))
        return f"{'(['[left]}{match[1]}, {match[2]}{')]'[right]}"

    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    text = re.sub(r"Timestamp\('(.*?)(?: 00:00:00)?'\)", r"\1", text)
    text = re.sub(r"Period\('(.*?)', '[\w-]+'\)", r"\1", text)
    return re.sub(r"Interval\((.*?), (.*?), closed='(\w+)'\)", interval, text)


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """Name the nearest match to a word, and what there is to choose from."""
    by_text = {str(item).strip().casefold(): item for item in known}
    close = difflib.get_close_matches(str(word).strip().casefold(), by_text, 1, 0.5)
    guess = f"Did you mean {written(by_text[close[0]])}? " if close else ""
    return f"{guess}The choices are {listing(map(written, by_text.values()), 12)}."


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not among its choices."""
    value = value.item() if isinstance(value, np.generic) else value
    for item in choices:
        if type(value) is type(item) and value == item:
            return
    raise SpecificationError(
        f"{name}={value!r} is not available here. {suggestion(value, choices)}"
    )


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return an option that must be a whole number."""
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and float(value) >= least and value % 1 == 0
    ):
        raise SpecificationError(
            f"{name} must be a whole number of at least {least}, not {value!r}."
        )
    return int(float(value))


def check_alpha(alpha: float) -> None:
    """Refuse a significance level outside (0, 1)."""
    if not 0 < alpha < 1:
        raise SpecificationError(
            f"alpha must lie between 0 and 1, as in 0.05, not {alpha!r}."
        )


def as_tuple(names: Any) -> tuple[Any, ...]:
    """Read one name, several or None as a tuple."""
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        return (names,)
    return tuple(names)


def blocks(total: int, size: int) -> list[slice]:
    """Cut a range into parts of at most some size."""
    return [slice(at, min(at + size, total)) for at in range(0, total, size)]


def slices(total: int, entries_each: float) -> list[slice]:
    """Cut a batch so that each part stays within the memory budget."""
    return blocks(total, max(1, int(BATCH_ENTRIES // max(entries_each, 1))))


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first line outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


def entropy_of(rng: Seed) -> int:
    """One seed from whatever the user passed as ``rng``."""
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise SpecificationError(
            f"rng must be a seed of 0 or more, or a NumPy Generator, not {rng!r}."
        ) from None


class Unavailable(InferenceError, AttributeError):
    """An attribute that this kind of model does not have."""
