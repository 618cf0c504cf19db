"""What a constraint on coefficients says about the response, whatever their coding."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ordcat._tolerances import NEGLIGIBLE
from ordcat.constraints.algebra import Constraint, leaves, unpacked
from ordcat.constraints.bound import BoundQuantity
from ordcat.constraints.rows import bind_constraints
from ordcat.constraints.space import Space, Terms
from ordcat.constraints.text import parse_text
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.tables.design import Baseline, Effects


class Modifier(NamedTuple):
    """A wider term, beside which a term's effect holds at one place only."""

    term: Effects
    wider: Effects
    place: str  # as in "where sex = f"


def named_terms(part: Constraint, space: Space) -> list[Effects]:
    """The terms of the formula that a constraint restricts, whole or by a parameter."""
    if (terms := space.formula_terms()) is None:
        return []
    op, args = unpacked(part)
    names = [a[0][0] for kind, a in map(unpacked, leaves(part)) if kind == "coef"]
    if op == "text":
        weights = sum(
            abs(row.weights) for row in parse_text(args[0], space.param_names)
        )
        names = [space.param_names[k] for k in np.flatnonzero(weights)]
    found = (_term_of(name, terms, space.param_names) for name in names)
    return list({term.name: term for term in found if term}.values())


def _term_of(name: str, terms: Terms, params: Sequence[str]) -> Effects | None:
    if (term := terms.design.term(name)) or name not in params:
        return term
    place = params.index(name)
    owners = (t for t in terms.design.effects if place in terms.positions[:, t.columns])
    return next(owners, None)


def modifiers(restricted: Sequence[Effects], terms: Terms) -> list[Modifier]:
    """The terms that change the restricted effects, and are not restricted too."""
    names = {term.name for term in restricted}
    found = (
        _modifier(term, wider)
        for term in restricted
        for wider in terms.design.effects
        if wider.name not in names and wider.columns.any()
    )
    return [each for each in found if each]


def _modifier(term: Effects, wider: Effects) -> Modifier | None:
    if set(term.factors) < set(wider.factors):
        extra = [factor for factor in wider.factors if factor not in term.factors]
        places = [_place(wider, factor) for factor in extra]
        return Modifier(term, wider, " and ".join(places))
    # A slope beside a curve in the same number, as x is beside I(x ** 2).
    is_slope = not (term.axes or wider.axes or "**" in term.name)
    if is_slope and term.variables == wider.variables:
        return Modifier(term, wider, f"apart from {wider.name}")
    return None


def _place(wider: Effects, factor: str) -> str:
    axis = wider.axis_of(factor)
    baseline = Baseline("none") if axis is None else wider.baseline(axis)
    if baseline.kind == "reference":
        return f"where {axis} = {baseline.level}"
    if baseline.kind == "mean":
        return f"on average over the levels of {axis}"
    return f"where {factor} = 0"


@dataclass
class _Shifted(Space):
    """A model whose one parameter moves a term's effects alike along one axis."""

    source: Space
    term: Effects
    along: str

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        raise ConstraintError("It is not about coefficients alone.")

    def coef(self, term: str) -> BoundQuantity:
        bound = self.source.coef(term)
        terms = self.source.formula_terms()
        shift = np.zeros(bound.shape)
        if terms and terms.design.term(term) is self.term:
            shape = list(bound.shape)
            shape[bound.axis(self.along)] = 1
            shift += np.random.default_rng(0).uniform(1, 2, shape)
        return replace(bound, function=functions.affine(shift.reshape(-1, 1)))


def turns_on_baseline(part: Constraint, term: Effects, axis: str, space: Space) -> bool:
    """Whether some inequality changes when the effects along an axis all move alike.

    Another coding moves them so. Contrasts, such as the steps of an order, stay.
    """
    if unpacked(part)[0] == "text":
        return False
    fields = space.model, space.levels, space.param_names, space.params
    try:
        rows = bind_constraints(part, _Shifted(*fields, space, term, axis), 1)
    except ConstraintError:
        return False
    before, after = rows.function(np.array([[0.0], [1.0]]))
    return bool((abs(after - before) > NEGLIGIBLE)[~rows.equality].any())


def baselines(part: Constraint, space: Space) -> list[tuple[Effects, str, Baseline]]:
    """Each term and axis whose baseline bears on what a constraint says."""
    restricted = named_terms(part, space)
    terms = space.formula_terms()
    free = {frozenset(t.factors) for t in (terms.design.effects if terms else ())}
    free -= {frozenset(term.factors) for term in restricted}
    found = []
    for term in restricted:
        for factor in term.factors:
            axis = term.axis_of(factor)
            rest = frozenset(term.factors) - {factor}
            # Only a term without this factor, or an intercept, can take up the move.
            if axis is None or factor in term.bases or (rest and rest not in free):
                continue
            if turns_on_baseline(part, term, axis, space):
                found.append((term, axis, term.baseline(axis)))
    return found
