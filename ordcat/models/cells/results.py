"""Results of models with a probability for each cell."""

from __future__ import annotations

from typing import Any

import pandas as pd

from ordcat._common import Array, listing
from ordcat.constraints import vocabulary
from ordcat.constraints.algebra import first_quantity, unpacked
from ordcat.families.cells.basis import BasisParameterization
from ordcat.families.cells.family import CellFamily
from ordcat.models.cells.model import predicted_table
from ordcat.models.results import Results
from ordcat.plotting import quantities


class CellResults(Results):
    _family: CellFamily

    def predict(self, exog: Any = None, *, which: str = "count") -> Any:
        """The fitted table, or its values at the cells in a frame.

        Parameters
        ----------
        exog : DataFrame, optional
            With a column for each variable.
        which : {"count", "prob"}
            Expected counts, or probabilities given the fixed variables.
        """
        fit = self._fit
        log_prob = self._fit.estimates.log_prob[0]
        return predicted_table(self._family, fit.estimates.x[0], log_prob, exog, which)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the first constrained quantity, or the residuals; return the figure."""
        quantity = first_quantity(self._family.constraint)
        if quantity is None and len(self._fit.table.shape) == 1:
            quantity = vocabulary.probabilities()
        if quantity is None:
            return self.plot_residuals(ax=ax)
        op, args = unpacked(quantity)
        name = args[0][0] if op == "cumulative" and dict(args[1])["given"] else None
        if not isinstance(name, str):
            return self.plot_quantity(quantity, ax=ax)
        observed = self._fit.quantities.observed(quantity)
        levels = self._fit.table.levels[name]
        return quantities.shares_above(self.estimate(quantity), observed, levels, ax)


class FormulaResults(CellResults):
    @property
    def _formula_basis(self) -> BasisParameterization:
        assert isinstance(self._family.parameterization, BasisParameterization)
        return self._family.parameterization

    def _terms(self) -> dict[str, Array]:
        return self._formula_basis.terms.parameters()

    def _parameter_table(self, alpha: float) -> pd.DataFrame:
        table = super()._parameter_table(alpha)
        table.iloc[self._formula_basis.basis.aliased, 0] = "aliased"
        terms = self._formula_basis.terms
        first = {name: at[0] for name, at in terms.parameters().items() if len(at)}
        pieces = []
        done = 0
        for name, level in terms.design.reference_levels().items():
            words = ["reference"] + [""] * (table.shape[1] - 1)
            row = pd.DataFrame([words], [f"{name}[{level}]"], table.columns)
            pieces += [table.iloc[done : first[name]], row]
            done = first[name]
        return pd.concat([*pieces, table.iloc[done:]])

    def _notes(self) -> list[str]:
        aliased = self.params.index[self._formula_basis.basis.aliased]
        note = f"Aliased with other terms, and set to 0: {listing(aliased)}."
        return [note] if len(aliased) else []
