"""What regressions with and without random effects share."""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property

from ordcat.families.logit.data import LogitData
from ordcat.families.logit.parameterization import LogitParameterization
from ordcat.likelihood.family import Family


class RegressionFamily(Family):
    data: LogitData

    @cached_property
    @abstractmethod
    def parameterization(self) -> LogitParameterization: ...

    @cached_property
    @abstractmethod
    def as_reported(self) -> LogitParameterization: ...

    @property
    def ordered(self) -> frozenset[str]:
        response = {self.data.response} if self.data.link != "baseline" else set()
        return super().ordered | self.data.design.ordinal_variables | response
