"""Quantities and constraints in the user's own words, for summaries and plots."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ordcat._common import as_tuple, listing
from ordcat.constraints.algebra import (
    WRAPPERS,
    Constraint,
    Quantity,
    joined,
    unpacked,
    wrapped_words,
)

_SIGNS = {">=": "at least", "<=": "at most", "==": "equal to"}
_NOUNS = {
    "probabilities": "probability",
    "cumulative": "probability of this level or lower",
    "logits": "log odds",
    "log_odds_ratios": "log odds ratio",
    "scores": "score",
    "strength": "strength of association (phi)",
}


def _and(names: Sequence[Any]) -> str:
    return f"{listing(names[:-1])} and {names[-1]}" if names[1:] else str(names[0])


def noun(quantity: Quantity) -> str:
    """What one element is, for the label of an axis."""
    op, args = unpacked(quantity)
    if op in ("mean", "coef"):
        return f"{'mean' if op == 'mean' else 'effect'} of {_and(as_tuple(args[0][0]))}"
    if op == "exp":
        inner = unpacked(args[0])[0]
        return {"logits": "odds", "log_odds_ratios": "odds ratio"}.get(inner, "ratio")
    if op in ("sel", "above_diagonal", "log", "diff"):
        return {"log": "log ", "diff": "step in "}.get(op, "") + noun(args[0])
    return _NOUNS.get(op, "estimate")


def _stochastic_order(part: Constraint) -> tuple[str, str] | None:
    """The response, and what is said of it, if the part is a stochastic order."""
    op, args = unpacked(part)
    if op not in ("increasing", "decreasing") or unpacked(args[0])[0] != "cumulative":
        return None
    (response,), options = unpacked(args[0])[1]
    given = as_tuple(dict(options)["given"])
    if args[1] not in given or len(options) > 1 or isinstance(response, tuple):
        return None
    within = [str(name) for name in given if name != args[1]]
    direction = "increasing" if op == "decreasing" else "decreasing"
    said = f"stochastically {direction} in {args[1]}"
    return str(response), said + f" within {listing(within)}" * bool(within)


def _odds_ratios(part: Constraint, variables: Sequence[str]) -> str | None:
    if unpacked(part)[0] not in _SIGNS:
        return None
    op, (quantity, limit) = unpacked(part)
    if unpacked(quantity)[0] != "log_odds_ratios" or not isinstance(limit, float):
        return None
    names, options = unpacked(quantity)[1]
    given, kind = as_tuple(dict(options)["given"]), dict(options)["kind"] or "local"
    if names[0] is None:
        names = [name for name in variables if name not in given]
    if len(names) != 2 or tuple in map(type, names):
        return None
    within = f" within {listing(given)}" * bool(given)
    return (
        f"the {'-'.join(as_tuple(kind))} log odds ratios of {_and(names)}{within} are "
        f"{_SIGNS[op]} {limit:g}"
    )


def _trend(
    part: Constraint, variables: Sequence[str], response: str | None
) -> str | None:
    if unpacked(part)[0] not in ("increasing", "decreasing"):
        return None
    op, (quantity, along, *_) = unpacked(part)
    kind, args = unpacked(quantity)
    verb = "rise" if op == "increasing" else "fall"
    if kind not in ("scores", "mean", "coef", "strength"):
        return None
    options = dict(args[1])
    term = f" in {options['term']}" if "term" in options else ""
    if kind == "scores" and along is None:
        both = _and(variables) if len(variables) == 2 and not response else response
        whose = f" of {args[0][0] or both}" * bool(args[0][0] or both)
        return f"the scores{whose}{term} {verb} from level to level"
    if kind == "strength" and along:
        return f"the strength of the association{term} {verb}s with {along}"
    if kind == "coef" and response:
        said = f"the effect of {args[0][0]} on {response} {verb}s from level to level"
        return said + f" of {along}" * bool(along)
    given = as_tuple(options["given"])
    if kind == "mean" and len(given) == 1 and isinstance(args[0][0], str):
        mean = "standardized mean" if "standardize" in options else "mean"
        return f"the {mean} of {args[0][0]} {verb}s with {given[0]}"
    return None


def in_words(
    constraint: Constraint, variables: Sequence[str] = (), response: str | None = None
) -> str:
    """The common hypotheses are said in a sentence, the rest as they were written."""
    op, args = unpacked(constraint)
    if op in WRAPPERS:
        return wrapped_words(op, args, lambda part: in_words(part, variables, response))
    orders: dict[str, list[str]] = {}
    said, rest = [], []
    for part in unpacked(joined(constraint))[1]:
        if order := _stochastic_order(part):
            orders.setdefault(order[1], []).append(order[0])
        elif words := _odds_ratios(part, variables) or _trend(
            part, variables, response
        ):
            said.append(words)
        else:
            rest.append(part)
    said += [
        f"{_and(names)} {'are' if names[1:] else 'is'} {what}"
        for what, names in orders.items()
    ]
    shown = said[:4] + [f"and {len(said) - 4} more"] * (len(said) > 4)
    return "; ".join(shown + [repr(joined(rest))] * bool(rest))
