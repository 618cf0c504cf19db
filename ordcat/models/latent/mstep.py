"""The M step: closed form where it can be, else the general solver, warm-started."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ordcat._common import Array
from ordcat.solvers import functions, general
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, selection
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.problem import Problem, WeightedSum


def free_step(
    chart: Any, by_level: Array, by_group: Array, current: Mixture
) -> Mixture:
    """Without constraints. With covariates, a Newton step that cannot lose."""
    design, log_theta = chart.patterns.design, chart.items.log_shares(by_level)
    if len(design) == 1:
        log_sizes = np.log(by_group / by_group.sum(axis=1, keepdims=True) + 1e-16)
        return Mixture(log_theta, log_sizes @ np.linalg.pinv(design).T)
    totals = by_group.sum(axis=1, keepdims=True)
    excess = by_group - totals * np.exp(chart.patterns.log_sizes(current.gamma))
    # Böhning's bound on the curvature of a multinomial logit is half the Gram matrix.
    scaled = design / chart.units
    inverse = np.linalg.pinv((scaled.T * totals) @ scaled / 2, hermitian=True)
    return Mixture(log_theta, current.gamma + excess @ scaled @ inverse / chart.units)


@dataclass
class _Block:
    """One small problem, which several sets of items have in common."""

    log_theta: Function
    constraints: Function
    equality: Array
    n_positive: int
    columns: list[Array]  # each set's variables in x
    levels: list[Array]  # and its places among the log probabilities


def _blocks(chart: Any) -> list[_Block]:
    """Split linear constraints on items into independent problems."""
    items, rows = chart.items, chart.rows
    matrix, owner = (
        sparse.csr_array(rows.function.slope.matrix),
        np.zeros(chart.n, dtype=int),
    )
    for item in range(len(items.names)):
        owner[chart.columns(item)] = item
    touches = sparse.csr_array(
        abs(matrix) @ sparse.csr_array(selection(owner, len(items.names)))
    )
    found: dict[bytes, _Block] = {}
    count, component = connected_components(touches.T @ touches)
    for members in (np.flatnonzero(component == k) for k in range(count)):
        if not len(own := np.flatnonzero(touches[:, members].sum(axis=1))):
            continue
        columns = np.concatenate([chart.columns(item) for item in members])
        item_of = np.tile(items.item_of, chart.classes)
        levels = np.concatenate([np.flatnonzero(item_of == item) for item in members])
        part, offset, equality = (
            dense(matrix[own][:, columns]),
            rows.function.offset[own],
            rows.equality[own],
        )
        key = b"|".join(
            a.tobytes() for a in (part, offset, equality, items.sizes[members])
        )
        if key not in found:
            sizes = np.repeat(items.sizes[members], chart.classes)
            groups, x = (
                np.repeat(np.arange(len(sizes)), sizes),
                functions.variables(len(columns)),
            )
            constraints = functions.affine(part, offset)
            if chart.n_positive:
                log_theta, sums = (
                    functions.log(x),
                    x.mapped(selection(groups, len(sizes)).T) - 1.0,
                )
                constraints = functions.concatenate([constraints, sums])
                equality = np.append(equality, np.ones(sums.size, dtype=bool))
            else:
                logits = x.mapped(
                    linalg.block_diag(*(chart.blocks[item] for item in members))
                )
                log_theta = functions.log_softmax(logits, groups)
            found[key] = _Block(
                log_theta, constraints, equality, x.n * bool(chart.n_positive), [], []
            )
        found[key].columns.append(columns)
        found[key].levels.append(levels)
    return list(found.values())


class ConstrainedStep:
    def __init__(self, chart: Any, batch: int, tol: float) -> None:
        self.chart, self.tol, rows = chart, tol, chart.rows.function
        separable = (
            rows.is_affine and not abs(rows.slope.matrix[:, chart.n_items :]).sum()
        )
        self.blocks = _blocks(chart) if separable else None
        sizes = [len(b.columns) * b.constraints.size for b in self.blocks or ()]
        self.multipliers = [
            np.zeros((batch, size)) for size in sizes or [chart.constraints.size]
        ]

    def _solve(
        self, problem: Problem, start: Array, which: int, members: Array
    ) -> Array:
        warm = self.multipliers[which][members].reshape(len(start), -1)
        found = general.solve(
            problem, start, multipliers=warm, quick=True, tol=self.tol, maxiter=60
        )
        self.multipliers[which][members] = np.nan_to_num(found.multipliers).reshape(
            len(members), -1
        )
        return found.x

    def __call__(
        self, by_level: Array, by_group: Array, current: Mixture, members: Array
    ) -> Mixture:
        chart, batch = self.chart, len(members)
        cases, start = by_group.sum(axis=(1, 2), keepdims=True), chart.x_of(current)
        # A trace in every cell keeps Newton's method off the boundary.
        shares = by_level / cases + 10 * self.tol
        if self.blocks is None:
            objective = WeightedSum(chart.complete_data(shares, by_group / cases))
            problem = Problem(
                objective, chart.constraints, chart.equality, False, chart.n_positive
            )
            return chart.mixture(self._solve(problem, start, 0, members))
        x = chart.x_of(free_step(chart, by_level, by_group, current))
        for which, block in enumerate(self.blocks):
            columns, levels = np.array(block.columns), np.array(block.levels)
            weights = -shares.reshape(batch, -1)[:, levels].reshape(-1, levels.shape[1])
            objective = WeightedSum([(block.log_theta, weights)])
            problem = Problem(
                objective, block.constraints, block.equality, True, block.n_positive
            )
            own = start[:, columns].reshape(len(weights), -1)
            x[:, columns] = self._solve(problem, own, which, members).reshape(
                batch, *columns.shape
            )
        return chart.mixture(x)
