"""Fit an association model by the bilinear engine, or else by the general solver."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array
from ordcat.families.association.identification import canonical
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.products import Products, fill_in_effects
from ordcat.families.association.starts import best_layers, bilinear_starts
from ordcat.families.cells import engine
from ordcat.families.specification import Fitting
from ordcat.solvers.bilinear.model import Maxima, spans_of
from ordcat.solvers.problem import Estimates

if TYPE_CHECKING:
    from ordcat.families.association.family import AssociationFamily


def by_engine(parts: list[Products], counts: Array, fitting: Fitting) -> Estimates:
    """The fits to rows of counts; the log-likelihood is left to the caller."""
    parameterization = parts[0].parameterization
    structure = parts[0].structure
    batch, tables = len(counts), parameterization.tables(counts)
    x = np.zeros((batch, parameterization.n))
    x[:, structure.phi] = structure.bilinear
    # A cell with a parameter of its own is fitted exactly.
    shares = tables / counts.sum(axis=1)[:, None, None, None]
    log_prob = np.log(np.maximum(shares, 1e-100))
    # Separate layers under the same constraints are just more members of one batch.
    alike: dict[object, list[Products]] = {}
    for part in parts:
        key = part.used.tobytes(), *(cone for cone, _ in part.model.vectors)
        alike.setdefault(key, []).append(part)
    results: list[Maxima] = []
    for group in alike.values():
        used = group[0].used
        stack = np.concatenate([tables[:, part.layers] for part in group]) * used
        cases = stack.sum(axis=(1, 2, 3), keepdims=True)
        flat = np.where(cases, stack, used).reshape(len(stack), -1)
        found = engine.maxima(group[0].model, flat, fitting)
        for part, members in zip(group, spans_of([batch] * len(group)), strict=True):
            results.append(result := found.take(members) if group[1:] else found)
            if part.positions:
                x[:, np.concatenate(part.positions)] = result.values
            share = (shares[:, part.layers] * used).sum(axis=(1, 2, 3), keepdims=True)
            fitted = result.log_prob.reshape(batch, *used.shape)
            fitted = fitted + np.log(share + 1e-100)
            np.copyto(log_prob[:, part.layers], fitted, where=used)
    return engine.with_record(at_scores(parameterization, x, log_prob), *results)


def at_scores(
    parameterization: AssociationParameterization, x: Array, log_prob: Array
) -> Estimates:
    """Complete x, which has phi and the scores, to give (batch, layers, rows, cols)."""
    x = canonical(parameterization, x)
    fill_in_effects(parameterization, x, log_prob)
    cells = np.maximum(parameterization.cells_of(log_prob), -1e4)
    return Estimates.at(x, cells, np.zeros(len(x)), len(parameterization.rows))


def _by_general_solver(
    family: AssociationFamily, counts: Array, fitting: Fitting
) -> Estimates:
    """For priors with a density, and for constraints that tie the vectors together."""
    parameterization = family.parameterization
    structure, padded = family.structure, counts + fitting.penalty.counts
    if structure.bilinear:
        starts = bilinear_starts(parameterization, padded, fitting)
    else:
        starts = parameterization.start(family.outcomes.smoothed(padded))[:, None]
        if not parameterization.convex:  # at zero, the scores' norm has no slope
            shape = fitting.n_starts or 6, parameterization.n
            starts = starts + fitting.rng.normal(0, 0.1, shape)
    # In R+C the barrier centres the trend that the two sides share.
    barrier_only = structure.kind == "R+C" and parameterization.fixes_direction
    quick = False if barrier_only else None
    found = parameterization.solve(counts, starts, fitting, quick=quick)
    n_starts = starts.shape[1]
    if structure.bilinear and structure.n_score_sets > 1:
        joined = best_layers(parameterization, padded, found.x.reshape(starts.shape))
        last = parameterization.solve(counts, joined[:, None], fitting, barrier=1e-7)
        worst = np.nan_to_num(found.value, nan=np.inf).reshape(-1, n_starts).argmax(1)
        found.put(worst + n_starts * np.arange(len(counts)), last)
    estimates = family.from_solution(found, counts, n_starts)
    estimates.x = canonical(parameterization, estimates.x)
    estimates.multipliers[:], estimates.residual[:] = 0, np.nan
    return estimates


def maximise(family: AssociationFamily, counts: Array, fitting: Fitting) -> Estimates:
    if family.products is None or fitting.penalty.log_density:
        return _by_general_solver(family, counts, fitting)
    padded = counts + fitting.penalty.counts
    estimates = by_engine(family.products, padded, fitting)
    estimates.llf = family.outcomes.llf(counts, estimates.log_prob)
    return estimates
