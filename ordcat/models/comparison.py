"""The frame that compares fits, with exports that keep labels as text."""

from __future__ import annotations

import pandas as pd
from statsmodels.iolib.summary import Summary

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
