"""The M step: closed form where it can be, else the general solver, warm-started."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from ordcat._common import Array
from ordcat._tolerances import TINY
from ordcat.families.latent.parameterization import ItemLogits, LatentParameterization
from ordcat.solvers import functions, general
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense, selection
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.problem import Problem, WeightedSum
from ordcat.tables.table import grid

_MOST_PATHS = 1000  # of one item


class FreeStep:
    """Without constraints; the state is the log probabilities and the logits."""

    def __init__(self, parameterization: LatentParameterization) -> None:
        self.parameterization = parameterization
        self.items = parameterization.items
        self.classes = parameterization.classes
        self.split = self.classes * self.items.width

    def _gamma(self, state: Array) -> Array:
        return state[:, self.split :].reshape(len(state), self.classes, -1)

    def next_gamma(self, state: Array, by_group: Array) -> Array:
        """The classes' logits. With covariates, a Newton step that cannot lose."""
        patterns = self.parameterization.patterns
        gamma = self._gamma(state)
        design = patterns.design
        totals = by_group.sum(axis=1, keepdims=True)
        if len(design) == 1:
            return np.log(by_group / totals + 1e-16) * (design / (design**2).sum())
        excess = by_group - totals * np.exp(patterns.log_sizes(gamma))
        # Böhning's bound on a multinomial logit's curvature is half the Gram matrix.
        scaled = design @ (whitening := self.parameterization.to_logits_of_class)
        inverse = np.linalg.pinv((scaled.T * totals) @ scaled / 2, hermitian=True)
        return gamma + excess @ scaled @ inverse @ whitening.T

    def _joined(self, logs: Array, gamma: Array) -> Array:
        # Rough states stay in single precision, which is quicker.
        parts = [each.reshape(len(logs), -1) for each in (logs, gamma)]
        return np.hstack(parts, dtype=logs.dtype)

    def state(self, mixture: Mixture) -> Array:
        return self._joined(mixture.log_theta, mixture.gamma)

    def mixture(self, state: Array) -> Mixture:
        theta = np.exp(state[:, : self.split]).reshape(len(state), -1, self.items.width)
        return Mixture(self.items.log_shares(theta), self._gamma(state))

    def weights(self, state: Array) -> Array:
        return np.exp((state * (np.arange(state.shape[1]) < self.split)).astype("f"))

    def update(
        self, state: Array, by_level: Array, by_group: Array, members: Array
    ) -> Array:
        return self._joined(
            self.items.log_shares(by_level), self.next_gamma(state, by_group)
        )


class _Paths(NamedTuple):
    """Items that have the same paths."""

    span: slice  # in the state
    levels: Array  # item by item, their places among the probabilities
    visits: Array  # (paths, classes * levels)


class ChainStep(FreeStep):
    """Under stochastic orders; the state is the log weights of monotone paths.

    A path gives an item's level in each class. An item is stochastically ordered just
    if it is a mixture of monotone paths, so EM for their weights keeps the order.
    """

    def __init__(
        self, parameterization: LatentParameterization, paths: list[Array], dtype: str
    ) -> None:
        super().__init__(parameterization)
        alike: dict[bytes, list[int]] = {}
        for item, each in enumerate(paths):
            alike.setdefault(each.tobytes(), []).append(item)
        classes = np.arange(parameterization.classes)
        self.blocks = []
        self.split = 0
        for items in alike.values():
            levels = np.arange(self.items.sizes[items[0]])
            first = self.split
            visits = paths[items[0]][:, :, None] == levels
            places = (self.items.width * classes[:, None] + levels).ravel()
            self.split += len(items) * len(visits)
            places = (self.items.starts[items, None] + places).ravel()
            visits = visits.reshape(len(visits), -1).astype(dtype)
            self.blocks.append(_Paths(slice(first, self.split), places, visits))
        self.dtype = dtype

    def _weights(self, state: Array, block: _Paths) -> Array:
        """(batch * items, paths)."""
        weights = np.exp(state[:, block.span], dtype=self.dtype)
        return weights.reshape(-1, len(block.visits))

    def _fitted(self, state: Array, by_level: Array, steps: int) -> Array:
        """EM steps, each of which also makes an item's weights add up to one."""
        totals = self.items.totals(by_level.sum(axis=1) + TINY)[:, None]
        shares = (by_level / totals + 1e-17).reshape(len(state), -1).astype(self.dtype)
        logs = []
        for block in self.blocks:
            weights = self._weights(state, block)
            visits = block.visits
            wanted = shares.take(block.levels, axis=1).reshape(len(weights), -1)
            for _ in range(steps):
                weights *= (wanted / (weights @ visits)) @ visits.T
                weights += 1e-17
            logs.append(np.log(weights, out=weights).reshape(len(state), -1))
        return logs[0] if len(logs) == 1 else np.hstack(logs)

    def state(self, mixture: Mixture) -> Array:
        even = np.zeros((len(mixture.gamma), self.split))
        weights = self._fitted(even, np.exp(mixture.log_theta), 6)
        return self._joined(weights, mixture.gamma)

    def mixture(self, state: Array) -> Mixture:
        theta = np.empty((len(state), self.classes * self.items.width))
        for block in self.blocks:
            chances = self._weights(state, block) @ block.visits
            theta[:, block.levels] = chances.reshape(len(state), -1)
        by_class = theta.reshape(len(state), -1, self.items.width)
        return Mixture(self.items.log_shares(by_class), self._gamma(state))

    def update(
        self, state: Array, by_level: Array, by_group: Array, members: Array
    ) -> Array:
        weights = self._fitted(state, by_level, self.classes)
        return self._joined(weights, self.next_gamma(state, by_group))


def monotone_paths(parameterization: LatentParameterization) -> list[Array] | None:
    """Each item's paths (paths, classes), if all constraints are stochastic orders."""
    rows = parameterization.rows
    classes = parameterization.classes
    homogeneous = rows.function.is_affine and not rows.function.offset.any()
    if not (parameterization.n_positive and homogeneous):
        return None
    matrix = rows.function.slope.array
    paths = []
    used = 0
    taken = 0
    for item, size in enumerate(parameterization.items.sizes):
        block = matrix[:, parameterization.columns(item)]
        mine = block.any(axis=1)
        used = used + int(np.count_nonzero(block))
        taken = taken + int(mine.sum())
        rising = -np.kron(np.diff(np.eye(classes), axis=0), np.tri(size - 1, size))
        found = set(map(tuple, block[mine]))
        kinds = set(rows.equality[mine])
        sign = next((s for s in (1, -1) if found == set(map(tuple, s * rising))), 0)
        count = math.comb(size + classes - 1, classes) if sign else int(size) ** classes
        if (found and not sign) or len(kinds) > 1 or count > _MOST_PATHS:
            return None
        if kinds == {True}:
            paths.append(np.repeat(np.arange(size)[:, None], classes, axis=1))
        elif sign:
            chains = itertools.combinations_with_replacement(range(size), classes)
            paths.append(np.array(list(chains))[:, ::sign])
        else:
            paths.append(grid([size] * classes))
    return paths if (taken, used) == (len(matrix), np.count_nonzero(matrix)) else None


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
    items = parameterization.items
    rows = parameterization.rows
    matrix = sparse.csr_array(rows.function.slope.matrix)
    owner = np.zeros(parameterization.n, dtype=int)
    for item in range(len(items.names)):
        owner[parameterization.columns(item)] = item
    owners = sparse.csr_array(selection(owner, len(items.names)))
    touches = sparse.csr_array(abs(matrix) @ owners)
    found: dict[tuple[bytes, ...], _Block] = {}
    count, component = connected_components(touches.T @ touches)
    for members in (np.flatnonzero(component == k) for k in range(count)):
        if not len(touched := np.flatnonzero(touches[:, members].sum(axis=1))):
            continue
        columns = np.concatenate([parameterization.columns(int(k)) for k in members])
        item_of = np.tile(items.item_of, parameterization.classes)
        levels = np.concatenate([np.flatnonzero(item_of == item) for item in members])
        part = dense(matrix[touched][:, columns])
        offset = rows.function.offset[touched]
        equality = rows.equality[touched]
        key = tuple(a.tobytes() for a in (part, offset, equality, items.sizes[members]))
        if key not in found:
            sizes = np.repeat(items.sizes[members], parameterization.classes)
            groups = np.repeat(np.arange(len(sizes)), sizes)
            x = functions.variables(len(columns))
            constraints = functions.affine(part, offset)
            if parameterization.n_positive:
                log_theta = functions.log(x)
                sums = x.mapped(selection(groups, len(sizes)).T) - 1.0
                constraints = functions.concatenate([constraints, sums])
                equality = np.append(equality, np.ones(sums.size, dtype=bool))
            else:
                assert isinstance(parameterization, ItemLogits)
                codings = (parameterization.blocks[item] for item in members)
                log_theta = functions.log_softmax(
                    x.mapped(linalg.block_diag(*codings)), groups
                )
            n_positive = x.n * bool(parameterization.n_positive)
            found[key] = _Block(log_theta, constraints, equality, n_positive, [], [])
        found[key].columns.append(columns)
        found[key].levels.append(levels)
    return list(found.values())


class ConstrainedStep(FreeStep):
    """Under any constraints, by the general solver."""

    def __init__(
        self, parameterization: LatentParameterization, batch: int, tol: float
    ) -> None:
        super().__init__(parameterization)
        self.tol = tol
        rows = parameterization.rows.function
        on_classes = abs(rows.slope.matrix[:, parameterization.n_items :]).sum()
        separable = rows.is_affine and not on_classes
        self.blocks = _blocks(parameterization) if separable else None
        sizes = [len(b.columns) * b.constraints.size for b in self.blocks or ()]
        sizes = sizes or [parameterization.constraints.size]
        self.multipliers = [np.zeros((batch, size)) for size in sizes]

    def _solve(
        self, problem: Problem, start: Array, which: int, members: Array
    ) -> Array:
        warm = self.multipliers[which][members].reshape(len(start), -1)
        found = general.solve(
            problem, start, multipliers=warm, quick=True, tol=self.tol, maxiter=60
        )
        multipliers = np.nan_to_num(found.multipliers).reshape(len(members), -1)
        self.multipliers[which][members] = multipliers
        return found.x

    def update(
        self, state: Array, by_level: Array, by_group: Array, members: Array
    ) -> Array:
        current = self.mixture(state)
        parameterization = self.parameterization
        batch = len(members)
        cases = by_group.sum(axis=(1, 2), keepdims=True)
        start = parameterization.x_of(current)
        # A trace in every cell keeps Newton's method off the boundary.
        shares = by_level / cases + 10 * self.tol
        if self.blocks is None:
            parts = parameterization.complete_data(shares, by_group / cases)
            x = self._solve(
                parameterization.constrained(parts, False), start, 0, members
            )
            return self.state(parameterization.mixture(x))
        free = super().update(state, by_level, by_group, members)
        x = parameterization.x_of(self.mixture(free))
        for which, block in enumerate(self.blocks):
            columns = np.array(block.columns)
            levels = np.array(block.levels)
            weights = -shares.reshape(batch, -1)[:, levels].reshape(-1, levels.shape[1])
            objective = WeightedSum([(block.log_theta, weights)])
            problem = Problem(
                objective, block.constraints, block.equality, True, block.n_positive
            )
            first = start[:, columns].reshape(len(weights), -1)
            found = self._solve(problem, first, which, members)
            x[:, columns] = found.reshape(batch, *columns.shape)
        return self.state(parameterization.mixture(x))
