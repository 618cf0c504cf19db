"""Choose a solver for an association model, and bring its answer into x."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array, slices
from ordcat.bayes.penalty import Penalty
from ordcat.exceptions import SpecificationError
from ordcat.families.association.identification import canonical
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.starts import best_layers, bilinear_starts
from ordcat.families.specification import Estimator
from ordcat.solvers.problem import Estimates, Solution
from ordcat.solvers.rc import published, search
from ordcat.solvers.rc.sides import Side, pooled, side_for

if TYPE_CHECKING:
    from ordcat.families.association.family import AssociationFamily


def two_sides(
    parameterization: AssociationParameterization,
) -> tuple[Side, Side] | None:
    """The constraints as cones for each side, if the model is a plain R, C or RC."""
    structure, rows = parameterization.structure, parameterization.rows
    complete = parameterization.outcomes.size == structure.sizes[0] * structure.sizes[1]
    if not (structure.plain and complete and structure.kind in ("R", "C", "RC")):
        return None
    if not rows.function.is_affine or rows.function.offset.any():
        return None
    matrix, sides = rows.function.slope.array, []
    for k, size in enumerate(structure.sizes):
        block = (
            matrix[:, structure.scores[k][0, 0]]
            if k in structure.scores
            else np.zeros((len(rows), size))
        )
        mine = block.any(axis=1)
        if np.count_nonzero(matrix[mine]) > np.count_nonzero(block):
            return None
        sides.append((side_for(block[mine], rows.equality[mine]), mine.sum()))
    (first, a), (second, b) = sides
    return (first, second) if first and second and a + b == len(rows) else None


def _shares(parameterization: AssociationParameterization, counts: Array) -> Array:
    shares = counts / counts.sum(axis=1, keepdims=True)
    return np.ascontiguousarray(shares.T).reshape(*parameterization.structure.sizes, -1)


def _from_found(
    family: AssociationFamily, found: search.Found, counts: Array
) -> Estimates:
    parameterization = family.parameterization
    structure, batch = parameterization.structure, len(counts)
    x, scores = np.zeros((batch, parameterization.n)), [found.rows.T, found.cols.T]
    for k in (0, 1):
        if k in structure.scores:
            scores[k] = (
                scores[k]
                - (scores[k] @ structure.weights[k] / structure.weights[k].sum())[
                    :, None
                ]
            )
        else:  # the estimated side takes up the scale of the fixed one
            scale = (
                scores[k] - scores[k].mean(axis=1, keepdims=True)
            ) @ structure.fixed[k]
            scale /= (structure.fixed[k] - structure.fixed[k].mean()) @ structure.fixed[
                k
            ]
            scores[k], scores[1 - k] = (
                structure.fixed[k][None],
                scores[1 - k] * scale[:, None],
            )
    for k, positions in structure.scores.items():
        x[:, positions[0, 0]] = scores[k]
    x[:, structure.phi] = structure.bilinear
    log_prob = np.maximum(found.log_prob.transpose(2, 0, 1), -1e4)
    main = np.maximum(log_prob, -230) - scores[0][:, :, None] * scores[1][:, None]
    # Each effect is read off its fullest cells, which no limit has blurred.
    weights = np.exp(log_prob - log_prob.max(axis=1, keepdims=True))
    cols = main[:, np.argmax(structure.margins[0])]
    rows = np.take_along_axis(
        main - cols[:, None], log_prob.argmax(axis=2)[..., None], 2
    )[..., 0]
    cols = ((main - rows[..., None]) * weights).sum(axis=1) / weights.sum(axis=1)
    shift = (cols @ structure.margins[1])[:, None]
    x[:, structure.effects[0][0]] = (
        rows + shift + np.log(parameterization.outcomes.totals[0])
    )
    x[:, structure.effects[1][0]] = cols - shift
    estimates = family.evaluated(
        canonical(parameterization, x), counts, log_prob.reshape(batch, -1)
    )
    estimates.converged, estimates.residual = found.converged, found.residual
    estimates.n_starts, estimates.n_best = found.n_starts, found.n_best
    return estimates


def _by_sweeps(
    family: AssociationFamily,
    counts: Array,
    padded: Array,
    estimator: Estimator,
    tol: float,
) -> Estimates:
    shares, sides = _shares(family.parameterization, padded), family.sides
    assert sides is not None
    # Tables with empty cells get more starts, whatever else is in their batch.
    sparse = ~padded.all(axis=1)
    parts, order = [], []
    for members in (np.flatnonzero(~sparse), np.flatnonzero(sparse)):
        for part in slices(
            len(members),
            counts.shape[1] * (estimator.n_starts or sum(shares.shape[:2])),
        ):
            tables = shares[:, :, members[part]]
            starts = search.starting_scores(
                tables, sides, estimator.n_starts, estimator.seed
            )
            limits = estimator.maxiter, estimator.tol or tol
            found = search.climb(tables, starts, sides, *limits)
            parts.append(search.try_corners(found, tables, sides, *limits))
            order.append(members[part])
    found = (
        parts[0]
        if len(parts) == 1
        else search.Found.join(parts).take(np.concatenate(order).argsort())
    )
    return _from_found(family, found, counts)


def _spread_evenly(shares: Array, ties: Array) -> Array:
    """Give tied rows their pooled distribution, so their effects come out equal."""
    totals = shares.sum(axis=1) + 1e-100
    columns = [
        pooled(shares[:, j] / totals, totals, ties) for j in range(shares.shape[1])
    ]
    return np.stack(columns, axis=1) * shares.sum(axis=1)[:, None]


def _row_effects(
    family: AssociationFamily, padded: Array, estimator: Estimator, every: bool
) -> Solution:
    """Ordered R or C, by pooling mean scores (Agresti et al. 1987, theorem 3).

    With ``every``, on each partition in turn, with the order left out.
    """
    parameterization = family.parameterization
    (k,), shares = (
        parameterization.structure.estimated,
        _shares(parameterization, padded),
    )
    view = shares.transpose(1, 0, 2) if k else shares
    if every:
        ties = published.equality_patterns(len(view) - 1)
        view, ties = np.repeat(view, ties.shape[1], axis=2), np.tile(ties, len(padded))
        parameterization = family.variant("unconstrained").parameterization
    else:
        assert family.sides is not None
        other = family.sides[k].sign * parameterization.structure.fixed[1 - k]
        ties = published.mean_ties(view, np.tile(other[:, None], len(padded)))
    spread = _spread_evenly(view, ties).transpose((2, 1, 0) if k else (2, 0, 1))
    spread = spread.reshape(len(spread), -1)
    return parameterization.solve(
        spread, None, parameterization.start(spread)[:, None], estimator
    )


def _uncertified(
    family: AssociationFamily, found: Solution, counts: Array, n_starts: int = 1
) -> Estimates:
    estimates = family.from_solution(found, counts, n_starts)
    estimates.x = canonical(family.parameterization, estimates.x)
    estimates.multipliers = np.zeros((len(counts), len(family.parameterization.rows)))
    estimates.residual[:] = np.nan
    return estimates


def maximise(
    family: AssociationFamily,
    counts: Array,
    penalty: Penalty | None,
    estimator: Estimator,
    warm: Estimates | None,
) -> Estimates:
    parameterization, sides = family.parameterization, family.sides
    structure, padded = (
        parameterization.structure,
        counts + (penalty.counts if penalty else 0),
    )
    if sides and not (penalty and penalty.log_density):
        if structure.kind == "RC":
            return _by_sweeps(
                family, counts, padded, estimator, 1e-10 if warm is None else 1e-6
            )
        if sides[structure.estimated[0]].sign:
            return _uncertified(
                family, _row_effects(family, padded, estimator, False), counts
            )
    if structure.bilinear:
        starts = bilinear_starts(parameterization, padded, estimator)
    elif parameterization.convex:
        starts = parameterization.start(padded / padded.sum(axis=1, keepdims=True))[
            :, None
        ]
    else:  # away from zero scores, where their normalisation has no slope
        noise = estimator.rng.normal(
            0, 0.1, (estimator.n_starts or 6, parameterization.n)
        )
        starts = (
            parameterization.start(parameterization.outcomes.smoothed(padded))[:, None]
            + noise
        )
    # In R+C the barrier centres the trend that the two sides share.
    quick = (
        False if structure.kind == "R+C" and parameterization.fixes_direction else None
    )
    found, n_starts = (
        parameterization.solve(counts, penalty, starts, estimator, quick=quick),
        starts.shape[1],
    )
    if structure.bilinear and structure.n_score_sets > 1:
        joined = best_layers(parameterization, padded, found.x.reshape(starts.shape))
        last = parameterization.solve(
            counts, penalty, joined[:, None], estimator, barrier=1e-7
        )
        worst = (
            np.nan_to_num(found.value, nan=np.inf).reshape(-1, n_starts).argmax(axis=1)
        )
        found.put(worst + n_starts * np.arange(len(counts)), last)
    return _uncertified(family, found, counts, n_starts)


def by_named_method(
    family: AssociationFamily, counts: Array, estimator: Estimator
) -> Estimates:
    parameterization, sides, method = (
        family.parameterization,
        family.sides,
        str(estimator.method),
    )
    structure = parameterization.structure
    if not sides or not all(side.free or side.sign for side in sides):
        raise SpecificationError(
            f"method={method!r} is for the plain R, C and RC models, with scores that "
            "are free, increasing or decreasing. Leave method out."
        )
    if structure.kind != "RC" and method in ("exhaustive", "ritov-gilula"):
        if not len(parameterization.rows):
            return maximise(family, counts, None, estimator, None)
        solved = _row_effects(family, counts, estimator, method == "exhaustive")
        patterns = len(solved.x) // len(counts)
        llf = family.evaluated(solved.x, np.repeat(counts, patterns, axis=0)).llf
        in_order = (parameterization.rows.function(solved.x) > -1e-8).all(axis=1)
        solved.value = np.where(
            in_order, -llf / counts.sum(axis=1).repeat(patterns), np.inf
        )
        return _uncertified(family, solved, counts, patterns)

    steps = [-1 if side.sign < 0 else 1 for side in sides]
    shares = _shares(parameterization, counts)[:: steps[0], :: steps[1]]
    ordered, limits = (
        (bool(sides[0].sign), bool(sides[1].sign)),
        (estimator.maxiter, estimator.tol),
    )
    if method == "exhaustive":
        found = published.exhaustive(shares, ordered, *limits)
    elif method == "ritov-gilula":
        found = published.ritov_gilula(shares, ordered, *limits)
    else:
        fixed = [None if k in structure.scores else structure.fixed[k] for k in (0, 1)]
        with np.errstate(all="ignore"):
            found = published.unidimensional(method, shares, ordered, fixed, *limits)
    found.rows, found.cols = found.rows[:: steps[0]], found.cols[:: steps[1]]
    found.log_prob = found.log_prob[:: steps[0], :: steps[1]]
    return _from_found(family, found, counts)
