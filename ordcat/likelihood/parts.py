"""The classes of a family's fits."""

from __future__ import annotations

from typing import NamedTuple

from ordcat.likelihood.active_set import ActiveSet
from ordcat.likelihood.asymptotics import Asymptotics
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.diagnosis import Diagnosis
from ordcat.likelihood.dimensions import Dimensions
from ordcat.likelihood.information import Information
from ordcat.likelihood.limits import Limits
from ordcat.likelihood.parameters import Parameters
from ordcat.likelihood.quantities import Quantities
from ordcat.likelihood.table_fit import TableFit


class FitParts(NamedTuple):
    """The defaults need only a likelihood; a family replaces what it knows better."""

    active_set: type[ActiveSet] = ActiveSet
    information: type[Information] = Information
    parameters: type[Parameters] = Parameters
    covariances: type[Covariances] = Covariances  # unless there is a survey design
    limits: type[Limits] = Limits
    dimensions: type[Dimensions] = Dimensions
    quantities: type[Quantities] = Quantities
    diagnosis: type[Diagnosis] = Diagnosis
    asymptotics: type[Asymptotics] = Asymptotics
    table_fit: type[TableFit] | None = None
