"""Results of association models."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array, Unavailable
from ordcat._tolerances import SAME_FIT
from ordcat.constraints import vocabulary
from ordcat.constraints.bound import cell_words, index_of
from ordcat.exceptions import InferenceError
from ordcat.families.association.family import AssociationFamily
from ordcat.families.association.identification import aligned
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.models.cells.results import CellResults
from ordcat.models.posterior import PosteriorResults
from ordcat.plotting import scores

_SCALINGS = {
    "marginal": "Scores have mean 0 and variance 1 under the observed margins.",
    "unit": "Scores have sum 0 and sum of squares 1.",
    "raw": "Fixed scores are as given; estimated ones are centred and absorb phi.",
}


class AssociationResults(CellResults):
    """A fitted :class:`AssociationModel`; see :class:`Results` for the rest.

    ``params`` has phi, rho, the estimated scores, and then the main effects.

    Examples
    --------
    >>> res = oc.AssociationModel(oc.datasets.load("mental_health")).fit()
    >>> round(res.phi, 4), round(float(res.bse["phi"]), 4), round(res.rho, 4)
    (0.1665, 0.0259, 0.1621)
    """

    _family: AssociationFamily

    def _by_layer(self, positions: Array, name: str) -> Any:
        structure = self._family.data.structure
        values = self.params.to_numpy()[positions]
        axes = structure.outer_axes(structure.n_strengths)
        if len(axes) == 2:
            return pd.DataFrame(values, index_of(axes[:1]), index_of(axes[1:]))
        if axes:
            return pd.Series(values.ravel(), index_of(axes), name=name)
        return float(values[0, 0])

    @property
    def phi(self) -> Any:
        """The strength of the association: a number, or by layer and dimension."""
        positions = self._family.data.structure.phi
        return self._by_layer(positions, "phi") if positions.size else 0.0

    @property
    def rho(self) -> Any:
        """The bivariate-normal correlation that solves ``phi = rho / (1 - rho**2)``."""
        positions = self._family.data.structure.rho
        if not positions.size:
            raise Unavailable(
                "rho needs scaling='marginal' and a U, R, C or RC model of one "
                "dimension."
            )
        return self._by_layer(positions, "rho")

    def _scores(self, side: int) -> Any:
        structure = self._family.data.structure
        name = structure.axes[side].name
        index = structure.table.index(np.arange(structure.sizes[side])[:, None], [name])
        if side in structure.scores:
            places = structure.scores[side].reshape(-1, len(index))
            values = self.params.to_numpy()[places]
            if axes := structure.outer_axes(structure.n_score_sets):
                return pd.DataFrame(values.T, index, index_of(axes))
            return pd.Series(values[0], index, name="score")
        if not structure.fixed[side].size:
            raise Unavailable(f"kind={structure.kind!r} has no scores.")
        known = structure.given if structure.scaling == "raw" else structure.fixed
        return pd.Series(known[side], index, name="score", copy=True)

    @property
    def row_scores(self) -> Any:
        """Estimated or fixed; a column for each layer or dimension with its own."""
        return self._scores(0)

    @property
    def col_scores(self) -> Any:
        """As :attr:`row_scores`."""
        return self._scores(1)

    @property
    def _shown(self) -> list[str]:
        return list(self.params.index[: self._family.data.structure.n_shown or None])

    def _std_err(self) -> Array:
        errors = super()._std_err()
        structure = self._family.data.structure
        if structure.factors:  # phi = 0 is a corner, where the delta method fails
            vanished = structure.vanished(self._fit.estimates.x)[0]
            for block in filter(np.size, (structure.phi, structure.rho)):
                errors[block] = np.where(vanished, np.nan, errors[block])
        return errors

    def _testable(self) -> Array:
        structure = self._family.data.structure
        valid = np.zeros(len(self.params), dtype=bool)
        valid[structure.diagonal] = True
        valid[structure.phi] = structure.kind == "U"
        return valid & super()._testable()

    def _notes(self) -> list[str]:
        structure = self._family.data.structure
        notes = [_SCALINGS[structure.scaling]] if structure.phi.size else []
        if structure.kind == "R+C" and structure.scaling != "raw":
            notes.append(
                "In R+C the two sets of estimated scores are normalised as one."
            )
        for side in (k for k in (0, 1) if structure.fixed[k].size):
            given = ", ".join(f"{value:g}" for value in structure.given[side])
            notes.append(f"Fixed scores of {structure.axes[side].name}: {given}")
        if self._fit.estimator.method and self.kkt_residual > SAME_FIT:
            notes.append("This algorithm stopped short of a maximum; see kkt_residual.")
        return notes

    def _free_scores(self) -> pd.Series | None:
        """The scores without the inequalities, turned to face these."""
        if not self._fit.n_inequalities:
            return None
        free = self._fit.variant("unconstrained")
        assert isinstance(free.parameterization, AssociationParameterization)
        x = aligned(free.parameterization, free.estimates.x, self._fit.estimates.x[0])
        return free.parameters.at(x).iloc[0]

    def plot_scores(self, *, ax: Any = None) -> Any:
        """Draw the scores with 95% intervals, and return the figure.

        The unconstrained scores stand beside them, and pooled categories are joined.

        Examples
        --------
        >>> figure = oc.AssociationModel(oc.datasets.load("dreams")).fit().plot_scores()
        """
        structure = self._family.data.structure
        if not structure.scores:
            raise InferenceError(
                f"kind={structure.kind!r} estimates no scores. Use plot()."
            )
        table = self.conf_int().assign(estimate=self.params, free=self._free_scores())
        outer = structure.outer_axes(structure.n_score_sets)
        panels = {}
        sets = [f" ({words})" if outer else "" for words in cell_words(outer)]
        for side in structure.sides:
            axis = structure.axes[side]
            places = structure.scores[side]
            for words, at in zip(sets, places.reshape(len(sets), -1), strict=True):
                panels[axis.name + words] = table.iloc[at].set_axis(list(axis.labels))
        return scores.intervals(panels, ax)

    def plot_biplot(self, *, ax: Any = None) -> Any:
        """Draw the first two dimensions of RC(M), and return the figure.

        Examples
        --------
        >>> model = oc.AssociationModel(oc.datasets.load("mental_health"), dimensions=2)
        >>> figure = model.fit().plot_biplot()
        """
        structure = self._family.data.structure
        if structure.dimensions < 2 or structure.n_score_sets > 1:
            raise InferenceError(
                "A biplot needs dimensions=2 or more, with one set of scores."
            )
        weight = np.sqrt(abs(self.params.to_numpy()[structure.phi]).mean(axis=0))
        return scores.biplot(self.row_scores * weight, self.col_scores * weight, ax)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the scores, a biplot, the strength by layer or the residuals.

        It is whichever suits the model; the figure is returned.
        """
        structure = self._family.data.structure
        if structure.dimensions > 1 and structure.n_score_sets == 1:
            return self.plot_biplot(ax=ax)
        if structure.n_strengths > structure.n_score_sets and structure.phi.size:
            return self.plot_quantity(vocabulary.strength(), ax=ax)
        return (self.plot_scores if structure.scores else self.plot_residuals)(ax=ax)


class AssociationPosterior(PosteriorResults, AssociationResults):
    """Draws from an :class:`AssociationModel`."""
