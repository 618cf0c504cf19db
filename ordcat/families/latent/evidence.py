"""The posterior in which an order among latent classes is weighed.

Classes have no labels of their own, so the order holds if some numbering meets it.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Array, check_limit
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.latent import gibbs
from ordcat.priors import Prior
from ordcat.solvers import functions
from ordcat.solvers.functions import Cached, Function, Node, Point
from ordcat.solvers.jacobian import Jacobian, Term, assemble

if TYPE_CHECKING:
    from ordcat.families.latent.family import LatentFamily


class _UnderEach(Cached[Array]):
    """The rows under each numbering of the classes, (numberings, batch, rows)."""

    def __init__(self, rows: Function, renumberings: Array) -> None:
        self.rows, self.renumberings = rows, renumberings

    def value(self, at: Point) -> Array:
        moved = (at.x @ self.renumberings).reshape(-1, self.rows.n)
        return self.rows(moved).reshape(-1, len(at.x), self.rows.size)


class _BestNumbering(Node):
    """The rows, under the numbering of the classes that comes nearest to them."""

    def __init__(self, rows: Function, renumberings: Array) -> None:
        self.rows, self.size, self.renumberings = rows, rows.size, renumberings
        self.under_each = _UnderEach(rows, renumberings)

    def _nearest(self, at: Point) -> Array:
        return at.value(self.under_each).min(axis=2).argmax(axis=0)

    def _best(self, at: Point) -> tuple[Point, Array]:
        chosen = self.renumberings[self._nearest(at)]
        return Point((at.x[:, None] @ chosen)[:, 0]), chosen.transpose(0, 2, 1)

    def value(self, at: Point) -> Array:
        return at.value(self.under_each)[self._nearest(at), np.arange(len(at.x))]

    def jacobian(self, at: Point) -> Jacobian:
        moved, back = self._best(at)
        return Jacobian(moved.jacobian(self.rows).stack() @ back)

    def gradient(self, at: Point, weights: Array) -> Array:
        moved, back = self._best(at)
        return (self.rows.gradient(moved, weights)[:, None] @ back)[:, 0]

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        moved, back = self._best(at)
        hessian = assemble(self.rows.curvature(moved, weights), len(at.x), self.rows.n)
        return [functions.dense_term(back.transpose(0, 2, 1) @ hessian @ back)]


def encompassing(
    family: LatentFamily, prior: Prior, with_data: bool
) -> tuple[Target, Function]:
    parameterization, penalty = (
        family.parameterization,
        family.penalty(prior, sampling=True),
    )
    equality = parameterization.rows.equality
    if not len(equality) or equality.any() or family.association:
        raise InferenceError(
            "A Bayes factor for latent classes weighs inequalities alone, without "
            "equalities or association=. Use constraints such as "
            "oc.stochastic_order(items, by='class'), or order_test()."
        )
    if penalty.log_density is not None or not penalty.counts.all():
        raise InferenceError(
            f"{prior!r} is not a proper prior that treats all classes alike. Use "
            "Dirichlet(1)."
        )
    check_limit(family.n_classes, 5, "Classes for a Bayes factor", "Use order_test().")
    # Renumbering is linear in the logits.
    units = parameterization.mixture(np.eye(parameterization.n))
    renumberings = [
        parameterization.x_of(units.permuted(np.tile(order, (parameterization.n, 1))))
        for order in itertools.permutations(range(family.n_classes))
    ]
    target = gibbs.joint_target(family, penalty, with_data)
    free, rows = target.without_order()
    node = _BestNumbering(rows, np.array(renumberings))
    if (Point(target.centre[None]).value(node.under_each) > 0).all(axis=2).sum() > 1:
        raise InferenceError(
            "These inequalities hold under several numberings of the classes. For a "
            "Bayes factor, order all the classes."
        )
    return free, functions.wrap(node, rows.n)
