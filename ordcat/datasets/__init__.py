"""Small published tables, for examples and tests."""

from __future__ import annotations

from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import check_choice

__all__ = ["describe", "load", "names"]

_TABLES = {
    "death_penalty": (
        "Death penalty verdicts by the race of defendant and victim; one cell is "
        "empty.",
        "Agresti (2002), Categorical Data Analysis, table 2.6, as in Galindo-Garre "
        "(2004), chapter 2",
    ),
    "dreams": (
        "Severity of disturbed dreams among boys, by age.",
        "Agresti, Chuang and Kezouh (1987), after Anderson (1984)",
    ),
    "employment_panel": (
        "Employment at four waves of a panel, with missing answers.",
        "Survey of Income and Program Participation 1986-87, as in Vermunt (1999), "
        "table 5",
    ),
    "gender_roles": (
        "Answers to five yes-or-no items on gender roles.",
        "Heinen (1996), as in Galindo-Garre (2004), chapter 3",
    ),
    "job_satisfaction": (
        "Job satisfaction by income.",
        "Agresti (1990), Categorical Data Analysis, table 2.4, as in Galindo-Garre "
        "(2004), chapter 4",
    ),
    "mental_health": (
        "Mental health by the socioeconomic status of the parents, from A (high) to F.",
        "Srole et al. (1962), as in Jeong (2005)",
    ),
    "pain_trial": (
        "A made-up trial: pain from 0 (none) to 3 (severe) at up to four visits of "
        "120 patients, on four doses.",
        "simulated for this package (2026)",
    ),
    "premarital_sex": (
        "Opinions on premarital sex and on birth control for teenagers.",
        "Agresti (2002), Categorical Data Analysis, table 9.3, as in Galindo-Garre "
        "(2004), chapter 6",
    ),
    "siblings_happiness": (
        "Happiness by number of siblings.",
        "Clogg (1982), table 2, as in Galindo-Garre and Vermunt (2004)",
    ),
    "two_zeros": (
        "A made-up 2 x 2 x 2 table whose two empty cells leave no finite estimate.",
        "Galindo-Garre (2004), chapter 2",
    ),
}


def names() -> list[str]:
    """The names of the tables.

    Examples
    --------
    >>> oc.datasets.names()[:2]
    ['death_penalty', 'dreams']
    """
    return list(_TABLES)


def describe(name: str) -> str:
    """What a table holds, and its source.

    Examples
    --------
    >>> print(oc.datasets.describe("dreams"))
    Severity of disturbed dreams among boys, by age.
    Source: Agresti, Chuang and Kezouh (1987), after Anderson (1984).
    """
    check_choice("name", name, _TABLES)
    return "{}\nSource: {}.".format(*_TABLES[name])


def load(name: str, long: bool = False) -> Any:
    """Load a table, with its levels in order.

    Parameters
    ----------
    name : str
        One of :func:`names`.
    long : bool
        Whether to give a row for each cell, with ordered categoricals and ``count``.

    Returns
    -------
    DataFrame or Series
        A crosstab for a two-way table, else a count Series; NaN labels are missing
        answers.

    Examples
    --------
    >>> oc.datasets.load("dreams").loc["5-7"].tolist()
    [7, 4, 3, 7]
    """
    check_choice("name", name, _TABLES)
    with (resources.files(__name__) / "data" / f"{name}.csv").open() as file:
        frame = pd.read_csv(file)
    variables = list(frame.columns[:-1])
    for variable in variables:
        labels = frame[variable].dropna().unique()
        if frame[variable].dtype.kind == "i":
            labels = np.sort(labels)
        frame[variable] = pd.Categorical(frame[variable], labels, ordered=True)
    if long:
        return frame
    counts = frame.set_index(variables)["count"]
    return counts.unstack() if len(variables) == 2 else counts
