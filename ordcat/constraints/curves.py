"""The constraints that make a ``mono()`` term monotone, in every group."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from ordcat.constraints.algebra import Constraint, Quantity, joined, leaves, unpacked
from ordcat.constraints.bound import BoundQuantity, subscripted
from ordcat.constraints.space import Space
from ordcat.exceptions import ConstraintError


def monotone_curve(code: str, direction: str) -> Constraint:
    steps = Quantity("rises", ((code,), ()))
    return steps >= 0 if direction == "increasing" else steps <= 0


def tested_part(only: Constraint | str, whole: Constraint) -> Constraint:
    """What ``only=`` means; a curve goes by its term, as in ``"mono(age)"``."""
    for part in unpacked(joined(whole))[1] if isinstance(only, str) else ():
        for op, args in map(unpacked, leaves(part)):
            if op == "rises" and _bare(args[0][0]) == _bare(only):
                return part
    return joined(only)


def _bare(code: object) -> str:
    """Without spaces and options."""
    return re.sub(r"\s|,[^()]*(?=\)$)", "", str(code))


def rises(code: str, space: Space) -> BoundQuantity:
    """The spline's coefficients, at each level of the factors that modify it."""
    terms = space.formula_terms()
    own = (
        [term for term in terms.design.effects if code in term.factors] if terms else []
    )
    for term in own:
        for factor in set(term.factors) - {code}:
            if term.axis_of(factor) is None or factor in term.bases:
                variable = term.variables[term.factors.index(factor)]
                raise ConstraintError(
                    f"{code} can differ between groups, but not with the number "
                    f"{factor}. Cut {variable} into groups with pd.cut, or if it holds "
                    "their codes, put it in C()."
                )
    parts = [space.coef(term.name) for term in own] or [space.coef(code)]
    axes = list({axis.name: axis for part in parts for axis in part.axes}.values())
    cells = np.indices([len(axis.labels) for axis in axes])
    names = [axis.name for axis in axes]
    spread = [
        part.function[
            np.broadcast_to(
                part.positions[tuple(cells[names.index(a.name)] for a in part.axes)],
                cells.shape[1:],
            ).ravel()
        ]
        for part in parts
    ]
    bound = BoundQuantity.labelled(
        sum(spread[1:], spread[0]), axes, subscripted(code, axes)
    )
    bound = replace(bound, ordered=frozenset(filter(None, [space.response])))
    return space.between_neighbours(bound)
