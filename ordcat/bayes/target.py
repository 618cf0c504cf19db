"""A density truncated to constraints, prepared for sampling."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ordcat._common import MAX_DENSE_PARAMETERS, Array, blocks, cached_property
from ordcat._tolerances import TRACE_SHARE
from ordcat.exceptions import InferenceError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.interior import interior_point
from ordcat.solvers.jacobian import Term, assemble
from ordcat.solvers.matrices import null_space
from ordcat.solvers.problem import ONLY, Problem, WeightedSum
from ordcat.solvers.programmes import implicit_equalities

CACHED = 40_000  # so many probabilities at once stay in the processor's cache
_DEAR = 1000  # probabilities behind one value of the density


@dataclass
class Target:
    energy: WeightedSum  # minus the log density
    constraints: Function
    equality: Array
    start: Array
    n_positive: int  # the leading variables that are probabilities
    to_params: Callable[[Array], Array]  # of a stack of draws
    n_user: int = 0  # the leading constraints that are the user's

    def __post_init__(self) -> None:
        n = len(self.start)
        curved = self.constraints.curved_rows()
        MAX_DENSE_PARAMETERS.check(n, "Parameters to sample", "Use fit_map().")
        if (curved & self.equality).any():
            raise InferenceError(
                "Draws cannot be held to equalities that are neither all linear in the "
                "probabilities nor all linear in the parameters. Use fit_map() with "
                "bootstrap(), or put the equalities into the model's formula."
            )
        self.equality = self.equality.copy()
        linear = self.constraints[~curved], self.equality[~curved]
        self.equality[~curved] = implicit_equalities(*linear)

    def without_order(self) -> tuple[Target, Function]:
        """The density without the user's inequalities, and those as a function."""
        order = ~self.equality & (np.arange(len(self.equality)) < self.n_user)
        rest = replace(
            self, constraints=self.constraints[~order], equality=self.equality[~order]
        )
        return rest, self.constraints[order]

    @cached_property
    def bounds(self) -> Function:
        """All that must stay positive."""
        positive = functions.variables(len(self.start))[: self.n_positive]
        return functions.concatenate([self.constraints[~self.equality], positive])

    @cached_property
    def basis(self) -> Array:
        """The directions that keep the equalities."""
        return null_space(self.constraints[self.equality].slope.matrix)

    @property
    def is_dear(self) -> bool:
        """Whether the density takes so many cases that it may be nearly normal."""
        return (
            max(f.width for f, _ in self.energy.parts) >= _DEAR and not self.n_positive
        )

    def energy_at(self, x: Array) -> Array:
        width = max(f.width for f, _ in self.energy.parts)
        with np.errstate(all="ignore"):
            parts = [x[part] for part in blocks(len(x), max(1, CACHED // width))]
            return np.concatenate(
                [
                    self.energy.value(Point(each), np.zeros(len(each), int))
                    for each in parts
                ]
            )

    @cached_property
    def normal_force(self) -> Callable[[Array], Array]:
        """The energy's gradient for rows of x, to first order about the centre."""
        at = Point(self.centre[None])
        gradient = self.energy.gradient(at, ONLY)
        hessian = assemble(self.energy.curvature(at, ONLY), 1, len(self.start))[0]
        return lambda x: gradient + (x - self.centre) @ hessian

    @cached_property
    def centre(self) -> Array:
        """The mode of the density times the distances to the bounds: well inside."""
        weight = max(1.0, *(float(-w.sum()) for _, w in self.energy.parts))
        scaled = WeightedSum([(f, w / weight) for f, w in self.energy.parts])
        problem = Problem(
            scaled, self.constraints, self.equality, False, self.n_positive
        )
        barriers = max(1e-3, 1 / weight), 1 / weight
        with np.errstate(all="ignore"):
            x = interior_point(problem, ONLY, self.start[None], 200, 1e-8, *barriers).x
        x = self.constraints[self.equality].onto_zero(x)
        if not (self.bounds(x) > TRACE_SHARE).all():
            raise InferenceError(
                "The constraints leave no room to sample: they hold some quantity at "
                "its bound. State that as an equality, or as structural_zeros=."
            )
        return x[0]

    @cached_property
    def root(self) -> Array:
        """A guess at a root of the covariance, from the curvature at the centre."""
        at = Point(self.centre[None])
        terms = self.energy.curvature(at, ONLY)
        if self.bounds.size:
            normals = at.jacobian(self.bounds)
            terms.append(Term(normals, 1 / at.value(self.bounds) ** 2, normals))
        hessian = self.basis.T @ assemble(terms, 1, len(self.start))[0] @ self.basis
        values, vectors = np.linalg.eigh(hessian)
        return self.basis @ vectors / np.sqrt(np.maximum(abs(values), 1e-2))
