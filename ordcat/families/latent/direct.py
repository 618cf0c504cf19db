"""Covariates that act on items directly, beside what the classes explain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ordcat._common import Array
from ordcat._tolerances import TINY
from ordcat.families.latent.items import Items
from ordcat.solvers.matrices import aliased_columns
from ordcat.solvers.mixture.likelihood import Tilt
from ordcat.storage.codec import storable
from ordcat.tables.covariates import Covariates


@storable
@dataclass(frozen=True, eq=False)
class DirectEffect:
    """Some columns of a design shift the logits of an item, alike in all classes."""

    item: str
    covariates: Covariates
    columns: list[int]

    @classmethod
    def of(cls, item: str, covariates: Covariates, chosen: Array) -> DirectEffect:
        """Of the columns in a mask, less any that the item's own logits make idle."""
        places = np.flatnonzero(chosen)
        rows = covariates.rows[:, places]
        idle = aliased_columns(np.column_stack([np.ones(len(rows)), rows])) - 1
        return cls(item, covariates, np.delete(places, idle).tolist())

    @property
    def names(self) -> list[str]:
        return [self.covariates.design.columns[k] for k in self.columns]


class DirectEffects:
    """Those of a model. Their columns are centred and scaled over the cases."""

    def __init__(
        self, effects: Sequence[DirectEffect], items: Items, totals: Array
    ) -> None:
        self.items = items
        self.by_item = {
            k: own
            for k, name in enumerate(items.names)
            if (own := [e for e in effects if e.item == name and e.columns])
        }
        self.names: list[str] = []
        self.scaling = {}
        spreads = []
        for k, own in self.by_item.items():
            rows = np.hstack([each.covariates.rows[:, each.columns] for each in own])
            centre = np.average(rows, axis=0, weights=totals)
            spread = np.sqrt(np.average((rows - centre) ** 2, axis=0, weights=totals))
            self.scaling[k] = centre, np.maximum(spread, TINY)
            labels = items.table.levels[items.names[k]][items.seen[k][1:]]
            self.names += [
                f"{items.names[k]}[{label}] ~ {c}"
                for label in labels
                for each in own
                for c in each.names
            ]
            spreads += [self.scaling[k][1]] * len(labels)
        self.spreads = np.concatenate([np.zeros(0), *spreads])

    def tilts(self, frame: pd.DataFrame | None = None) -> list[Tilt]:
        """At the patterns of the covariates, or at the rows of a frame."""
        items = self.items
        found = []
        first = 0
        for k, own in self.by_item.items():
            rows = [
                (
                    each.covariates.rows
                    if frame is None
                    else each.covariates.for_new_data(items.table, frame)[0]
                )[:, each.columns]
                for each in own
            ]
            centre, spread = self.scaling[k]
            effects = slice(first, first := first + len(centre) * (items.sizes[k] - 1))
            levels = slice(items.starts[k], items.starts[k] + items.sizes[k])
            found.append(Tilt(k, levels, effects, (np.hstack(rows) - centre) / spread))
        return found
