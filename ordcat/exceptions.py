"""The errors and warnings that ordcat raises."""

from __future__ import annotations

from statsmodels.tools import sm_exceptions

__all__ = [
    "BoundaryWarning",
    "CategoryOrderWarning",
    "ConstraintError",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "IdentificationWarning",
    "InferenceError",
    "LimitError",
    "MeaningWarning",
    "OrdcatError",
    "OrdcatWarning",
    "SeparationWarning",
    "SpecificationError",
    "StorageError",
]


class OrdcatError(ValueError):
    """Base of every ordcat error."""


class DataError(OrdcatError):
    """The data cannot be read as counts of ordered categories."""


class SpecificationError(OrdcatError):
    """A formula, prior or option does not fit the model."""


class ConstraintError(SpecificationError):
    """A quantity or constraint is unknown, unsupported or contradictory."""


class InferenceError(OrdcatError):
    """The theory behind a test or a posterior does not hold here."""


class LimitError(OrdcatError):
    """The job is past one of the stated size limits."""


class StorageError(OrdcatError):
    """Results cannot be written to a file, or read from it."""


class OrdcatWarning(sm_exceptions.ModelWarning):
    """Base of every ordcat warning."""


class DataWarning(OrdcatWarning):
    """The data were read, but perhaps not as they were meant."""


class CategoryOrderWarning(DataWarning):
    """Order matters, and the categories are merely alphabetical."""


class MeaningWarning(OrdcatWarning):
    """A constraint, quantity, formula or prior may not say what it seems to say."""


class ConvergenceWarning(OrdcatWarning, sm_exceptions.ConvergenceWarning):
    """A fit, some replicates or a sampler did not converge."""


class BoundaryWarning(OrdcatWarning):
    """The estimate lies at infinity or on the edge of the parameter space."""


class SeparationWarning(BoundaryWarning, sm_exceptions.PerfectSeparationWarning):
    """The predictors separate the responses, so coefficients are infinite."""


class IdentificationWarning(OrdcatWarning):
    """The data do not determine some parameters."""
