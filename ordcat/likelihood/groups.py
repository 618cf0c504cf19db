"""Which variable is the response of a fit, and which one holds its groups."""

from __future__ import annotations

from ordcat.constraints.algebra import OF_PROBABILITIES, leaves, unpacked
from ordcat.constraints.coding import named_terms
from ordcat.constraints.doubts import variables_of
from ordcat.exceptions import SpecificationError
from ordcat.likelihood.fit import Fit


def compared_variables(fit: Fit) -> list[str]:
    """The likeliest groups first: those of the constraints, and then the fixed ones."""
    space = fit.parameterization.space
    constraint = fit.family.constraint
    given = [
        name
        for leaf in leaves(constraint)
        if unpacked(leaf)[0] in OF_PROBABILITIES
        for name in variables_of(leaf, space)[1]
    ]
    terms = [name for term in named_terms(constraint, space) for name in term.variables]
    factors = [name for name in fit.data.fixed if name not in fit.data.numeric]
    names = dict.fromkeys([*given, *terms, *factors, *fit.data.fixed, *space.levels])
    return [
        name
        for name in names
        if name in space.levels and name not in (space.response, *space.groupings)
    ]


def response_and_groups(
    fit: Fit, response: str | None, by: str | None
) -> tuple[str, str]:
    space = fit.parameterization.space
    names = [name for name in compared_variables(fit) if name != response]
    if fit.family.is_mixture and response is None:
        response, names = "class", list(fit.data.fixed)
    if by is None and names:
        by = names[0]
    others = [
        name for name in space.levels if name != by and name not in fit.data.fixed
    ]
    response = response or space.response or (others[-1] if others else None)
    if response is None or by is None:
        raise SpecificationError(
            "This needs a response and groups, and the model lacks one of them."
        )
    return str(response), str(by)
