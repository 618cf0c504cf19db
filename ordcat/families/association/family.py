"""Goodman's association models, with ordered scores."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, cached_property
from ordcat.families.association import estimation, identification, published
from ordcat.families.association.fit import AssociationFit
from ordcat.families.association.parameterization import AssociationParameterization
from ordcat.families.association.products import Products, products_of
from ordcat.families.association.starts import bilinear_starts
from ordcat.families.association.structure import FIXED, KINDS, Structure
from ordcat.families.cells.family import CellFamily
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.families.family import unique_names
from ordcat.families.specification import Estimator, Fitting, Specification
from ordcat.priors import PseudoCounts
from ordcat.solvers.problem import Estimates


@dataclass(frozen=True, eq=False)
class AssociationSpecification(Specification):
    impossible: Array  # the codes of the structural zeros
    kind: str
    fixed_scores: list[Array | None]
    scaling: str
    dimensions: int
    diagonal: bool
    homogeneous: bool
    layer_effect: str

    def family(self) -> AssociationFamily:
        return AssociationFamily(self)


def _title(structure: Structure, layer_effect: str) -> str:
    title = KINDS[structure.kind]
    if structure.dimensions > 1:
        title = title.replace("RC", f"RC({structure.dimensions})")
    extras = ["homogeneous"] * structure.homogeneous
    extras += ["free diagonal"] * bool(structure.diagonal.size)
    if structure.layered and structure.kind not in ("unidiff", "independence"):
        extras.append(f"layers: {layer_effect}")
    return f"{title} ({', '.join(extras)})" if extras else title


class AssociationFamily(CellFamily):
    specification: AssociationSpecification
    fit_class = AssociationFit
    model_name = "AssociationModel"
    methods = ("pav", "active-set", "ritov-gilula", "exhaustive")

    def __init__(self, specification: AssociationSpecification) -> None:
        super().__init__(specification)
        self.use_grid(specification.impossible, ())
        self.structure = Structure(specification)
        self.has_product_of_scores = self.structure.bilinear
        self.title = _title(self.structure, specification.layer_effect)
        self.names = unique_names(self.structure.names)

    @property
    def ordered(self) -> frozenset[str]:
        structure, names = self.structure, self.table.variables
        spaced = {names[k] for k in FIXED.get(structure.kind, ())}
        shared = set(names[:2]) if structure.homogeneous and super().ordered else set()
        return super().ordered | spaced | shared

    @cached_property
    def parameterization(self) -> AssociationParameterization:
        return AssociationParameterization(self)

    @cached_property
    def as_reported(self) -> AssociationParameterization:
        return AssociationParameterization(self, public=True)

    @cached_property
    def products(self) -> list[Products] | None:
        return products_of(self.parameterization)

    def maximise(self, counts: Array, fitting: Fitting) -> Estimates:
        return estimation.maximise(self, counts, fitting)

    def by_named_method(self, counts: Array, estimator: Estimator) -> Estimates:
        return published.by_named_method(self, counts, estimator)

    def sampling_start(self, sampled: CellParameterization, counts: Array) -> Array:
        structure = self.structure
        # A trace of association keeps the scores of a flat table defined.
        tilt = np.exp(np.random.default_rng(0).normal(0, 0.05, counts.shape))
        fitting = self.fitting(Estimator(prior=PseudoCounts(0.5)))
        x = self.maximise(counts * tilt, fitting).x
        if structure.bilinear and structure.vanished(x).any():
            once = Estimator(n_starts=1)
            x = bilinear_starts(self.parameterization, counts + 0.5, once)[:, 0]
        return x[0]

    def aligned_draws(self, x: Array, start: Array) -> Array:
        x = identification.canonical(self.parameterization, x)
        return identification.aligned(self.parameterization, x, start)
