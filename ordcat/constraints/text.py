"""Constraints on parameters written as text. Nothing here evaluates code."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import patsy

from ordcat._common import Array, suggestion
from ordcat.exceptions import ConstraintError


class Comparison(NamedTuple):
    left: str
    sign: str
    right: str
    weights: Array  # left less right is weights @ params + offset
    offset: float


def parse_text(text: str, names: Sequence[str]) -> list[Comparison]:
    """Read chains such as ``"x1 >= 2 * x2 >= 0, x3 = 1"``."""
    position = {name: i for i, name in enumerate(names)}
    # Names may hold any sign, so they are swapped for plain ones first.
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    used: list[str] = []

    def swap(match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[3]
        if name not in position:
            raise ConstraintError(
                f"There is no parameter {name!r}. {suggestion(name, names)}"
            )
        used.append(name)
        return f"p{len(used) - 1}p"

    word = r"[^\W\d][\w.]*(?:\([^)]*\))?(?:\[[^\]]*\])?"
    pattern = rf"`([^`]+)`|(?<![\w.])(?:({known})(?![\w.\[])|({word}))"
    plain = re.sub(pattern, swap, text)
    stand_ins = [f"p{i}p" for i in range(len(used))]

    def restored(side: str) -> str:
        return re.sub(r"p(\d+)p", lambda match: used[int(match[1])], side).strip()

    found = []
    for chain in filter(str.strip, re.split(r"[,;&\n]", plain.translate(_SIGNS))):
        parts = re.split(r"(>=|<=|==?|[<>]|!=)", chain)
        if len(parts) < 3 or set(parts[1::2]) - {">=", "<=", "=", "=="}:
            raise ConstraintError("Compare parameters with >=, <= or ==.")
        sides = parts[::2]
        for left, sign, right in zip(sides, parts[1::2], sides[1:], strict=False):
            try:
                row = patsy.DesignInfo(stand_ins).linear_constraint(f"{left} = {right}")
            except (patsy.PatsyError, ZeroDivisionError):
                raise ConstraintError(
                    "Each side must be a sum of parameters times numbers, as in "
                    "'2 * x1 - x2 >= 0'."
                ) from None
            weights = np.zeros(len(names))
            np.add.at(weights, [position[name] for name in used], row.coefs[0])
            sign = "==" if sign == "=" else sign
            offset = -float(row.constants[0, 0])
            words = restored(left), sign, restored(right)
            found.append(Comparison(*words, weights, offset))
    if not found:
        raise ConstraintError("It is empty. Leave it out, or write as in 'x1 >= 0'.")
    return found


_SIGNS = str.maketrans({"≥": ">=", "≤": "<=", "−": "-"})
