"""The classes of the user's cases, labelled."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat.families.latent.data import CLASS
from ordcat.families.latent.family import LatentFamily
from ordcat.models.specified import SpecifiedModel
from ordcat.solvers.mixture.likelihood import Patterns
from ordcat.tables.expressions import codes_of_rows
from ordcat.tables.frames import as_new_rows
from ordcat.tables.outcomes import Source


def class_posterior(family: LatentFamily, x: Array, exog: Any) -> pd.DataFrame:
    """The posterior of the classes, averaged over the rows of x."""
    items = family.data.items
    table = family.table
    if exog is None:
        patterns = family.data.patterns_of(table.codes)
        known = np.ones(len(table.codes), dtype=bool)
        index = table.index(table.codes) if table.cases is None else table.cases.labels
    else:
        frame = as_new_rows(exog, table.variables)
        rows, index = family.data.covariates.for_new_data(table, frame)
        codes = codes_of_rows(frame, {name: table.levels[name] for name in items.names})
        levels = items.numbered(list(codes.T))
        groups = np.arange(len(rows))
        tilts = family.data.direct.tilts(frame)
        known = np.asarray(
            ~np.isnan(np.hstack([rows, *(t.design for t in tilts)])).any(axis=1)
        )
        tilts = [each._replace(design=np.nan_to_num(each.design)) for each in tilts]
        patterns = Patterns(levels, items.width, np.nan_to_num(rows), groups, tilts)
    shares = family.parameterization.membership(x, patterns)
    shares = np.where(known[:, None], shares, np.nan)
    if exog is None and table.cases is not None:
        shares = np.vstack([shares, shares[:1] * np.nan])[table.cases.patterns]
    classes = pd.RangeIndex(1, family.data.n_classes + 1, name=CLASS)
    return pd.DataFrame(shares, index, classes)


def modal_class(family: LatentFamily, x: Array, exog: Any) -> pd.Series:
    shares = class_posterior(family, x, exog)
    classes = pd.Series(shares.to_numpy().argmax(axis=1) + 1, shares.index, name=CLASS)
    unknown = shares[1].isna().to_numpy()
    return classes.astype("Int64").mask(unknown) if unknown.any() else classes


class WithCases(SpecifiedModel):
    """A model that remembers its frame, so that outcomes can be named by column."""

    _source: Source | None = None


def source_of(model: WithCases) -> Source | None:
    return model._source
