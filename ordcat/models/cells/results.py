"""Results of models with a probability for each cell."""

from __future__ import annotations

from typing import Any

from ordcat._common import Array, listing
from ordcat.constraints import vocabulary
from ordcat.models.results import Results


class CellResults(Results):
    def predict(self, exog: Any = None, *, which: str = "count") -> Any:
        """The fitted table, or its values at the cells in a frame.

        Parameters
        ----------
        exog : DataFrame, optional
            With a column for each variable.
        which : {"count", "prob"}
            Expected counts, or probabilities given the fixed variables.
        """
        return self.model._predicted(self._fit.estimates.log_prob[0], exog, which)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the first constrained quantity, or the residuals; return the figure."""
        quantity = self.model._constraint._first_quantity()
        if quantity is None and len(self.model._table.shape) == 1:
            quantity = vocabulary.probabilities()
        if quantity is None:
            return self.plot_residuals(ax=ax)
        return self.plot_quantity(quantity, ax=ax)


class FormulaResults(CellResults):
    def _terms(self) -> dict[str, Array]:
        return self._fit.chart.terms.parameters()

    def _notes(self) -> list[str]:
        aliased = self.params.index[self._fit.chart.basis.aliased]
        return [f"Aliased with other terms, and set to 0: {listing(aliased)}."] * bool(
            len(aliased)
        )
