"""Well-conditioned working parameters for a design, with aliased columns left out."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ordcat._common import Array, Matrix, cached_property
from ordcat._tolerances import COLLINEAR, HALF_PRECISION, SLIGHT
from ordcat.constraints.space import Terms
from ordcat.families.cells.data import CellData
from ordcat.families.cells.parameterization import CellParameterization
from ordcat.likelihood.parameterization import Parameterization
from ordcat.solvers.functions import Function, Point, affine
from ordcat.solvers.matrices import dense, identity, row_sums, selection


class Basis(NamedTuple):
    to_params: Matrix
    to_x: Matrix
    aliased: Array  # the parameters that are set to zero

    @classmethod
    def plain(cls, size: int) -> Basis:
        return cls(identity(size), identity(size), np.zeros(0, dtype=int))


class BasisParameterization(CellParameterization):
    """A parameterization whose parameters are linear in x."""

    terms: Terms

    def __init__(self, data: CellData, basis: Basis) -> None:
        super().__init__(data, basis.to_x.shape[0])
        self.basis = basis

    @cached_property
    def raw_params(self) -> Function:
        """Before any rescaling that a subclass gives them."""
        return affine(self.basis.to_params)

    @cached_property
    def params(self) -> Function:
        return self.raw_params

    def working(self, params: Array) -> Array:
        return (self.basis.to_x @ params.T).T


def _last_pivots(null: Array, n_intercepts: int, n_trailing: int) -> Array:
    """The columns to drop so that none is left dependent; later ones go first.

    The intercepts, which stand just before the trailing columns, are spared.
    """
    null = null.copy()
    found = []
    leading = len(null) - n_trailing
    for row in np.r_[np.roll(range(leading), n_intercepts), leading : len(null)][::-1]:
        if (length := np.linalg.norm(null[row])) > SLIGHT:
            found.append(row)
            null -= np.outer(null @ null[row], null[row] / length**2)
    return np.array(sorted(found), dtype=int)


def choose_basis(
    design: Matrix,
    public: Callable[[], Parameterization],
    *,
    whiten: bool = False,
    n_intercepts: int = 0,
    n_trailing: int = 0,
) -> Basis:
    """Scale or whiten the columns.

    Aliased columns are dropped only if no constraint could tell: setting one to zero
    would otherwise restrict the model.
    """
    size = design.shape[1]
    scale = np.sqrt(row_sums((design * design).T) / design.shape[0])
    scale = np.where(scale > 0, scale, 1)
    triangle = linalg.qr(dense(design) / scale, mode="r")[0][:size]
    triangle /= design.shape[0] ** 0.5
    null = linalg.null_space(triangle, rcond=COLLINEAR)
    aliased = np.zeros(0, dtype=int)
    if dependent := bool(null.size):
        rows = public().rows.function
        x = np.random.default_rng(0).normal(0, 0.1, (1, rows.n))
        x[:, :size] /= scale
        slopes = Point(x).jacobian(rows).single()[:, :size]
        if (abs(slopes @ (null / scale[:, None])) < HALF_PRECISION).all():
            aliased = _last_pivots(null, n_intercepts, n_trailing)
            dependent = False
    kept = np.setdiff1d(np.arange(size), aliased)
    to_x = selection(kept, size, scale[kept])
    to_params = selection(kept, size, 1 / scale[kept]).T
    if whiten and not dependent:
        triangle = linalg.qr(triangle[:, kept], mode="r")[0][: len(kept)]
        triangle *= np.sign(np.diag(triangle))[:, None]
        to_x = triangle @ to_x
        to_params = to_params @ linalg.inv(triangle)
    return Basis(to_params, to_x, aliased)
