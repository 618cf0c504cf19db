"""The table of an association model, and the parameters that it gets."""

from __future__ import annotations

from ordcat.families.association.structure import (
    KINDS,
    AssociationSpecification,
    Structure,
)
from ordcat.families.cells.data import CellData
from ordcat.likelihood.data import unique_names


def _title(structure: Structure, layer_effect: str) -> str:
    title = KINDS[structure.kind]
    if structure.dimensions > 1:
        title = title.replace("RC", f"RC({structure.dimensions})")
    extras = ["homogeneous"] * structure.homogeneous
    extras += ["free diagonal"] * bool(structure.diagonal.size)
    if structure.layered and structure.kind not in ("unidiff", "independence"):
        extras.append(f"layers: {layer_effect}")
    return f"{title} ({', '.join(extras)})" if extras else title


class AssociationData(CellData):
    model_name = "AssociationModel"

    def __init__(
        self, specification: AssociationSpecification, absorb: bool = True
    ) -> None:
        super().__init__(specification)
        self.use_grid(specification.impossible, ())
        self.structure = Structure(specification, absorb)
        self.has_product_of_scores = self.structure.bilinear
        self.title = _title(self.structure, specification.layer_effect)
        self.names = unique_names(self.structure.names)
