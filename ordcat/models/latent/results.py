"""Results of the latent class model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from ordcat import _progress
from ordcat._common import Array, cached_property
from ordcat.constraints.algebra import joined
from ordcat.exceptions import SpecificationError
from ordcat.families.latent.data import CLASS
from ordcat.families.latent.distal import distal_specification
from ordcat.families.latent.distal_means import class_means
from ordcat.families.latent.family import LatentFamily
from ordcat.families.latent.invariance import covariate_residuals, invariance_tests
from ordcat.families.latent.residuals import bivariate_residuals
from ordcat.likelihood.family import family_for
from ordcat.models.estimate.results import ConstrainedEstimate
from ordcat.models.latent.membership import (
    WithCases,
    class_posterior,
    modal_class,
    source_of,
)
from ordcat.models.posterior import PosteriorResults
from ordcat.models.probability.model import ProbabilityModel
from ordcat.models.results import Results
from ordcat.models.specified import model_of
from ordcat.plotting import estimates
from ordcat.report import Block, frame_block, number
from ordcat.solvers.functions import Function
from ordcat.tables.outcomes import with_outcome, with_values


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

    model: WithCases
    _family: LatentFamily

    @property
    def _predicting_x(self) -> Array:
        """The parameters that predictions are averaged over."""
        return self._fit.estimates.x

    def _mean(self, function: Function) -> Array:
        return function(self._fit.estimates.x)[0]

    def _errors(self, function: Function) -> Array:
        return self._fit.covariances.std_err(function)

    @property
    def _classes(self) -> pd.Index:
        return pd.RangeIndex(1, self._family.data.n_classes + 1, name=CLASS)

    @property
    def class_sizes(self) -> pd.Series:
        """The share of each class; with covariates, its mean over the cases."""
        sizes = self._mean(self._family.parameterization.class_sizes)
        return pd.Series(sizes, self._classes, name="size")

    @property
    def class_sizes_se(self) -> pd.Series:
        """The standard errors of :attr:`class_sizes`."""
        errors = self._errors(self._family.parameterization.class_sizes)
        return pd.Series(errors, self._classes, name="std_err")

    def _by_item(self, values: Array) -> pd.DataFrame:
        items = self._family.data.items
        levels = self._fit.table.labels
        places = np.concatenate([items.places(k) for k in range(len(items.names))])
        labels = [(name, label) for name in items.names for label in levels[name]]
        by_level = values.reshape(self._family.data.n_classes, -1).T
        table = np.where(places[:, None] >= 0, by_level[places], 0.0)
        # Levels in order of appearance keep the index sorted, so that .loc is quick.
        sides = (pd.Series(side, dtype=object) for side in zip(*labels, strict=True))
        codes, distinct = zip(*map(pd.factorize, sides), strict=True)
        index = pd.MultiIndex(distinct, codes, names=["item", "level"])
        return pd.DataFrame(table, index, self._classes)

    @property
    def item_probabilities(self) -> pd.DataFrame:
        """P(level | class), with a row for each item and level and a column a class."""
        return self._by_item(self._mean(self._family.parameterization.theta))

    @property
    def item_probabilities_se(self) -> pd.DataFrame:
        """The standard errors of :attr:`item_probabilities`."""
        return self._by_item(self._errors(self._family.parameterization.theta))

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
        return class_posterior(self._family, self._predicting_x, exog)

    def predict(self, exog: Any = None) -> pd.Series:
        """The most probable class of each case; see :meth:`posterior`."""
        return modal_class(self._family, self._predicting_x, exog)

    def distal(
        self,
        outcome: Any,
        *,
        constraints: Any = None,
        levels: Mapping[str, Sequence[Any]] | None = None,
        continuous: bool = False,
        covariates: Any = None,
    ) -> Any:
        """How an outside variable depends on the classes, which stay as they are.

        The three-step method corrects for the cases that are put in a wrong class, and
        the errors allow for the estimation of the classes.

        Parameters
        ----------
        outcome : Series or str
            Matched to the cases by its index, or a column of the frame that
            ``from_formula`` read. Cases that lack it are dropped.
        constraints : Constraint, str or list, optional
            Such as ``stochastic_order(outcome, by="class")``.
        levels : dict, optional
            The outcome's labels from low to high, by its name.
        continuous : bool
            Whether to estimate its means, whatever its distribution. They are the
            quantity ``mean(outcome, given="class")``, which constraints can order.
        covariates : str, list of str or DataFrame, optional
            Terms for which the means are adjusted, linearly and at their averages.

        Returns
        -------
        ProbabilityResults or ConstrainedResults
            The latter for means. In the former, parameters, quantities and
            ``predict`` are given the true ``"class"``.
            ``fittedvalues`` and residuals are by the class that cases were put in.

        Examples
        --------
        >>> data = oc.datasets.load("gender_roles", long=True)
        >>> res = oc.LatentClassModel.from_formula(
        ...     "y1 + y2 + y3 + y4 ~ 1", data, freq_weights="count"
        ... ).fit()
        >>> res.distal("y5").params.index[-1]
        'P(y5=1 | class=2)'
        """
        table, source = self._fit.table, source_of(self.model)
        model = self._family.parameterization
        if continuous:
            means = class_means(
                self._fit, model, with_values(table, source, outcome, covariates)
            )
            return ConstrainedEstimate.fitted(
                replace(means, constraint=joined(constraints))
            )
        if covariates is not None:
            raise SpecificationError(
                "covariates= adjusts means, so it needs continuous=True. For a "
                "category's share, pass its 0/1 indicator."
            )
        joint = with_outcome(table, source, outcome, levels)
        family = family_for(
            distal_specification(self._fit, model, joint, joined(constraints))
        )
        family.check()
        return cast(ProbabilityModel, model_of(family)).fit()

    @property
    def sabic(self) -> float:
        """BIC with the sample size adjusted to ``(nobs + 2) / 24``; NaN in a survey."""
        return self.bic + self.df_model * float(np.log((1 + 2 / self.nobs) / 24))

    @property
    def caic(self) -> float:
        """The consistent AIC."""
        return self.bic + self.df_model

    @cached_property
    def _shares(self) -> Array:
        """(classes, patterns): the posterior of the classes."""
        model = self._family.parameterization
        return model.membership(self._fit.estimates.x, model.patterns).T

    def _over_cases(self, by_pattern: Array) -> float:
        return float(np.average(by_pattern, weights=self._family.data.counts[0]))

    @property
    def entropy(self) -> float:
        """Relative entropy: 1 if every case's class is certain, 0 if none is known."""
        if (classes := self._family.data.n_classes) == 1:
            return 1.0
        uncertainty = self._over_cases(special.entr(self._shares).sum(axis=0))
        return 1 - uncertainty / math.log(classes)

    @property
    def classification_error(self) -> float:
        """The expected share of cases that their most probable class gets wrong."""
        return 1 - self._over_cases(self._shares.max(axis=0))

    @property
    def bivariate_residuals(self) -> pd.DataFrame:
        """For each pair of items, X² of their two-way table over its df.

        Values well above 3.84 point to dependence that the classes leave unexplained.
        They allow for answers that are missing at random, and for a survey design.
        """
        names = self._family.data.items.names
        return pd.DataFrame(
            bivariate_residuals(self._fit, self._family.parameterization), names, names
        )

    @property
    def covariate_residuals(self) -> pd.DataFrame:
        """For each item and term, the score statistic of a direct effect over its df.

        Values well above 3.84 point to a covariate that acts on the item beside the
        classes.
        """
        return covariate_residuals(self._fit)

    def invariance_test(
        self, term: str, *, progress: bool | None = None
    ) -> pd.DataFrame:
        """Test whether each item means the same at each value of a covariate.

        The model is fitted with and without a direct effect of the term: on each item
        in turn, the others staying as they are, and on all. One item with an effect can
        make others seem to have one, so free the worst with ``direct=`` and test again.

        Parameters
        ----------
        term : str
            Of the formula, such as ``"sex"`` or ``"C(country)"``.
        progress : bool, optional

        Returns
        -------
        DataFrame
            By item and "overall": the likelihood-ratio ``statistic``, ``df`` and
            ``pvalue``, which allows for a survey design.
        """
        with _progress.showing(
            "testing", progress, len(self._family.data.items.names) + 1
        ):
            return invariance_tests(self._fit_for_testing(), term)

    def _notes(self) -> list[str]:
        return [
            "Item probabilities are at the mean of the terms with direct effects."
        ] * bool(self._family.data.tilts)

    def _terms(self) -> dict[str, Array]:
        terms = self._family.parameterization.space.terms
        return terms.parameters() if terms else {}

    def _blocks(self, alpha: float) -> list[Block]:
        def shown(values: pd.DataFrame, errors: pd.DataFrame) -> pd.DataFrame:
            words = [f.map(lambda v: f"{v:.3f}") for f in (values, errors)]
            return (words[0] + " (" + words[1] + ")").rename(columns="class {}".format)

        both = self.class_sizes, self.class_sizes_se
        sizes = shown(*(each.to_frame("size").T for each in both))
        items = shown(self.item_probabilities, self.item_probabilities_se)
        items.index = [f"{item} = {level}" for item, level in items.index]
        title = "Class sizes and item probabilities (standard errors)"
        blocks = [frame_block(pd.concat([sizes, items]), title)]
        parameterization = self._family.parameterization
        if self._family.data.fixed:
            table = self._parameter_table(alpha)
            title = (
                f"Logits of the classes ({self._family.specification.coding} coding)"
            )
            blocks.append(frame_block(table[parameterization.of_classes], title))
            direct = table[parameterization.of_classes.stop :]
            blocks.append(
                frame_block(direct, "Direct effects, on each level against the first")
            )
        return blocks

    def _facts(self) -> list[tuple[str, str]]:
        return [
            *super()._facts(),
            ("Entropy", number(self.entropy, 3)),
            ("Classification error", number(self.classification_error, 3)),
        ]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each class's mean answer to each item, and return the figure."""
        table = self.item_probabilities
        by_item = table.groupby(level="item", sort=False)
        scores = by_item.cumcount() / (by_item[1].transform("size") - 1)
        means = table.mul(scores, axis=0).groupby(level="item", sort=False).sum()
        label = "mean answer, lowest (0) to highest (1)"
        if len(table) == 2 * len(means):
            label = "probability of the higher level"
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
