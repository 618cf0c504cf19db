"""Results of the mixed model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from ordcat._common import Array, Seed, check_choice, check_count, entropy_of
from ordcat._tolerances import TINY
from ordcat.exceptions import InferenceError
from ordcat.families.mixed.effects import cluster_effects, known_shifts, latent_shares
from ordcat.families.mixed.family import MixedFamily
from ordcat.families.mixed.fit import MixedDiagnosis
from ordcat.likelihood.refitting import simulate
from ordcat.models.logit.predictions import Predictions, by_response_level
from ordcat.models.logit.results import LogitPosterior, LogitResults
from ordcat.models.posterior import PosteriorResults
from ordcat.normal.tables import interval_table
from ordcat.plotting import estimates
from ordcat.report import Block, count, frame_block, number
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.tables.sampling import Calibration

_EFFECTS = ("marginal", "zero", "estimated")
_STEP = 1e-4  # of a shift, for the slope of a probability


class MixedLogitResults(LogitResults):
    """A fitted :class:`MixedLogitModel`, with all that :class:`LogitResults` offers.

    ``params`` ends in the variances and covariances of the random effects.

    Examples
    --------
    >>> data = oc.datasets.load("pain_trial", long=True)
    >>> res = oc.MixedLogitModel.from_formula("pain ~ week + (1 | patient)", data).fit()
    >>> res.n_clusters
    {'patient': 120}
    """

    _family: MixedFamily  # type: ignore[assignment]
    _has_own_df = True

    @property
    def nodes(self) -> int:
        """The quadrature nodes for each effect; 1 is Laplace's method."""
        return self._family.parameterization.structure.nodes

    @property
    def n_clusters(self) -> dict[str, int]:
        """The number of clusters of each grouping factor."""
        data = self._family.data
        return {
            term.name: len(data.cluster_codes[k]) for k, term in enumerate(data.random)
        }

    @cached_property
    def _warnings(self) -> list[Warning]:
        # A variance that runs off is the cause if the fit did not converge.
        cause = cast(MixedDiagnosis, self._fit.diagnosis).infinite_variances()
        return super()._warnings if self.converged else cause + super()._warnings

    @cached_property
    def _all_effects(self) -> Array:
        """The covariance of the effects of all factors."""
        data = self._family.data
        rows, columns = data.entries
        found = np.zeros([sum(data.sizes)] * 2)
        found[rows, columns] = found[columns, rows] = self.params.iloc[data.n_fixed :]
        return found

    @property
    def cov_re(self) -> dict[str, pd.DataFrame]:
        """The covariance of the random effects, by grouping factor."""
        data = self._family.data
        return {
            term.name: pd.DataFrame(
                self._all_effects[span, span], term.columns, term.columns, copy=True
            )
            for term, span in zip(data.random, data.spans, strict=True)
        }

    @property
    def icc(self) -> float:
        """The intraclass correlation: the clusters' share of the latent variance.

        All grouping factors count, and slopes by their mean variance over the cases. It
        is NaN for ``distr="cauchit"``, which has no variance.
        """
        return float(latent_shares(self._family.data, self._all_effects).sum())

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The conditional mode of each cluster's effects, by grouping factor.

        A frame has ``estimate``, ``std_err``, ``lower`` and ``upper``, given the
        parameters. It has a row for each cluster or, with slopes, for each effect of
        each.
        """
        data = self._family.data
        effects = cluster_effects(self._family.parameterization, self._fit.estimates.x)
        found = {}
        for k, (term, (modes, covariances)) in enumerate(
            zip(data.random, effects, strict=True)
        ):
            index = data.cluster_labels(k)
            if len(term.columns) > 1:
                keys = index.repeat(len(term.columns)).to_frame(index=False)
                index = pd.MultiIndex.from_frame(
                    keys.assign(effect=term.columns * len(index))
                )
            errors = np.sqrt(np.einsum("cii->ci", covariances)).ravel()
            reach = Calibration().critical_value(0.05) * errors
            values = modes.ravel()
            found[term.name] = interval_table(
                index, values, errors, values - reach, values + reach
            )
        return found

    def predict(  # type: ignore[override]
        self, exog: Any = None, transform: bool = True, *, effects: str = "marginal"
    ) -> Any:
        """The probability of each level; for a binary response, of the last.

        Parameters
        ----------
        exog, transform
            As in :meth:`LogitResults.predict`.
        effects : {"marginal", "zero", "estimated"}
            Averaged over the clusters; for a typical cluster, whose effects are 0; or
            for the clusters that the rows name. A new one is averaged over, with a
            warning.

        Returns
        -------
        DataFrame or Series
        """
        if effects == "marginal":
            return super().predict(exog, transform)
        function, _, usable, index = self._given(exog, transform, effects)
        draws = self._family.parameterization.working(self._predicting_params)
        mean = sum(function(x[None])[0] for x in draws) / len(draws)
        return by_response_level(
            self._family, np.reshape(mean, (len(index), -1))[usable], usable, index
        )

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, effects: str = "marginal"
    ) -> Predictions:
        """Predicted probabilities with errors and intervals; see :meth:`predict`.

        For ``effects="estimated"`` they allow for the uncertainty of those effects.
        """
        if effects == "marginal":
            return super().get_prediction(exog, transform)
        if effects == "estimated" and isinstance(self, PosteriorResults):
            raise InferenceError(
                "The draws have the clusters' effects integrated out. For intervals "
                "in known clusters, use the results of fit_map()."
            )
        function, variance, usable, index = self._given(exog, transform, effects)
        bound, labels = self._probabilities(function, usable, index)
        by_level, _ = self._by_level(functions.constant(function.n, variance), index)
        extra = by_level.function.offset
        intervals = self._intervals(replace(bound, extra_variance=extra), labels)

        def widened(alpha: float) -> pd.DataFrame:
            table = intervals(alpha)
            return table.assign(std_err=np.sqrt(table["std_err"] ** 2 + extra))

        return Predictions(widened)

    def _given(
        self, exog: Any, transform: bool, effects: str
    ) -> tuple[Function, Array, Array, pd.Index]:
        """The probabilities, their variance from the effects, and the usable rows."""
        check_choice("effects", effects, _EFFECTS)
        parameterization = self._family.parameterization
        data = self._family.data
        x = self._fit.estimates.x
        rows, usable, index = self._usable_rows(exog, transform)
        clusters = np.zeros((len(rows), len(data.random)), dtype=int)
        shift = functions.constant(parameterization.n, np.zeros(len(rows)))
        variance = np.zeros(len(rows))
        if effects == "estimated":
            clusters = data.clusters_for(exog, usable)
            shift, variance = known_shifts(parameterization, x, rows, clusters)
        data.random_columns(rows)[:] *= (clusters < 0).repeat(data.sizes, axis=1)
        function, moved = (
            parameterization.probabilities_at(rows, shift + step)
            for step in (0.0, _STEP)
        )
        slopes = (moved(x) - function(x))[0] / _STEP
        return (
            function,
            slopes**2 * variance.repeat(parameterization.size),
            usable,
            index,
        )

    def simulate(self, size: int | None = None, rng: Seed = None) -> Any:
        """Draw responses with new effects for the clusters, or a list of ``size`` such.

        Returns
        -------
        Series
            Counts by predictors, cluster and response; ``reset_index()`` makes it a
            frame for ``from_formula(..., freq_weights="count")``.
        """
        data = self._family.data
        n_tables = 1 if size is None else check_count("size", size)
        sample = simulate(self._fit, np.random.default_rng(entropy_of(rng)), n_tables)
        keys = data.table.index(sample.codes).to_frame(index=False)
        for term in data.random:
            codes = keys.pop(term.variable).to_numpy(int)
            labels = term.labels[codes].to_frame(index=False)
            keys[term.sources] = labels.set_axis(term.sources, axis=1)
        index = pd.MultiIndex.from_frame(keys)
        tables = [
            pd.Series(each, index, name="count")[each > 0] for each in sample.counts
        ]
        return tables[0] if size is None else tables

    def plot_random_effects(
        self, factor: str | None = None, effect: str | None = None, *, ax: Any = None
    ) -> Any:
        """Draw a caterpillar plot of the clusters' effects, and return the figure.

        Parameters
        ----------
        factor, effect : str, optional
            The grouping factor and its effect; by default the first of each.
        ax : matplotlib Axes, optional
        """
        covariances = self.cov_re
        factor = next(iter(covariances)) if factor is None else factor
        check_choice("factor", factor, covariances)
        names = covariances[factor].columns.tolist()
        effect = names[0] if effect is None else effect
        check_choice("effect", effect, names)
        table = self.random_effects[factor]
        if len(names) > 1:
            table = table.xs(effect, level="effect")
        return estimates.caterpillar(table, factor, effect, ax)

    def _facts(self) -> list[tuple[str, str]]:
        return super()._facts() + self._cluster_facts()

    def _cluster_facts(self) -> list[tuple[str, str]]:
        method = "Laplace" if self.nodes == 1 else f"{self.nodes} adaptive nodes"
        clusters = [
            (f"Clusters of {name}", count(n)) for name, n in self.n_clusters.items()
        ]
        return [("Integration", method), *clusters]

    def _blocks(self, alpha: float) -> list[Block]:
        data = self._family.data
        shares = latent_shares(data, self._all_effects)
        rows = {}
        for share, (name, covariance) in zip(shares, self.cov_re.items(), strict=True):
            spreads = np.sqrt(np.diag(covariance))
            correlations = covariance.to_numpy() / np.maximum(
                np.outer(spreads, spreads), TINY
            )
            for k, effect in enumerate(covariance):
                before = " ".join(number(r, 2) for r in correlations[k, :k])
                rows[f"{name}: {effect}"] = [
                    spreads[k] ** 2,
                    spreads[k],
                    before,
                    "" if k else share,
                ]
        table = pd.DataFrame.from_dict(
            rows, "index", columns=["variance", "std dev", "correlations", "ICC"]
        )
        if max(data.sizes) == 1:
            del table["correlations"]
        return [*super()._blocks(alpha), frame_block(table, "Random effects")]

    def _diagnosis_notes(self) -> list[str]:
        notes = [
            "Slopes hold within a cluster; probabilities and quantities are averaged "
            "over the clusters."
        ]
        if (
            self.nodes == 1
            and min(self.nobs / n for n in self.n_clusters.values()) < 10
        ):
            notes.append(
                "With so few cases a cluster, Laplace's method may misjudge a variance."
            )
        return notes + cast(MixedDiagnosis, self._fit.diagnosis).boundary_notes()


class MixedLogitPosterior(LogitPosterior, MixedLogitResults):
    """Draws from a :class:`MixedLogitModel`."""

    _has_own_df = False

    def _facts(self) -> list[tuple[str, str]]:
        return super()._facts() + self._cluster_facts()
