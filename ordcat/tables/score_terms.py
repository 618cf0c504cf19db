"""The rc() terms of a log-linear formula."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import patsy

from ordcat.exceptions import SpecificationError
from ordcat.storage.codec import storable
from ordcat.tables.formula import Formula, described, parse_formula, plain_column

_ARGUMENT = r"""\s*(Q\(.*?["']\)|\w+)\s*"""
_CALL = re.compile(rf"rc\({_ARGUMENT},{_ARGUMENT}(?:,\s*strength\s*={_ARGUMENT})?\)")


@storable
class ScoreTerm(NamedTuple):
    rows: str
    cols: str
    layer: str | None = None  # the variable with which the strength varies
    own_scores: bool = False  # whether the scores vary with it too

    @property
    def name(self) -> str:
        if self.layer is None or self.own_scores:
            return f"rc({self.rows}, {self.cols})" + f":{self.layer}" * self.own_scores
        return f"rc({self.rows}, {self.cols}, strength={self.layer})"

    def is_called(self, text: str) -> bool:
        """By its full name or as rc(a, b), with the two in either order."""
        turned = self._replace(rows=self.cols, cols=self.rows)
        names = [
            t.name for each in (self, turned) for t in (each, ScoreTerm(*each[:2]))
        ]
        return re.sub(r"[\s`]", "", text) in ["".join(name.split()) for name in names]


def _score_term(term: patsy.Term, variables: Sequence[str]) -> ScoreTerm:
    codes = [factor.name() for factor in term.factors]
    first, *others = sorted(codes, key=lambda code: not code.startswith("rc("))
    call = _CALL.fullmatch(first)
    codes = [*filter(None, call.groups()), *others] if call else []
    names = [plain_column(code, variables)[0] or "" for code in codes]
    if not (2 <= len(set(names)) == len(names) <= 3 and all(names)):
        raise SpecificationError(
            f"{term.name()} cannot be read. With different variables of the table, "
            "write rc(a, b); rc(a, b, strength=c) for a strength at each level of c; "
            "or rc(a, b):c for scores at each."
        )
    return ScoreTerm(names[0], names[1], names[2] if names[2:] else None, bool(others))


def split_score_terms(
    formula: Formula, variables: Sequence[str], known: Sequence[str]
) -> tuple[Formula, tuple[ScoreTerm, ...]]:
    """The ordinary part of a formula, and its rc() terms."""
    if not any(code.startswith("rc(") for code in formula.factors):
        return formula, ()
    terms = described(formula.terms).rhs_termlist
    scored = [t for t in terms if any(f.name().startswith("rc(") for f in t.factors)]
    rest = [t.name() for t in terms if t.factors and t not in scored]
    rest = rest or ["1"] if patsy.INTERCEPT in terms else ["0", *rest]
    found = tuple(_score_term(term, variables) for term in scored)
    return parse_formula(" + ".join(rest), known), found
