"""Quantities and constraints in the user's own words, for summaries and plots."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ordcat._common import as_tuple, listing
from ordcat.constraints import coding
from ordcat.constraints.algebra import (
    COMPARISONS,
    OF_PROBABILITIES,
    WRAPPERS,
    Constraint,
    Quantity,
    joined,
    leaves,
    mentions,
    numbers_for,
    unpacked,
    wrapped_words,
)
from ordcat.constraints.bound import Axis
from ordcat.constraints.doubts import confounders, variables_of
from ordcat.constraints.quantities import bind_quantity, with_axis
from ordcat.constraints.rows import BENDS, shapes_the_spline
from ordcat.constraints.space import Space
from ordcat.tables.design import is_b_spline

_MOST_CLAIMS = 4
_SIGNS = {">=": "at least", "<=": "at most", "==": "equal to"}
_CONCORDANCE = {"gamma": "gamma", "tau-b": "tau-b", "somers": "Somers' d"}
_NOUNS = {
    "probabilities": "probability",
    "cumulative": "probability of this level or lower",
    "logits": "log odds",
    "log_odds_ratios": "log odds ratio",
    "superiority": "probability of superiority",
    "kappa": "kappa",
    "rises": "rise",
    "/": "ratio",
    "times": "product",
    "scores": "score",
    "strength": "strength of association (phi)",
}


def _and(names: Sequence[object]) -> str:
    return f"{listing(names[:-1])} and {names[-1]}" if names[1:] else str(names[0])


def noun(quantity: Quantity) -> str:
    """What one element is, for the label of an axis."""
    op, args = unpacked(quantity)
    if op in ("mean", "coef"):
        return f"{'mean' if op == 'mean' else 'effect'} of {_and(as_tuple(args[0][0]))}"
    if op == "concordance":
        return _CONCORDANCE[dict(args[1])["kind"]]
    if op == "exp":
        inner = unpacked(args[0])[0]
        return {"logits": "odds", "log_odds_ratios": "odds ratio"}.get(inner, "ratio")
    if op in ("sel", "above_diagonal", "log", "diff"):
        return {"log": "log ", "diff": "step in "}.get(op, "") + noun(args[0])
    return _NOUNS.get(op, "estimate")


def in_order(labels: Sequence[object]) -> str:
    return listing(labels, 30, " | ")


@dataclass
class Hypothesis:
    """What some constraints say about the fitted response."""

    claim: str = ""
    # The levels along which an order runs, by variable or term.
    orders: dict[str, Sequence[object]] = field(default_factory=dict)
    # What is held fixed or averaged over, the scores and the baselines.
    conditions: list[str] = field(default_factory=list)
    terms: set[str] = field(default_factory=set)  # what its parts restrict, if terms

    def details(self, *, with_orders: bool = True) -> str:
        """A sentence with what the claim leaves out; empty if that is nothing."""
        alike: dict[str, list[str]] = {}
        for name, labels in self.orders.items() if with_orders else ():
            alike.setdefault(in_order(labels), []).append(name)
        runs = [
            f"{_and(names)} {'run' if names[1:] else 'runs'} {labels}"
            for labels, names in alike.items()
        ]
        clauses = listing(dict.fromkeys(runs + self.conditions), 12, "; ")
        return clauses and f"Here {clauses}."


def in_words(constraint: Constraint, space: Space) -> Hypothesis:
    """Each constraint in a sentence where there is one, and else as it was written."""
    found = Hypothesis()

    def claim(tree: Constraint) -> str:
        op, args = unpacked(tree)
        if op in WRAPPERS:
            return wrapped_words(op, args, claim)
        shifted: dict[str, list[str]] = {}
        said = []
        for part in unpacked(joined(tree))[1]:
            if unpacked(part)[0] in WRAPPERS:
                said.append(claim(part))
                continue
            found.orders |= _orders(part, space)
            found.conditions += _conditions(part, space)
            found.terms |= {_restricted_terms(part, space)} - {""}
            limits = "".join(f", {each}" for each in _limits(part, space))
            if order := _stochastic_order(part):
                shifted.setdefault(order[1] + limits, []).append(order[0])
            else:
                said.append(_sentence(part, space) + limits)
        for what, names in shifted.items():
            said.append(f"{_and(names)} {'are' if names[1:] else 'is'} {what}")
        return listing(said, _MOST_CLAIMS, "; ")

    found.claim = claim(constraint)
    return found


def _restricted_terms(part: Constraint, space: Space) -> str:
    curves = [args[0][0] for op, args in map(unpacked, leaves(part)) if op == "rises"]
    return ", ".join([*curves, *(t.name for t in coding.named_terms(part, space))])


def _stochastic_order(part: Constraint) -> tuple[str, str] | None:
    """The response, and what is said of it, if the part is a stochastic order."""
    op, args = unpacked(part)
    if op not in ("increasing", "decreasing") or unpacked(args[0])[0] != "cumulative":
        return None
    (response,), options = unpacked(args[0])[1]
    given = as_tuple(dict(options)["given"])
    if args[1] not in given or isinstance(response, tuple):
        return None
    direction = "increasing" if op == "decreasing" else "decreasing"
    said = f"stochastically {direction} in {args[1]}"
    return str(response), said + _within(given, args[1])


def _within(given: Sequence[object], along: object = None) -> str:
    others = [name for name in given if name != along]
    return f" within {listing(others)}" if others else ""


def _subject(
    quantity: Quantity, space: Space, along: str | None = None
) -> tuple[str, bool] | None:
    """A quantity as a noun, and whether that is plural; None if it has no name."""
    op, args = unpacked(quantity)
    if op == "sel":
        inner = _subject(args[0], space, along)
        chosen = [f"{k} = {listing(as_tuple(v))}" for k, v in args[1] if k != along]
        return inner and (
            inner[0] + f" at {' and '.join(chosen)}" * bool(chosen),
            inner[1],
        )
    if op in OF_PROBABILITIES:
        names, given = variables_of(quantity, space)
        options = dict(args[1])
        usual = "local" if op == "log_odds_ratios" else "adjacent"
        kind = "-".join(as_tuple(options.get("kind") or usual))
        title = {
            "probabilities": "probability",
            "cumulative": "cumulative probability",
            "mean": "mean",
            "logits": f"{kind} log odds",
            "log_odds_ratios": f"{kind} log odds ratios",
        }.get(op, noun(quantity))
        adjusted = "standardized " if options.get("standardize") else ""
        words = f"the {adjusted}{title} of {_and(names)}{_within(given, along)}"
        return words, title.endswith("s")
    if op == "coef":
        terms = space.formula_terms()
        term = terms and terms.design.term(args[0][0])
        on_response = f" on {space.response}" * bool(space.response)
        if not term:
            return None
        # The names of its variables will do, unless the term recodes them.
        is_plain = term.name == ":".join(f"C({v})" for v in term.variables)
        return (
            f"the effect of {args[0][0] if is_plain else term.name}{on_response}",
            False,
        )
    if op not in ("scores", "strength"):
        return None
    in_term = "".join(f" in {v}" for k, v in args[1] if k == "term")
    if op == "strength":
        return f"the strength of the association{in_term}", False
    owners = args[0][0] or space.response
    if owners is None and len(space.levels) == 2:
        owners = _and(list(space.levels))
    return "the scores" + f" of {owners}" * bool(owners) + in_term, True


def _axes(part: Constraint, space: Space) -> list[Axis]:
    """Those along which a shape runs, one for each array of its quantity."""
    op, args = unpacked(part)
    if op in (*COMPARISONS, "text"):
        return []
    if _stochastic_order(part):
        return [space.axis(str(args[1]))]
    bounds = with_axis(bind_quantity(args[0], space), args[1])
    return [bound.axes[bound.axis(args[1])] for bound in bounds]


def _sentence(part: Constraint, space: Space) -> str:
    op, args = unpacked(part)
    if op == "text":
        return repr(part)
    if unpacked(args[0])[0] == "rises":
        way = "rises" if op == ">=" else "falls"
        code = unpacked(args[0])[1][0][0]
        steps = bind_quantity(args[0], space)[0]
        groups = [a.name for a in steps.axes if a.name not in (code, space.response)]
        in_each = f" at each level of {_and(groups)}" if groups else ""
        return f"{space.response} {way} along the curve {code}{in_each}"
    axes = _axes(part, space)
    if (subject := _subject(args[0], space, axes[0].name if axes else None)) is None:
        return repr(part)
    what, plural = subject
    be, ending = ("are", "") if plural else ("is", "s")
    if op in COMPARISONS:
        other = _subject(args[1], space) if isinstance(args[1], Quantity) else None
        if other is None and not isinstance(args[1], float):
            return repr(part)
        return f"{what} {be} {_SIGNS[op]} {other[0] if other else format(args[1], 'g')}"
    name = _and(list(dict.fromkeys(a.name for a in axes)))
    options = dict(args[2])
    kind = unpacked(leaves(part)[0])[0]
    along = f"with {name}"
    if is_b_spline(name) and shapes_the_spline(op, options):
        along = "along its curve"
    elif kind == "coef" and name not in space.levels:
        along = "from one coefficient to the next"
    elif kind in ("coef", "scores"):
        is_plain = args[1] is None and (kind == "scores" or name != space.response)
        along = "from level to level" + ("" if is_plain else f" of {name}")
    elif name == "variable":
        along = "from each to the next"
    peak = "some level" if options.get("peak") is None else options["peak"]
    predicate = {
        "increasing": f"rise{ending} {along}",
        "decreasing": f"fall{ending} {along}",
        "constant": f"{'do' if plural else 'does'} not change {along}",
        "umbrella": f"rise{ending} {along} up to {peak}, and then fall{ending}",
        "tree": f"{be} nowhere lower than at {name} = {options.get('root')}",
    }.get(op, f"{be} {op} in {name}")
    return f"{what} {predicate}"


def _limits(part: Constraint, space: Space) -> list[str]:
    """What keeps a claim from holding as widely as it sounds."""
    crude = [name for leaf in leaves(part) for name in confounders(leaf, space)]
    found = [f"not adjusted for {_and(list(dict.fromkeys(crude)))}"] if crude else []
    if terms := space.formula_terms():
        modifiers = coding.modifiers(coding.named_terms(part, space), terms)
        found += dict.fromkeys(modifier.place for modifier in modifiers)
    return found


def _orders(part: Constraint, space: Space) -> dict[str, Sequence[object]]:
    """The levels, from low to high, of all whose order gives a claim its direction."""
    op = unpacked(part)[0]
    if op in ("==", "constant"):
        return {}
    found: dict[str, Sequence[object]] = {}
    for leaf in leaves(part):
        if unpacked(leaf)[0] in set(OF_PROBABILITIES) - {"probabilities"}:
            found |= {
                v: space.axis(v).labels
                for v in variables_of(leaf, space)[0]
                if v in space.levels
            }
    factors = {
        term.axis_of(factor): factor
        for term in coding.named_terms(part, space)
        for factor in term.factors
    }
    if (factors or mentions(part, "rises")) and space.response:
        found[space.response] = space.axis(space.response).labels
    for axis in _axes(part, space) if op != "tree" else ():
        name = factors.get(axis.name, axis.name)
        plain_numbers = {*space.numbers}.difference(factors)
        if axis.name in {*space.levels, "variable"} - plain_numbers:
            found["the order" if name == "variable" else name] = axis.labels
    return found


def _conditions(part: Constraint, space: Space) -> Iterator[str]:
    op, args = unpacked(part)
    for leaf in leaves(part):
        if (kind := unpacked(leaf)[0]) in OF_PROBABILITIES:
            yield from _conditions_of_probabilities(kind, leaf, space)
    if op in BENDS:
        for axis in _axes(part, space):
            scores = dict(args[2])["scores"]
            spacing = _scored(scores, axis.labels) if scores else "evenly spaced"
            yield f"{axis.name} is {spacing}"
    restricted = coding.named_terms(part, space)
    varied = {variable for term in restricted for variable in term.variables}
    terms = space.formula_terms()
    for modifier in coding.modifiers(restricted, terms) if terms else ():
        varied.update(modifier.wider.variables)
    if (
        restricted
        and space.response
        and (fixed := space.adjusted_for(varied))
        and space.predictors
    ):
        yield f"{_and(fixed)} {'are' if fixed[1:] else 'is'} held fixed"
    for term, name, baseline in coding.baselines(part, space):
        against = {"reference": f"{name} = {baseline.level}", "mean": "their mean"}
        if origin := against.get(baseline.kind):
            yield f"the effects of {term.name} are measured from {origin}"


def _scored(scores: object, labels: Sequence[object]) -> str:
    return f"scored {listing(f'{x:g}' for x in numbers_for(scores, labels))}"


def _conditions_of_probabilities(
    kind: str, leaf: Quantity, space: Space
) -> Iterator[str]:
    names, given = variables_of(leaf, space)
    options = dict(unpacked(leaf)[1][1])
    if kind == "mean" and space.stated_mean(names[0], options["given"]):
        return
    if kind == "superiority":
        control = (
            space.axis(given[0]).labels[0]
            if options["reference"] is None
            else options["reference"]
        )
        yield f"the control is {given[0]} = {control}"
    if kind == "mean":
        labels = space.axis(names[0]).labels
        scores = options["scores"] or tuple(range(1, len(labels) + 1))
        yield f"{_and(names)} {'are' if names[1:] else 'is'} {_scored(scores, labels)}"
    if options.get("standardize") and (others := space.adjusted_for(names + given)):
        yield f"the result is adjusted for {_and(others)}, by averaging over the cases"
    elif space.sums_out and not confounders(leaf, space):
        others = [name for name in space.levels if name not in names + given]
        if others and (given or len(names) > 1 and kind != "probabilities"):
            yield f"the table is summed over {_and(others)}"


def no_effect(quantity: Quantity) -> float:
    """The value that a quantity has where groups do not differ."""
    op, args = unpacked(quantity)
    if op == "sel":
        return no_effect(args[0])
    is_ratio = op == "exp" or (op == "/" and isinstance(args[0], Quantity))
    return 1.0 if is_ratio else 0.5 if op == "superiority" else 0.0
