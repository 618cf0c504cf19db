"""Populations of every family, for the studies of tests and of intervals."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc

POSITIVE = oc.log_odds_ratios() >= 0
RISING = oc.stochastic_order("col", by="row")


class Population(NamedTuple):
    """Expected counts, of which the first ``fixed`` axes have fixed totals."""

    expected: np.ndarray
    fixed: int
    model: Callable

    def draw(self, rng):
        flat = self.expected.reshape(-1, np.prod(self.expected.shape[self.fixed :]))
        totals = flat.sum(axis=1)
        counts = rng.multinomial(totals.round().astype(int), flat / totals[:, None])
        return counts.reshape(self.expected.shape)


def steps(truth, size, gentle, jump):
    """Rising values: all equal, in gentle steps, or with one jump in the middle."""
    middle = np.arange(size) >= size // 2
    return {"flat": 0, "gentle": gentle, "jump": 0}[truth] * np.arange(size) + (
        truth == "jump"
    ) * jump * middle


def by_rows(effects, columns, cases):
    """So many cases a row, with adjacent-category logits that rise by the effects."""
    scores = np.arange(columns) - (columns - 1) / 2
    return cases * special.softmax(np.outer(effects - np.mean(effects), scores), axis=1)


def doses(effects, cases):
    risks = special.expit(special.logit(0.2) + effects)
    return cases * np.column_stack([1 - risks, risks])


def probability(order, given=("row",)):
    return lambda table, ordered=True: oc.ProbabilityModel(
        table, given=given, constraints=order if ordered else None
    )


def association(table, ordered=True):
    return oc.AssociationModel(
        table, constraints=oc.scores().increasing() if ordered else None
    )


def logit(table, ordered=True):
    order = oc.coef("C(row)").increasing()
    return oc.LogitModel(
        table, link="cumulative", constraints=order if ordered else None
    )


def adjusted(effects, cases):
    """Three levels by dose and a binary covariate; so many cases a dose."""
    latent = np.add.outer(effects - np.mean(effects), [-0.4, 0.4])[..., None]
    below = special.expit(np.array([-np.inf, -0.7, 0.7, np.inf]) - latent)
    return cases / 2 * np.diff(below)


def items(chances, cases):
    """Binary items (classes, items) in classes of equal size."""
    table = 0
    for row in chances:
        cells = np.ones(())
        for chance in row:
            cells = np.multiply.outer(cells, [1 - chance, chance])
        table = table + cells * cases / len(chances)
    return table


def latent(table, ordered=True):
    names = [f"y{k}" for k in range(table.ndim)]
    counts = pd.Series(
        table.ravel(), pd.MultiIndex.from_product(map(range, table.shape), names=names)
    )
    order = oc.stochastic_order(names, by="class")
    return oc.LatentClassModel(
        counts, n_classes=2, constraints=order if ordered else None
    )
