"""The items and covariates of a latent class model, and its parameters."""

from __future__ import annotations

import contextlib
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ordcat._common import Array, cached_property
from ordcat._tolerances import COLLINEAR
from ordcat.exceptions import LimitError
from ordcat.families.cells.outcomes import Outcomes
from ordcat.families.latent.direct import DirectEffect, DirectEffects
from ordcat.families.latent.items import Items
from ordcat.likelihood.data import ModelData, unique_names
from ordcat.likelihood.specification import Specification
from ordcat.solvers.matrices import column_lengths
from ordcat.solvers.mixture.likelihood import Patterns
from ordcat.tables.covariates import Covariates
from ordcat.tables.table import grid

CLASS = "class"
SMALL_TABLE = 1024  # up to so many cells, the full table is laid out


@dataclass(frozen=True, eq=False)
class LatentSpecification(Specification):
    items: list[str]
    n_classes: int
    coding: str
    covariates: Covariates
    association: str | None = None
    direct: tuple[DirectEffect, ...] = ()


class Tie(NamedTuple):
    """Where one item's parameters stand. Every set of scores starts at 0."""

    name: str
    logits: Array  # of the levels, in the first class
    slopes: Array  # those in which the item's logits are linear, given the next
    inner: Array  # in RC, the scores between the first level's 0 and the last one's 1
    steps: Array  # the levels' fixed scores


def ties_of(kind: str, classes: int, items: Items) -> tuple[list[Tie], list[str]]:
    """Each item's positions, and the names of all."""
    ties = []
    names: list[str] = []

    def added(new: list[str]) -> Array:
        names.extend(new)
        return np.arange(len(names) - len(new), len(names))

    for name, seen in zip(items.names, items.seen, strict=True):
        labels = items.table.levels[name][seen[1:]]
        of_levels = [f"{name} score[{label}]" for label in labels]
        of_classes = [f"{name} score[{CLASS}={k + 1}]" for k in range(1, classes)]
        logits = added([f"{name}[{label}]" for label in labels])
        slopes = added({"U": [f"{name} phi"], "C": of_levels}.get(kind, of_classes))
        inner = added(of_levels[:-1] * (kind == "RC"))
        ties.append(Tie(name, logits, slopes, inner, seen - seen[0]))
    return ties, names


class LatentData(ModelData):
    specification: LatentSpecification
    model_name = "LatentClassModel"

    def __init__(self, specification: LatentSpecification) -> None:
        super().__init__(specification)
        table = self.table
        items = specification.items
        n_classes = specification.n_classes
        covariates = specification.covariates
        self.n_classes = n_classes
        self.covariates = covariates
        self.fixed = tuple(covariates.names)
        designs = [covariates, *(each.covariates for each in specification.direct)]
        self.numeric = [
            v
            for v in covariates.design.numeric
            if all(v in d.design.numeric for d in designs)
        ]
        self.formula = f"class ~ {covariates.design.terms}" if self.fixed else ""
        self.items = Items(table, items, covariates)
        filled = slice(None) if table.counts.all() else table.counts > 0
        self.codes = table.codes[filled]
        self.counts = table.counts[None, filled]
        groups = len(covariates.patterns)
        self.group_totals = np.bincount(
            covariates.pattern_of(table, table.codes), table.counts, groups
        )
        self.direct = DirectEffects(specification.direct, self.items, self.group_totals)
        self.tilts = self.direct.tilts()
        self.patterns = self.patterns_of(self.codes)
        self.n_cells = groups * math.prod(self.items.sizes.tolist())
        classes = ["", *(f" [{CLASS}={k}]" for k in range(2, n_classes + 1))]
        self.association = specification.association
        self.title = f"latent class model, {n_classes} class{'es' * (n_classes > 1)}"
        names = [
            f"{name}[{label}]{suffix}"
            for name, seen in zip(items, self.items.seen, strict=True)
            for suffix in classes
            for label in table.levels[name][seen[1:]]
        ]
        if self.association:
            self.ties, names = ties_of(self.association, n_classes, self.items)
            self.title += f", {self.association} association"
        self.n_item_params = len(names)
        names += [
            c + suffix for suffix in classes[1:] for c in covariates.design.columns
        ]
        self.names = unique_names(names + self.direct.names)
        for k, own in self.direct.by_item.items():
            self.formula += (
                f"; {items[k]} ~ {' + '.join(c for each in own for c in each.names)}"
            )

    def patterns_of(self, codes: Array) -> Patterns:
        return self.items.patterns(codes, self.tilts)

    @property
    def cells(self) -> Array:
        answers = grid(self.items.sizes.tolist())
        patterns = self.covariates.patterns
        cells = np.repeat(patterns, len(answers), axis=0)
        codes = self.items.codes[answers + self.items.starts]
        cells[:, self.items.axes] = np.tile(codes, (len(patterns), 1))
        return cells

    @cached_property
    def outcomes(self) -> Outcomes | None:
        """The full table, if it is small."""
        if self.n_cells <= SMALL_TABLE:
            with contextlib.suppress(LimitError):
                return Outcomes(self.table, self.cells, self.fixed)
        return None

    @cached_property
    def whitening(self) -> Array:
        """Makes the columns of the covariates orthogonal, but for aliased ones."""
        design = self.patterns.design
        lengths = column_lengths(design)
        triangle = linalg.qr(design / lengths, mode="r")[0][: len(lengths)]
        if len(triangle) < len(lengths) or abs(np.diag(triangle)).min() < COLLINEAR:
            triangle = np.eye(len(lengths))
        triangle = triangle * np.sign(np.diag(triangle))[:, None]
        return np.linalg.inv(triangle * lengths) * len(design) ** 0.5

    @property
    def n_saturated(self) -> int:
        totals = self.group_totals
        return (self.n_cells // len(totals) - 1) * int((totals > 0).sum())
