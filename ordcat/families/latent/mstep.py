"""The M step: closed form where it can be, else the general solver, warm-started."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ordcat._common import Array
from ordcat.families.latent.parameterization import ItemLogits, LatentParameterization
from ordcat.solvers import functions, general
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, selection
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.problem import Problem, WeightedSum


def free_step(
    parameterization: LatentParameterization,
    by_level: Array,
    by_group: Array,
    current: Mixture,
) -> Mixture:
    """Without constraints. With covariates, a Newton step that cannot lose."""
    design, log_theta = (
        parameterization.patterns.design,
        parameterization.items.log_shares(by_level),
    )
    if len(design) == 1:
        log_sizes = np.log(by_group / by_group.sum(axis=1, keepdims=True) + 1e-16)
        return Mixture(log_theta, log_sizes @ np.linalg.pinv(design).T)
    totals = by_group.sum(axis=1, keepdims=True)
    excess = by_group - totals * np.exp(
        parameterization.patterns.log_sizes(current.gamma)
    )
    # Böhning's bound on the curvature of a multinomial logit is half the Gram matrix.
    scaled = design / parameterization.units
    inverse = np.linalg.pinv((scaled.T * totals) @ scaled / 2, hermitian=True)
    return Mixture(
        log_theta, current.gamma + excess @ scaled @ inverse / parameterization.units
    )


@dataclass
class _Block:
    """One small problem, which several sets of items have in common."""

    log_theta: Function
    constraints: Function
    equality: Array
    n_positive: int
    columns: list[Array]  # each set's variables in x
    levels: list[Array]  # and its places among the log probabilities


def _blocks(parameterization: LatentParameterization) -> list[_Block]:
    """Split linear constraints on items into independent problems."""
    items, rows = parameterization.items, parameterization.rows
    matrix, owner = (
        sparse.csr_array(rows.function.slope.matrix),
        np.zeros(parameterization.n, dtype=int),
    )
    for item in range(len(items.names)):
        owner[parameterization.columns(item)] = item
    touches = sparse.csr_array(
        abs(matrix) @ sparse.csr_array(selection(owner, len(items.names)))
    )
    found: dict[bytes, _Block] = {}
    count, component = connected_components(touches.T @ touches)
    for members in (np.flatnonzero(component == k) for k in range(count)):
        if not len(touched := np.flatnonzero(touches[:, members].sum(axis=1))):
            continue
        columns = np.concatenate([parameterization.columns(int(k)) for k in members])
        item_of = np.tile(items.item_of, parameterization.classes)
        levels = np.concatenate([np.flatnonzero(item_of == item) for item in members])
        part, offset, equality = (
            dense(matrix[touched][:, columns]),
            rows.function.offset[touched],
            rows.equality[touched],
        )
        key = b"|".join(
            a.tobytes() for a in (part, offset, equality, items.sizes[members])
        )
        if key not in found:
            sizes = np.repeat(items.sizes[members], parameterization.classes)
            groups, x = (
                np.repeat(np.arange(len(sizes)), sizes),
                functions.variables(len(columns)),
            )
            constraints = functions.affine(part, offset)
            if parameterization.n_positive:
                log_theta, sums = (
                    functions.log(x),
                    x.mapped(selection(groups, len(sizes)).T) - 1.0,
                )
                constraints = functions.concatenate([constraints, sums])
                equality = np.append(equality, np.ones(sums.size, dtype=bool))
            else:
                assert isinstance(parameterization, ItemLogits)
                logits = x.mapped(
                    linalg.block_diag(
                        *(parameterization.blocks[item] for item in members)
                    )
                )
                log_theta = functions.log_softmax(logits, groups)
            found[key] = _Block(
                log_theta,
                constraints,
                equality,
                x.n * bool(parameterization.n_positive),
                [],
                [],
            )
        found[key].columns.append(columns)
        found[key].levels.append(levels)
    return list(found.values())


class ConstrainedStep:
    def __init__(
        self, parameterization: LatentParameterization, batch: int, tol: float
    ) -> None:
        self.parameterization, self.tol, rows = (
            parameterization,
            tol,
            parameterization.rows.function,
        )
        separable = (
            rows.is_affine
            and not abs(rows.slope.matrix[:, parameterization.n_items :]).sum()
        )
        self.blocks = _blocks(parameterization) if separable else None
        sizes = [len(b.columns) * b.constraints.size for b in self.blocks or ()]
        self.multipliers = [
            np.zeros((batch, size))
            for size in sizes or [parameterization.constraints.size]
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
        parameterization, batch = self.parameterization, len(members)
        cases, start = (
            by_group.sum(axis=(1, 2), keepdims=True),
            parameterization.x_of(current),
        )
        # A trace in every cell keeps Newton's method off the boundary.
        shares = by_level / cases + 10 * self.tol
        if self.blocks is None:
            objective = WeightedSum(
                parameterization.complete_data(shares, by_group / cases)
            )
            problem = Problem(
                objective,
                parameterization.constraints,
                parameterization.equality,
                False,
                parameterization.n_positive,
            )
            return parameterization.mixture(self._solve(problem, start, 0, members))
        x = parameterization.x_of(
            free_step(parameterization, by_level, by_group, current)
        )
        for which, block in enumerate(self.blocks):
            columns, levels = np.array(block.columns), np.array(block.levels)
            weights = -shares.reshape(batch, -1)[:, levels].reshape(-1, levels.shape[1])
            objective = WeightedSum([(block.log_theta, weights)])
            problem = Problem(
                objective, block.constraints, block.equality, True, block.n_positive
            )
            block_start = start[:, columns].reshape(len(weights), -1)
            x[:, columns] = self._solve(problem, block_start, which, members).reshape(
                batch, *columns.shape
            )
        return parameterization.mixture(x)
