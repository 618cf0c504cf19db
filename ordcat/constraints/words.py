"""A constraint in the user's own words, for summaries and tests."""

from __future__ import annotations

from ordcat._common import as_tuple, listing
from ordcat.constraints.algebra import (
    WRAPPERS,
    Constraint,
    joined,
    unpacked,
    wrapped_words,
)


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
    return str(
        response
    ), f"stochastically {direction} in {args[1]}" + f" within {listing(within)}" * bool(
        within
    )


def in_words(constraint: Constraint) -> str:
    """A stochastic order is said as such, once; the rest as it was written."""
    op, args = unpacked(constraint)
    if op in WRAPPERS:
        return wrapped_words(op, args, in_words)
    orders: dict[str, list[str]] = {}
    rest = []
    for part in unpacked(joined(constraint))[1]:
        if found := _stochastic_order(part):
            orders.setdefault(found[1], []).append(found[0])
        else:
            rest.append(part)
    said = [
        f"{listing(names)} {'are' if names[1:] else 'is'} {what}"
        for what, names in orders.items()
    ]
    return "; ".join(said + [repr(joined(rest))] * bool(rest))
