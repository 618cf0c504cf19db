"""Results of the latent class model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ordcat._common import Array
from ordcat.models import summary
from ordcat.models.latent.space import CLASS
from ordcat.models.posterior import PosteriorResults
from ordcat.models.results import Results
from ordcat.plotting import estimates
from ordcat.report import Block, frame_block, number
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import dense


class LatentClassResults(Results):
    """A fitted :class:`LatentClassModel`; see :class:`Results` for the rest.

    ``params`` are logits: for each item, those of its levels and how each class
    differs in them, and then those of the classes.

    Examples
    --------
    >>> model = oc.LatentClassModel(oc.datasets.load("gender_roles"), n_classes=3)
    >>> model.fit_map().class_sizes.round(3).tolist()
    [0.12, 0.417, 0.463]
    """

    @property
    def _predicting_x(self) -> Array:
        """The parameters that predictions are averaged over."""
        return self._fit.estimates.x

    def _mean(self, function: Function) -> Array:
        return function(self._fit.estimates.x)[0]

    def _errors(self, function: Function) -> Array:
        return self._fit.geometry.std_err(self._fit.jacobian(function))

    @property
    def _classes(self) -> pd.Index:
        return pd.RangeIndex(1, self.model.n_classes + 1, name=CLASS)

    @property
    def class_sizes(self) -> pd.Series:
        """The share of each class; with covariates, its mean over the cases."""
        return pd.Series(
            self._mean(self._fit.chart.class_sizes), self._classes, name="size"
        )

    @property
    def class_sizes_se(self) -> pd.Series:
        """The standard errors of :attr:`class_sizes`."""
        return pd.Series(
            self._errors(self._fit.chart.class_sizes), self._classes, name="std_err"
        )

    def _by_item(self, values: Array) -> pd.DataFrame:
        items, levels = self.model._items, self.model._table.levels
        places = np.concatenate(
            [items.places(item) for item in range(len(items.names))]
        )
        labels = [
            (name, label) for name in items.names for label in levels[name].tolist()
        ]
        table = (
            values.reshape(self.model.n_classes, -1).T[places] * (places >= 0)[:, None]
        )
        # Levels in order of appearance keep the index sorted, so that .loc is quick.
        parts = [
            pd.factorize(pd.Index(part, dtype=object))
            for part in zip(*labels, strict=True)
        ]
        index = pd.MultiIndex(
            [p[1] for p in parts], [p[0] for p in parts], names=["item", "level"]
        )
        return pd.DataFrame(table, index, self._classes)

    @property
    def item_probabilities(self) -> pd.DataFrame:
        """P(level | class), with a row for each item and level and a column a class."""
        return self._by_item(self._mean(self._fit.chart.theta))

    @property
    def item_probabilities_se(self) -> pd.DataFrame:
        """The standard errors of :attr:`item_probabilities`."""
        return self._by_item(self._errors(self._fit.chart.theta))

    @cached_property
    def deviance(self) -> float:
        """G²; NaN if answers are missing and the table has over 1,024 cells."""
        return super().deviance if self._fit.has_deviance else np.nan

    def posterior(self, exog: Any = None) -> pd.DataFrame:
        """The probability of each class, given a case's answers and covariates.

        Parameters
        ----------
        exog : DataFrame, optional
            New cases; by default the model's own rows, or its patterns.

        Returns
        -------
        DataFrame
            With the frame's index; NaN where a covariate is missing.

        Examples
        --------
        >>> table = oc.datasets.load("gender_roles")
        >>> res = oc.LatentClassModel(table, n_classes=2).fit()
        >>> new = pd.DataFrame(dict(y1=1, y2=1, y3=1, y4=1, y5=None), ["ann"])
        >>> res.posterior(new).round(1).loc["ann"].tolist()
        [0.0, 1.0]
        """
        return self.model._membership(self._predicting_x, exog)

    def predict(self, exog: Any = None) -> pd.Series:
        """The most probable class of each case; see :meth:`posterior`."""
        return self.model._modal(self._predicting_x, exog)

    @property
    def sabic(self) -> float:
        """BIC with the sample size adjusted to ``(nobs + 2) / 24``."""
        return float(self.df_model * np.log((self.nobs + 2) / 24) - 2 * self.llf)

    @property
    def caic(self) -> float:
        """The consistent AIC."""
        return self.bic + self.df_model

    @cached_property
    def _shares(self) -> Array:
        return self._fit.chart.patterns.posterior(self._fit.mixture)[0][0]

    @property
    def entropy(self) -> float:
        """Relative entropy: 1 if every case's class is certain, 0 if none is known."""
        if self.model.n_classes == 1:
            return 1.0
        total = special.entr(self._shares).sum(axis=0) @ self._fit.counts[0]
        return float(1 - total / (self.nobs * np.log(self.model.n_classes)))

    @property
    def classification_error(self) -> float:
        """The expected share of cases that their most probable class gets wrong."""
        return float(1 - self._shares.max(axis=0) @ self._fit.counts[0] / self.nobs)

    @property
    def bivariate_residuals(self) -> pd.DataFrame:
        """For each pair of items, X² of their two-way table over its df.

        Values well above 3.84 point to dependence that the classes leave unexplained.
        """
        fit, items = self._fit, self.model._items
        patterns, counts = fit.chart.patterns, fit.counts[0]
        observed = dense(patterns.answers.T @ (patterns.answers * counts[:, None]))
        answered, fitted = 1.0 * (patterns.levels >= 0), np.zeros(observed.shape)
        sizes = np.exp(patterns.log_sizes(fit.mixture.gamma)[0])[:, patterns.groups]
        for theta, share in zip(np.exp(fit.mixture.log_theta[0]), sizes, strict=True):
            both = (answered.T * (share * counts)) @ answered
            fitted += both[np.ix_(items.item_of, items.item_of)] * np.outer(
                theta, theta
            )
        terms = (observed - fitted) ** 2 / np.maximum(fitted, 1e-12)
        sums = np.add.reduceat(np.add.reduceat(terms, items.starts, 0), items.starts, 1)
        values = sums / np.maximum(np.outer(items.sizes - 1, items.sizes - 1), 1)
        np.fill_diagonal(values, 0)
        return pd.DataFrame(values, items.names, items.names)

    def _terms(self) -> dict[str, Array]:
        return self._fit.chart.space.terms.parameters()

    def _blocks(self, alpha: float) -> list[Block]:
        def shown(values: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
            words = [f.map(lambda v: f"{v:.3f}") for f in (values, errors)]
            return (words[0] + " (" + words[1] + ")").rename(columns="class {}".format)

        sizes = shown(
            self.class_sizes.to_frame("size").T, self.class_sizes_se.to_frame("size").T
        )
        items = shown(self.item_probabilities, self.item_probabilities_se)
        items.index = [f"{item} = {level}" for item, level in items.index]
        title = "Class sizes and item probabilities (standard errors)"
        blocks = [frame_block(pd.concat([sizes, items]), title)]
        if self.model._fixed and self.model.n_classes > 1:
            own = self._parameter_table(alpha).iloc[self._fit.chart.n_items :]
            blocks.append(
                frame_block(
                    own,
                    f"Logits of the classes ({self.model._options['coding']} coding)",
                )
            )
        return blocks

    def _facts(self) -> list[tuple[str, str]]:
        return [
            *summary.facts(self),
            ("Entropy", number(self.entropy, 3)),
            ("Classification error", number(self.classification_error, 3)),
        ]

    def _notes(self) -> list[str]:
        return [
            "With missing answers, G² and X² need the full table, which is too large."
        ] * (not self._fit.has_deviance)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each class's mean answer to each item, and return the figure."""
        table = self.item_probabilities
        by_item = table.groupby(level="item", sort=False)
        scores = by_item.cumcount() / (by_item[1].transform("size") - 1)
        means = table.mul(scores, axis=0).groupby(level="item", sort=False).sum()
        binary = len(table) == 2 * len(means)
        label = (
            "probability of the higher level"
            if binary
            else "mean answer, lowest (0) to highest (1)"
        )
        return estimates.profiles(means, self.class_sizes, label, ax)


class LatentClassPosterior(PosteriorResults, LatentClassResults):
    """Draws from a :class:`LatentClassModel`, with their classes aligned."""

    @property
    def _predicting_x(self) -> Array:
        return self._spread_x

    def _mean(self, function: Function) -> Array:
        return function(self._x).mean(axis=0)

    def _errors(self, function: Function) -> Array:
        return function(self._x).std(axis=0, ddof=1)
