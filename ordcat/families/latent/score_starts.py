"""Starts under ``association``: mixtures of the free model, put in that form."""

from __future__ import annotations

import itertools

import numpy as np

from ordcat._common import Array, slices
from ordcat.families.latent.estimation import (
    Search,
    intercept_of,
    random_starts,
    small_class_starts,
)
from ordcat.families.latent.parameterization import LatentParameterization
from ordcat.families.latent.scores import ItemScores
from ordcat.likelihood.specification import Estimator
from ordcat.solvers.mixture.likelihood import Mixture
from ordcat.solvers.search import survivors


class ScoreStarts:
    """Each method gives (data sets, starts, n)."""

    def __init__(
        self, form: ItemScores, free: LatentParameterization, estimator: Estimator
    ) -> None:
        self.form = form
        self.free = free
        self.estimator = estimator
        self.items = free.items
        self.rng = estimator.rng

    def near_free_fits(self, counts: Array, count: int) -> Array:
        search = Search(self.free, counts, 0.5, self.estimator, rough=True)
        starts = random_starts(self.free, 18, self.rng)
        runs = survivors([search.wave(starts, self.rng)], search.cases)[0]
        fits = search.free.mixture(runs.state)
        found = []
        for k, row in enumerate(counts):
            x, merit = self._numbered(fits.take(runs.source == k), row)
            distinct = np.unique(-merit.round(5), return_index=True)[1]
            found.append(x.reshape(merit.size, -1)[np.resize(distinct, count)])
        return np.array(found)

    def varied(self, counts: Array, count: int) -> Array:
        """A free fit may spend a class on what the form cannot follow.

        These take turns: a small class, a plain scale, and, after some cycles of EM,
        random classes and a small class.
        """
        free = self.free
        rng = self.rng
        each = -(-count // 4)
        raw = small_class_starts(free, each, rng), self._scales(each)
        moving = Mixture.join(
            [random_starts(free, each, rng), small_class_starts(free, each, rng)]
        )
        turns = np.arange(4 * each).reshape(4, -1).T.ravel()[:count]
        found = []
        for row in counts:
            search = Search(free, row[None], 0.1, self.estimator, rough=True)
            state = search.free.state(moving)
            search.em(np.zeros(len(state), int), search.free).accelerate(state, 4, 0)
            starts = Mixture.join([*raw, search.free.mixture(state)]).take(turns)
            x, merit = self._numbered(starts, row)
            found.append(x[merit.argmax(axis=0), np.arange(count)])
        return np.array(found)

    def _scales(self, count: int) -> Mixture:
        """Classes of any size, at random places on a scale that all items measure."""
        items = self.items
        rng = self.rng
        shape = (count, self.free.classes, 1)
        slopes = rng.gamma(1.5, size=(count, 1, len(items.sizes))) / items.sizes**0.5
        logits = rng.normal(size=shape) * slopes[..., items.item_of] * items.codes
        return Mixture(
            items.log_shares(items.shares * np.exp(logits)),
            rng.normal(0, 1.2, shape) * intercept_of(self.free.patterns.design),
        )

    def _numbered(self, starts: Mixture, counts: Array) -> tuple[Array, Array]:
        """For all ways to number the classes: x (ways, starts, n), and its merit."""
        form = self.form
        classes = np.arange(self.form.classes)
        log_theta = self.items.log_shares(np.exp(starts.log_theta) + 0.01)
        smooth = Mixture(log_theta, starts.gamma)
        ranks = np.argsort(self.items.mean_response(smooth), axis=1)
        few = len(classes) <= 4
        ways = itertools.permutations(classes) if few else (classes, classes[::-1])
        x = form.x_of(Mixture.join([smooth.permuted(ranks[:, [*w]]) for w in ways]))
        llf = np.concatenate(
            [
                form.patterns.posterior(form.mixture(x[part]))[1] @ counts
                for part in slices(len(x), 4 * form.patterns.size * len(classes))
            ]
        )
        misses = np.maximum(-form.rows.function(x), 0) @ ~form.rows.equality
        merit = np.nan_to_num(llf / counts.sum() - 0.02 * misses, nan=-np.inf)
        return x.reshape(-1, len(ranks), form.n), merit.reshape(-1, len(ranks))
