"""The frame that compares fits, with exports that keep labels as text."""

from __future__ import annotations

from typing import Any

import pandas as pd
from statsmodels.iolib.summary import Summary

from ordcat.plotting import estimates
from ordcat.report import Report, frame_block


class Comparison(pd.DataFrame):
    """A DataFrame whose :meth:`summary` has ``as_latex()`` and ``as_csv()``."""

    _title = "Comparison of models"

    def _notes(self) -> list[str]:
        return []

    def summary(self) -> Summary:
        """The comparison as a table for a paper."""
        return Report([frame_block(self, self._title)], self._notes())

    def __reduce__(self) -> tuple[type[pd.DataFrame], tuple[pd.DataFrame]]:
        return pd.DataFrame, (pd.DataFrame(self),)


class ModelComparison(Comparison):
    def plot_criteria(self, *, ax: Any = None) -> Any:
        """Draw the information criteria of each model, and return the figure."""
        return estimates.criteria(pd.DataFrame(self), ax)
