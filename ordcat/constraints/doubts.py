"""Statements that read as one hypothesis and are another, with their cures."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ordcat._common import as_tuple, listing
from ordcat.constraints import coding
from ordcat.constraints.algebra import (
    COMPARISONS,
    OF_PROBABILITIES,
    Constraint,
    Quantity,
    joined,
    leaves,
    unpacked,
)
from ordcat.constraints.quantities import bind_quantity, named_and_given, with_axis
from ordcat.constraints.rows import BENDS, shapes_the_spline
from ordcat.constraints.space import Space
from ordcat.tables.design import is_b_spline
from ordcat.tables.labels import own_numbers


def constraint_doubts(constraint: Constraint, space: Space) -> list[str]:
    """The message of each warning that some constraints call for."""
    found: list[str] = []
    for part in unpacked(joined(constraint))[1]:
        op, args = unpacked(part)
        # Only a comparison with a number other than 0 depends on the unit of the
        # scores.
        unit_matters = (
            op in COMPARISONS and not isinstance(args[1], Quantity) and args[1] != 0
        )
        found += _of_quantities(leaves(part), space, unit_matters)
        found += _of_spacing(part, space)
        found += _of_coding(part, space)
        found += _of_axis(part, space)
    return list(dict.fromkeys(found))


def quantity_doubts(quantity: Quantity, space: Space) -> list[str]:
    """The same, for a quantity that is estimated."""
    return list(dict.fromkeys(_of_quantities(leaves(quantity), space, True)))


def variables_of(leaf: Quantity, space: Space) -> tuple[list[str], list[str]]:
    """The variables that a quantity of probabilities is of, and those given."""
    names, options = unpacked(leaf)[1]
    names, given = named_and_given(names, dict(options)["given"], space)
    return [str(name) for each in names for name in as_tuple(each)], given


def confounders(leaf: Quantity, space: Space) -> list[str]:
    """The predictors that are summed out of a comparison between levels of others."""
    op, args = unpacked(leaf)
    if op not in OF_PROBABILITIES or op == "kappa" or dict(args[1]).get("standardize"):
        return []
    names, given = variables_of(leaf, space)
    compared = given + names * (op in ("log_odds_ratios", "concordance"))
    if not set(compared) & set(space.predictors):
        return []
    return space.adjusted_for(names + given)


def _steps(labels: Sequence[object]) -> set[float]:
    """The distinct steps between labels that are numbers."""
    numbers = own_numbers(labels)
    return set() if numbers is None else {float(f"{x:.9g}") for x in np.diff(numbers)}


def _of_quantities(
    quantities: Sequence[Quantity], space: Space, unit_matters: bool
) -> Iterator[str]:
    for leaf in quantities:
        op, args = unpacked(leaf)
        options = dict(args[1])
        if "standardize" not in options and (others := confounders(leaf, space)):
            names, given = variables_of(leaf, space)
            yield (
                f"This comparison of {listing(names + given, between=' by ')} is the "
                f"crude one: it is not adjusted for {listing(others)}, though the "
                "model is. Pass standardize=True for the adjusted one, or "
                "standardize=False to keep this one."
            )
        if (
            op == "mean"
            and options["scores"] is None
            and not space.stated_mean(args[0][0], options["given"])
        ):
            name = variables_of(leaf, space)[0][0]
            steps = _steps(labels := space.levels[name].tolist())
            if len(steps) > 1 or (unit_matters and steps - {1}):
                yield (
                    f"The mean of {name} scores its levels 1, 2, ..., though they are "
                    f"the numbers {listing(labels)}. Pass scores='labels' for those "
                    f"numbers, or scores=range(1, {len(labels) + 1}) to keep these."
                )


def _of_spacing(part: Constraint, space: Space) -> Iterator[str]:
    op, args = unpacked(part)
    if op not in BENDS or dict(args[2])["scores"] is not None:
        return
    for bound in with_axis(bind_quantity(args[0], space), args[1]):
        axis = bound.axes[bound.axis(args[1])]
        if len(_steps(axis.labels)) > 1:
            yield (
                f"{op}() spaces the levels of {axis.name} evenly, though they are the "
                f"numbers {listing(axis.labels)}. Pass scores='labels' for those "
                f"numbers, or scores=range({len(axis.labels)}) to keep even steps."
            )


def _of_coding(part: Constraint, space: Space) -> Iterator[str]:
    if (terms := space.formula_terms()) is None:
        return
    for term, wider, place in coding.modifiers(coding.named_terms(part, space), terms):
        cure = f"restrict oc.coef({term.name!r}) + oc.coef({wider.name!r})"
        if not any(map(wider.axis_of, set(wider.factors) - set(term.factors))):
            by = term.variables[0]
            cure = f"use oc.stochastic_order(..., by={by!r}, standardize=True)"
        yield (
            f"{part!r} restricts the effect of {term.name} only {place}, since the "
            f"model also has {wider.name}; beside such an interaction, another "
            "reference or origin gives another hypothesis. For the whole effect, "
            f"{cure}."
        )
    for term, axis, baseline in coding.baselines(part, space):
        if baseline.kind != "reference":
            zero = "sum to 0" if baseline.kind == "mean" else "have no reference level"
            yield (
                f"What {part!r} says turns on the coding of {axis}, in which the "
                f"effects of {term.name} {zero}. To set the levels against a control, "
                f"use .tree({axis!r}, root=...); for neighbours, .diff({axis!r})."
            )
        elif unpacked(part)[0] not in COMPARISONS:
            yield (
                f"{part!r} restricts only how the effects differ from those at the "
                f"reference level, {axis} = {baseline.level}. For the effects "
                "themselves, add the main effect's coef() to the interaction's; to "
                f"keep differences, use .diff({axis!r})."
            )


def _of_axis(part: Constraint, space: Space) -> Iterator[str]:
    """A shape on the coefficients of a number runs along something else than it."""
    op, args = unpacked(part)
    if op == "text" or (terms := space.formula_terms()) is None:
        return
    for term in coding.named_terms(part, space):
        for basis in term.bases:
            is_whole = op not in COMPARISONS and unpacked(args[0])[0] == "coef"
            if is_whole and is_b_spline(basis) and shapes_the_spline(op, dict(args[2])):
                continue
            if op != "==":
                variable = term.variables[term.factors.index(basis)]
                yield (
                    f"{part!r} restricts the coefficients of the basis {basis}, which "
                    "does not give its curve that shape. For a rising curve use "
                    f"oc.stochastic_order(..., by={variable!r}, standardize=True), or "
                    "a bs() spline with coef(...).increasing()."
                )
        if op in COMPARISONS or args[1] is not None or term.axes:
            continue
        if (levels := terms.equations) and levels.name == space.response:
            yield (
                f"{part!r} runs along the levels of {levels.name}, each of which has "
                f"its own slope, and not along {term.name}. For a rising effect write "
                f"oc.coef({term.name!r}) >= 0, or C({term.variables[0]}) in the "
                f"formula; to keep this, pass along={levels.name!r}."
            )
