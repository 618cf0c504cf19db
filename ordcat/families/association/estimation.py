"""Fit the layers of an association model, and put them together."""

from __future__ import annotations

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import TINY
from ordcat.families.association.identification import canonical
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.products import Products, fill_in_effects
from ordcat.families.cells import engine
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.bilinear.model import Maxima, spans_of
from ordcat.solvers.problem import Estimates


def by_engine(parts: list[Products], counts: Array, fitting: Fitting) -> Estimates:
    """The fits to rows of counts; the log-likelihood is left to the caller."""
    parameterization = parts[0].parameterization
    structure = parts[0].structure
    batch = len(counts)
    tables = parameterization.tables(counts)
    x = np.zeros((batch, parameterization.n))
    x[:, structure.phi] = structure.bilinear
    # A cell with a parameter of its own is fitted exactly.
    shares = tables / counts.sum(axis=1)[:, None, None, None]
    log_prob = np.log(np.maximum(shares, TINY))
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
            fitted = fitted + np.log(share + TINY)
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


def best_layers(
    parameterization: AssociationParameterization, counts: Array, x: Array
) -> Array:
    """Join each separate layer's best solution (batch, starts, n) into a start."""
    structure = parameterization.structure
    batch, n_starts, _ = x.shape
    log_prob = parameterization.log_prob(x.reshape(-1, parameterization.n))
    terms = parameterization.tables(counts.repeat(n_starts, 0) * log_prob)
    llf = np.nan_to_num(terms.sum(axis=(2, 3)), nan=-np.inf)
    best = llf.reshape(batch, n_starts, -1).argmax(axis=1)
    joined = x[:, 0].copy()
    blocks = [structure.phi, structure.diagonal]
    blocks += [*structure.scores.values(), *structure.effects]
    for layer in range(structure.layers):
        positions = np.concatenate([b[layer] for b in blocks if b.size], axis=None)
        joined[:, positions] = x[np.arange(batch), best[:, layer]][:, positions]
    return joined
