"""A model as its results know it: data and a likelihood, in statsmodels' terms."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from ordcat._common import Array, cached_property, listing
from ordcat.exceptions import SpecificationError
from ordcat.likelihood.family import Family, family_for
from ordcat.likelihood.posterior import Posterior
from ordcat.likelihood.specification import Specification
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.problem import ONLY, WeightedSum
from ordcat.storage import Stored
from ordcat.storage.codec import stored_class


class SpecifiedModel(Stored, LikelihoodModel):
    """Reads the user's input into a specification, and holds its family."""

    _family: Family
    _posterior_kind: type[Posterior] = Posterior

    def _specify(self, specification: Specification) -> None:
        self._hold(family_for(specification))
        self._family.check()

    @classmethod
    def _specified(cls, specification: Specification) -> Self:
        (family := family_for(specification)).check()
        return cls._holding(family)

    def _hold(self, family: Family) -> None:
        self._family = family
        LikelihoodModel.__init__(self, family.data.counts[0].copy())
        self.data.xnames = list(family.data.names)
        self.data.ynames = family.data.endog_name

    def _state(self) -> dict[str, Any]:
        return {"specification": self._family.specification}

    @classmethod
    def _from_state(cls, **state: Any) -> Self:
        return cls._holding(family_for(state["specification"]))

    @classmethod
    def _holding(cls, family: Family) -> Self:
        model = cls.__new__(cls)
        model._hold(family)
        return model

    def __repr__(self) -> str:
        levels = self._family.table.levels
        shape = listing((f"{name} ({len(levels[name])})" for name in levels), 6)
        return f"<{type(self).__name__}: {self._family.description}; variables {shape}>"

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The levels of each variable, in the order that is used."""
        return {
            name: list(labels) for name, labels in self._family.table.labels.items()
        }

    @property
    def nobs(self) -> float:
        """The number of cases that are used."""
        total = float(self._family.table.unweighted.sum())
        return int(total) if total.is_integer() else total

    @cached_property
    def _minus_llf(self) -> WeightedSum:
        family = self._family
        return WeightedSum(family.as_reported.likelihood(family.data.counts))

    def loglike(self, params: Any) -> float:
        """The log-likelihood, without the multinomial coefficient."""
        at = parameter_point(params, self._family.data.names)
        constant = self._family.as_reported.llf_constant
        return constant - float(self._minus_llf.value(at, ONLY)[0])

    def score(self, params: Any) -> Array:
        """The gradient of :meth:`loglike`."""
        at = parameter_point(params, self._family.data.names)
        return -self._minus_llf.gradient(at, ONLY)[0]

    def hessian(self, params: Any) -> Array:
        """The matrix of second derivatives of :meth:`loglike`."""
        at = parameter_point(params, self._family.data.names)
        return -assemble(self._minus_llf.curvature(at, ONLY), *at.x.shape)[0]

    def information(self, params: Any) -> Array:
        """The observed information: minus :meth:`hessian`."""
        return -self.hessian(params)


def family_of(model: SpecifiedModel) -> Family:
    return model._family


def posterior_of(model: SpecifiedModel) -> Posterior:
    return model._posterior_kind(model._family)


def model_of(family: Family) -> SpecifiedModel:
    """The public face of a family that was loaded."""
    return stored_class(family.data.model_name)._holding(family)


def parameter_point(params: Any, names: list[str]) -> Point:
    """The user's parameters, by name where they have names."""
    if isinstance(params, pd.Series) and set(params.index) == set(names):
        params = params[names]
    values = np.array(params, dtype=float)
    if values.shape != (len(names),):
        raise SpecificationError(
            f"params has shape {values.shape}, but the model has "
            f"{len(names)} parameters: {listing(names)}."
        )
    return Point(np.where(np.isnan(values), 0.0, values)[None])
