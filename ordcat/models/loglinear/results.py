"""Results of the log-linear model."""

from __future__ import annotations

from typing import Any

from ordcat.exceptions import InferenceError
from ordcat.families.loglinear.family import LogLinearFamily
from ordcat.families.multiway.family import MultiwayFamily
from ordcat.models.cells.results import FormulaResults
from ordcat.models.posterior import PosteriorResults
from ordcat.plotting import scores


class LogLinearResults(FormulaResults):
    """A fitted :class:`LogLinearModel`; see :class:`Results` for all that it offers.

    Examples
    --------
    >>> res = oc.LogLinearModel([[30, 10], [15, 25]]).fit()
    >>> round(float(res.params["row[T.1]:col[T.1]"]), 2)
    1.61
    """

    _family: LogLinearFamily

    def plot_scores(self, *, ax: Any = None) -> Any:
        """Draw the ``rc()`` terms' scores with 95% intervals; return the figure."""
        fit = self._fit
        family = self._family
        free = None
        if not isinstance(family, MultiwayFamily):
            raise InferenceError("This formula has no rc() term. Use plot().")
        if fit.n_inequalities:
            other = fit.variant("unconstrained")
            assert isinstance(other.family, MultiwayFamily)
            x = other.family.parameterization.turned(
                other.estimates.x, fit.estimates.x[0]
            )
            free = other.parameters.at(x).iloc[0]
        table = self.conf_int().assign(estimate=self.params, free=free)
        panels = {}
        for layout in family.data.layouts:
            for name, sets in zip(layout.sides, layout.scores, strict=True):
                for k, places in enumerate(sets):
                    title = f"{name} in {layout.term.name}"
                    if len(sets) > 1:
                        title += f" {layout.labels[layout.term.layer or name][k]}"
                    panels[title] = table.iloc[places].set_axis([*layout.labels[name]])
        return scores.intervals(panels, ax)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the scores, else the first constrained quantity, else the residuals."""
        if isinstance(self._family, MultiwayFamily):
            return self.plot_scores(ax=ax)
        return super().plot(ax=ax)

    def _notes(self) -> list[str]:
        scaling = "Scores have mean 0 and variance 1, weighted by the margins."
        return super()._notes() + [scaling] * isinstance(self._family, MultiwayFamily)


class LogLinearPosterior(PosteriorResults, LogLinearResults):
    """Draws from a :class:`LogLinearModel`."""
