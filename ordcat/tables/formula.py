"""Read formulas: which columns they name, without evaluating anything."""

from __future__ import annotations

import ast
import functools
import inspect
import keyword
import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import patsy

from ordcat._common import check_count, suggestion
from ordcat.exceptions import SpecificationError
from ordcat.tables import r_idioms
from ordcat.tables.r_idioms import STRING

_COLUMN = re.compile(rf"(C\()?(\w+|Q\({STRING}\))(?(1)\))")
_TILDE_OR_STRING = re.compile(rf"{STRING}|~")


def quoted(name: str) -> str:
    """A column's name as a formula needs it."""
    plain = name.isidentifier() and not keyword.iskeyword(name)
    return name if plain else f"Q({name!r})"


def _quote_columns(formula: str, columns: list[str]) -> str:
    """Let names with spaces or signs stand bare, or in backticks."""
    awkward = [c for c in columns if quoted(c) != c and re.search(r"[^\W\d]", c)]
    if not awkward and "`" not in formula:
        return formula
    bare = "|".join(map(re.escape, sorted(awkward, key=len, reverse=True))) or "(?!)"
    pattern = rf"`([^`]*)`|(?<![\w.'\"])({bare})(?![\w(])|{STRING}"
    return re.sub(pattern, lambda m: m[3] or quoted(m[1] or m[2] or ""), formula)


@functools.lru_cache(1024)
def _parsed(code: str) -> ast.expr:
    return ast.parse(code, mode="eval").body


@functools.lru_cache(1024)
def names_in(code: str) -> tuple[str, ...]:
    """The names that an expression reads as data, but not those that it calls."""
    read = []

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            first = node.args[0] if node.args else None
            if node.func.id == "Q" and isinstance(first, ast.Constant):
                read.append(str(first.value))
                return
            children: Iterable[ast.AST] = [*node.args, *node.keywords]
        else:
            children = ast.iter_child_nodes(node)
            if isinstance(node, ast.Name):
                read.append(node.id)
        for child in children:
            visit(child)

    visit(_parsed(code))
    return tuple(read)


# One model reads its formula several times, and patsy's parser is slow.
described = functools.lru_cache(64)(patsy.ModelDesc.from_formula)


class Formula(NamedTuple):
    left: list[str]  # the columns before "~"
    right: list[str]  # the columns that the terms after it use
    terms: str  # the text after "~"
    factors: list[str]  # the code of each factor on the right
    plain: bool  # whether the right side only adds up columns


def _misread_header(columns: list[str]) -> str:
    if len(columns) == 1 and (separator := re.search("[;\t|]", columns[0])):
        return f" The columns ran together: read the file with sep={separator[0]!r}."
    if 2 * sum(name.startswith("Unnamed: ") for name in columns) >= len(columns) > 0:
        return " The header seems to be a title: read the file with skiprows=."
    return ""


def parse_formula(
    formula: Any,
    columns: Iterable[Any],
    outside: Callable[[str], bool] = lambda _: False,
) -> Formula:
    """Split a formula; without "~", it is all right side.

    ``outside`` tells which names hold values for the rows though they are no columns.
    """
    if not isinstance(formula, str):
        raise SpecificationError(
            f"The formula must be text such as 'y ~ x', not {type(formula).__name__}. "
            "In from_formula it comes first, and the data second."
        )
    known = list(map(str, columns))
    text = r_idioms.with_powers(_quote_columns(formula, known))
    r_idioms.check_terms(text)
    try:
        description = described(text)
        left, right = (
            [factor.name() for term in side for factor in term.factors]
            for side in (description.lhs_termlist, description.rhs_termlist)
        )
        reads = {code: names_in(code) for code in left + right}
    except (patsy.PatsyError, SyntaxError) as error:
        cure = r_idioms.advice(text) or (
            " Put names with spaces or signs in backticks, as in `household income`."
        )
        raise SpecificationError(
            f"The formula {formula!r} cannot be read: {error}\n{cure.strip()}"
        ) from None
    used = {code: [n for n in names if n in known] for code, names in reads.items()}
    for code, names in used.items():
        if not (names or code in right and any(map(outside, reads[code]))):
            name = ([n for n in reads[code] if n != "np"] or [code])[0]
            raise SpecificationError(
                f"The formula names {name!r}, which is not in the data. "
                + suggestion(name, known)
                + _misread_header(known)
                + r_idioms.advice(code)
            )

    if not all(map(_COLUMN.fullmatch, left)):
        raise SpecificationError(
            f"The left side of {formula!r} must name columns. Add the transformed "
            f"column to the data first.{r_idioms.advice(' + '.join(left))}"
        )
    responses = list(dict.fromkeys(used[code][0] for code in left))
    predictors = list(dict.fromkeys(name for code in right for name in used[code]))
    if both := set(responses) & set(predictors):
        raise SpecificationError(f"{min(both)!r} is on both sides of {formula!r}.")
    tilde = [m.end() for m in _TILDE_OR_STRING.finditer(text) if m[0] == "~"]
    terms = text[min(tilde, default=0) :].strip()
    factors = list(dict.fromkeys(right))
    additive = all(len(term.factors) < 2 for term in description.rhs_termlist)
    plain = additive and all(map(_COLUMN.fullmatch, right))
    return Formula(responses, predictors, terms, factors, plain)


def plain_columns(
    formula: Any, columns: Iterable[Any], example: str
) -> tuple[list[str], list[str]]:
    """The two sides of a formula that only lists variables."""
    parsed = parse_formula(formula, columns)
    if not (parsed.left and parsed.plain):
        raise SpecificationError(
            f"This model's formula only lists its variables, as in {example}; "
            f"{formula!r} does not. For terms, use LogLinearModel or LogitModel."
        )
    return parsed.left, parsed.right


def caller_names(code: str, eval_env: Any = None) -> dict[str, Any]:
    """What the words of a formula mean in the code that called ordcat.

    ``eval_env`` is as in statsmodels: patsy's environment, -1 for none, or a depth.
    """
    scope: Mapping[str, Any] = {}
    if isinstance(eval_env, patsy.EvalEnvironment):
        scope = eval_env.namespace
    elif isinstance(eval_env, Mapping):
        scope = eval_env
    elif eval_env != -1:
        frame = inspect.currentframe()
        inner = ("ordcat.", "pandas.")
        while frame and frame.f_globals.get("__name__", "").startswith(inner):
            frame = frame.f_back
        for _ in range(0 if eval_env is None else check_count("eval_env", eval_env, 0)):
            frame = frame and frame.f_back
        scope = {} if frame is None else {**frame.f_globals, **frame.f_locals}
    return {word: scope[word] for word in re.findall(r"\w+", code) if word in scope}


def column_named(node: ast.AST, columns: Collection[str]) -> str | None:
    """The column that a bare name or a ``Q("...")`` stands for."""
    name = node.id if isinstance(node, ast.Name) else None
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Q" and node.args:
        name = str(getattr(node.args[0], "value", ""))
    return name if name in columns else None


def plain_column(code: str, columns: Collection[str]) -> tuple[str | None, bool]:
    """The column behind a factor such as ``x`` or ``C(x, Sum)``, and if it has C()."""
    node = _parsed(code)
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "C" and node.args:
        return column_named(node.args[0], columns), True
    return column_named(node, columns), False


def right_side(option: str, terms: Any) -> str | None:
    if isinstance(terms, list | tuple) and all(isinstance(t, str) for t in terms):
        terms = " + ".join(terms)
    if terms is not None and not isinstance(terms, str):
        raise SpecificationError(f"{option}= must name terms, as in 'age + C(group)'.")
    return (terms or "").strip().lstrip("~") or None
