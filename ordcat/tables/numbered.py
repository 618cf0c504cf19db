"""The few forms of text whose order is certain from their numbers.

They are amounts and ranges in one unit ("<5", "5-9 years"), numbered answers ("1.
Never"), and periods that begin with their year ("2020Q1"). Anything else has no order.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

Keys = list[tuple[float, ...]]

_DIGITS = r"(?:\d{1,3}(?:[,' \u00a0\u202f]\d{3})+(?!\d)|\d+)(?:[.,]\d+)?|\.\d+"
_NUMBER = rf"[-−+]?[$€£¥]?\s*(?:{_DIGITS})(?:[eE][-+]?\d+)?"
_AMOUNT = re.compile(
    rf"[\[(]?\s*(?P<bound><=|>=|[<>≤≥])?\s*(?P<low>{_NUMBER})(?:st|nd|rd|th)?"
    rf"(?:\s*(?P<inner>[^\W\d]*|[%€])\s*(?:[-–—;]|,\s|\bto\b|\bbis\b)\s*[<≤]?\s*(?P<high>{_NUMBER}|inf))?"
    r"(?P<tail>.*)",
    re.DOTALL,
)
_ABOVE = re.compile(
    r"\+|\b(or|and) (more|over|older|above|higher|greater|up)\b|\bplus\b"
)
_BELOW = re.compile(r"\b(or|and) (less|under|younger|below|lower|fewer)\b")
_SIDE = {"<": -2, "<=": -1, "≤": -1, None: 0, ">=": 1, "≥": 1, ">": 2}
_ANSWER = re.compile(
    r"[\[(]?([-−+]?\d{1,3})(?:\s*([.):=\]–_-])\s*(?=[^\d\s])"
    r"|[.):\]] |\s+(?=[^\W\d])|\s*(?=\()|$)(.*)",
    re.DOTALL,
)
_PERIOD = re.compile(
    r"(?:1[89]|2[01])\d\d(?:[-/. ]?[A-Za-z]\d{1,2}|(?:[-/:T ]\d{1,2})+)|\d{1,2}:\d\d"
)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[iy]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-zé]*"
_MEASURE = re.compile(
    rf"({_MONTH}|sec\w*|min\w*|h|hr|hour|d|day|w|wk|week|mo|mth|month|y|yr|year|quarter|q"
    r"|[ap]\.?m|[kmµunc]?[gml]|k|oz|lb|ft|in|mile|times?|x|per|thousand|[mb]illion|bn|dozen"
    r"|tag\w*|woche\w*|monat\w*|jahr\w*|jour|semaine|mois|an|día|semana|mes|año)s?\b",
    re.IGNORECASE,
)


def _readings(numbers: Sequence[str]) -> list[Callable[[str], float]]:
    """Each way of reading points and commas that all the numbers allow."""

    def reader(group: str, point: str) -> Callable[[str], float]:
        def read(text: str) -> float:
            text = re.sub(rf"[$€£¥'\s{group}]", "", text)
            return float(text.replace(point, ".").replace("−", "-"))

        return read

    found = []
    digits = [re.sub(r"[-−+$€£¥\s]", "", number) for number in numbers]
    small = any(1 <= len(each) < 3 and each != "0" for each in digits)
    for group, point in (",.", ".,"):
        whole = rf"(?:[1-9]\d{{0,2}}(?:[{group}'\s]\d{{3}})+|\d*)(?:[{point}]\d+)?"
        if all(re.fullmatch(rf"\D*?{whole}(?:[eE].*)?|inf", n) for n in numbers):
            found.append(reader(group, point))
    # Beside "500", "1,000" is no decimal; beside "2", "1.500" is no thousand.
    hundreds = any(re.fullmatch(r"\D*\d{3}", n) for n in numbers)
    dotted = any("." in n for n in numbers)
    settled = (hundreds and not dotted) or (small and dotted and not hundreds)
    return found[:1] if settled else found


def _amounts(labels: Sequence[str]) -> Keys | None:
    matches = [match for label in labels if (match := _AMOUNT.fullmatch(label))]
    currencies = set(re.findall("[$€£¥]", "".join(labels)))
    if len(matches) < len(labels) or len(currencies) > 1:
        return None
    units = []
    sides = []
    for match in matches:
        tail = match["tail"].casefold()
        dated = re.fullmatch(r"\d\d?\.(19|20)\d\d", match["low"])
        if dated or re.match(r"[-./:]\d", tail):
            return None  # a date or a fraction
        open_end = bool(_ABOVE.search(tail)) - bool(_BELOW.search(tail))
        sides.append(_SIDE[match["bound"]] + open_end)
        words = _BELOW.sub("", _ABOVE.sub("", tail)).strip(" )]").split()
        units.append(" ".join(word.removesuffix("s") or word for word in words))
        if (match["inner"] or "").casefold().removesuffix("s") not in ("", units[-1]):
            return None
    if len(set(units) - {""}) > 1:
        return None
    orders = []
    for read in _readings([n for m in matches for n in (m["low"], m["high"]) if n]):
        keys: Keys = [
            (read(m["low"]), side, read(m["high"] or m["low"]))
            for m, side in zip(matches, sides, strict=True)
        ]
        orders.append((sorted(range(len(keys)), key=keys.__getitem__), keys))
    if not orders or any(order != orders[0][0] for order, _ in orders):
        return None
    order, keys = orders[0]
    ends = [end for k in order for end in keys[k][::2]]
    # Ranges must not overlap, and only the lowest may leave out the unit.
    named = [bool(units[k]) for k in order]
    return keys if ends == sorted(ends) and named == sorted(named) else None


def _answers(labels: Sequence[str]) -> Keys | None:
    matches = [match for label in labels if (match := _ANSWER.fullmatch(label))]
    if len(matches) < len(labels):
        return None
    codes = [float(match[1].replace("−", "-")) for match in matches]
    # After a mere space the words might be units, unless the numbers run like codes.
    spaced = [
        m[3] for m in matches if m[3] and not re.match(r".?\W?\d+\s*[.):=\]–_(-]", m[0])
    ]
    steady = min(codes) <= 1 and len(set(np.diff(sorted(codes)))) <= 1
    if spaced and (not steady or any(_MEASURE.match(words) for words in spaced)):
        return None
    dated = all(re.fullmatch(rf"{_MONTH}\.?( \d+)?", m[3], re.I) for m in matches)
    if dated and any(re.search(r"\d", match[3]) for match in matches):
        return None
    return [(code,) for code in codes]


def _periods(labels: Sequence[str]) -> Keys | None:
    forms = {re.sub(r"\d+", "", label) for label in labels}
    if len(forms) > 1 or not all(map(_PERIOD.fullmatch, labels)):
        return None
    return [tuple(map(float, re.findall(r"\d+", label))) for label in labels]


def by_numbers(labels: Sequence[Any]) -> list[Any] | None:
    """The labels from low to high, if their numbers leave no doubt."""
    words = [str(label).strip() for label in labels]
    for form in (_periods, _amounts, _answers):
        if (keys := form(words)) and len(set(keys)) == len(keys):
            return [labels[k] for k in sorted(range(len(keys)), key=keys.__getitem__)]
    return None
