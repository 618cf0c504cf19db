"""A table whose parameters are its probabilities."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat.families.cells.data import CellData
from ordcat.likelihood.data import unique_names
from ordcat.likelihood.specification import Specification


@dataclass(frozen=True, eq=False)
class ProbabilitySpecification(Specification):
    impossible: Array  # the codes of the structural zeros
    fixed: Sequence[str]
    unfixed: Sequence[str] = ()  # the variables that were given, but have gaps


class ProbabilityData(CellData):
    model_name = "ProbabilityModel"
    title = "probability model"

    def __init__(self, specification: ProbabilitySpecification) -> None:
        super().__init__(specification)
        fixed = specification.fixed
        self.use_grid(specification.impossible, fixed)
        words = {
            name: np.array([f"{name}={x}" for x in labels], dtype=object)[column]
            for (name, labels), column in zip(
                self.table.levels.items(), self.outcomes.cells.T, strict=True
            )
        }
        sides = [
            [words[v] for v in words if (v in fixed) == side] for side in (False, True)
        ]
        parts = [map(", ".join, zip(*side, strict=True)) for side in sides if side]
        cells = zip(*parts, strict=True)
        self.names = unique_names(f"P({' | '.join(cell)})" for cell in cells)
