"""The posterior in which an order among latent classes is weighed.

Classes have no labels of their own, so the order holds if some numbering meets it.
"""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import Limit
from ordcat.bayes.mass import Order
from ordcat.bayes.target import Target
from ordcat.exceptions import InferenceError
from ordcat.families.latent import gibbs
from ordcat.priors import Prior

if TYPE_CHECKING:
    from ordcat.families.latent.family import LatentFamily


def encompassing(
    family: LatentFamily, prior: Prior, with_data: bool
) -> tuple[Target, Order]:
    penalty = family.penalty(prior, sampling=True)
    parameterization = gibbs.for_sampling(family, penalty)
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
    Limit(5).check(family.n_classes, "Classes for a Bayes factor", "Use order_test().")
    # Renumbering is linear in the logits, and in the probabilities.
    units = parameterization.mixture(np.eye(parameterization.n))
    renumberings = [
        parameterization.x_of(units.permuted(np.tile(each, (parameterization.n, 1))))
        for each in itertools.permutations(range(family.n_classes))
    ]
    target = gibbs.joint_target(parameterization, penalty, with_data)
    free, rows = target.without_order()
    order = Order(rows, np.array(renumberings).round(12))
    if (order.depths(target.centre[None]) < 0).sum() > 1:
        raise InferenceError(
            "These inequalities hold under several numberings of the classes. For a "
            "Bayes factor, order all the classes."
        )
    return free, order
