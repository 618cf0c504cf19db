"""Estimates with their covariance, as the data of a model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat._common import Array
from ordcat._tolerances import EXACT_ZERO
from ordcat.constraints.bound import Axis
from ordcat.constraints.space import Terms
from ordcat.likelihood.data import ModelData
from ordcat.likelihood.specification import Specification
from ordcat.tables.design import Design
from ordcat.tables.table import Sample

SINGULAR = 1e-13  # an eigenvalue of a correlation matrix, relative to the largest


@dataclass(frozen=True, eq=False, kw_only=True)
class EstimateSpecification(Specification):
    """Its table has only the number of cases, and the levels of any factors."""

    names: list[str]
    values: Array  # (imputations, parameters); one row for a single fit
    covariance: Array  # within an imputation
    df: float = np.inf  # of the covariance, had the data been complete
    origin: str = "estimates"  # the model that gave them, in words
    formula: str = ""
    design: Design | None = None  # the terms of a foreign formula
    positions: Array | None = None  # of its columns, (equations, columns)
    equations: tuple[str, tuple[object, ...]] | None = None  # their name and labels
    least_squares_llf: float | None = None  # given if the normal law is exact
    mean_of: str | None = None  # a variable whose means the effects of a term are
    limits: Array | None = None  # (2, parameters): the least and most that each can be
    source: Specification | None = None  # ordcat's own model, which has probabilities


def whitening_root(covariance: Array) -> tuple[Array, Array, float]:
    """R with ``R @ R.T`` as the covariance, its left inverse, and log det(R)."""
    spreads = np.sqrt(np.maximum(np.diag(covariance), 0))
    units = np.where(spreads > EXACT_ZERO, spreads, np.inf)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    kept = values > SINGULAR * values[-1]
    sizes = np.sqrt(values[kept])
    log_det = np.log(sizes).sum() + np.log(units[np.isfinite(units)]).sum()
    root = spreads[:, None] * vectors[:, kept] * sizes
    return root, (vectors[:, kept] / sizes).T / units, float(log_det)


class EstimateData(ModelData):
    """The parameters are ``centre + root @ x``: the data are x = 0, of variance 1."""

    specification: EstimateSpecification
    model_name = "ConstrainedEstimate"

    def __init__(self, specification: EstimateSpecification) -> None:
        super().__init__(specification)
        self.names = specification.names
        self.formula = specification.formula
        self.n_imputations = len(specification.values)
        self.title = specification.origin
        if self.n_imputations > 1:
            self.title = f"pooled {self.title}"
        elif not specification.mean_of:
            self.title = f"constrained {self.title}"
        self.centre = specification.values.mean(axis=0)
        self.root, self.to_x, self.log_det = whitening_root(specification.covariance)
        self.counts = np.zeros((1, self.root.shape[1]))

    @property
    def sample(self) -> Sample:
        return Sample(self.table.codes, self.counts)

    def cases_in(self, counts: Array) -> Array:
        return np.ones(len(counts))

    @property
    def terms(self) -> Terms | None:
        own = self.specification
        if own.design is None or own.positions is None:
            return None
        return Terms(
            own.design, own.positions, own.equations and Axis.of(*own.equations)
        )
