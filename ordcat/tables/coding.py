"""A coding of factors that patsy lacks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy


class Difference:
    """Difference coding for formulas, as in ``C(income, Difference)``.

    Column k is 1 up to and including level k, so a main effect is a level less the
    next one, and the two-way parameters are the local log odds ratios
    (Galindo-Garre 2004, chapter 4). Formulas know the name without an import.

    Examples
    --------
    >>> table = oc.datasets.load("job_satisfaction")
    >>> formula = "C(income, Difference) * C(satisfaction, Difference)"
    >>> round(float(oc.LogLinearModel(table, formula).fit().params.iloc[7]), 4)
    0.3642
    """

    def code_without_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """The coding beside an intercept; patsy calls this."""
        steps = np.triu(np.ones((len(levels), len(levels) - 1)))
        return patsy.ContrastMatrix(steps, [f"[<={level}]" for level in levels[:-1]])

    def code_with_intercept(self, levels: Sequence[Any]) -> patsy.ContrastMatrix:
        """The full-rank coding; patsy calls this."""
        steps = np.triu(np.ones((len(levels), len(levels))))
        return patsy.ContrastMatrix(steps, [f"[<={level}]" for level in levels])
