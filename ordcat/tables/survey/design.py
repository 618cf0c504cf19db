"""The description of a survey design."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from ordcat._common import as_tuple, check_choice, listing
from ordcat.exceptions import SpecificationError
from ordcat.storage import Stored

METHODS = (
    "jackknife",
    "jkn",
    "jk2",
    "brr",
    "fay",
    "bootstrap",
    "successive-differences",
)
_LONELY = (None, "fail", "adjust", "average", "certainty", "remove")
_ALIASES = {
    "jk1": "jackknife",
    "sdr": METHODS[-1],
    "successive-difference": METHODS[-1],
}


@dataclass(frozen=True, kw_only=True)
class SurveyDesign(Stored):
    """How a survey was sampled, by the names of columns; pass it as ``survey=``.

    Parameters
    ----------
    weights : str, optional
        The sampling weights. Cases of weight 0 lie outside the domain. Without it they
        follow from ``fpc``, or are equal.
    strata : str, optional
    clusters : str or list of str, optional
        The sampling units of each stage, nested in the strata.
    fpc : str or list of str, optional
        For each stage, the number of units in the population of the stratum or
        cluster, or else the share that was sampled. Stages after the first count only
        with it.
    replicate_weights : list of str or str, optional
        Columns of full replicate weights, or a regular expression for their names.
        They take the place of ``strata``, ``clusters`` and ``fpc``.
    replicate_method : str, optional
        ``"jackknife"`` (JK1), ``"JKn"``, ``"JK2"`` (paired), ``"brr"``, ``"fay"``,
        ``"bootstrap"`` or ``"successive-differences"``; it sets the default of
        ``scale``.
    scale : float or list of float, optional
        What multiplies each replicate's squared deviation. A stratified jackknife (JKn)
        needs it: ``(n - 1) / n`` for the n clusters of each replicate's stratum.
    mse : bool, optional
        Whether replicates deviate from the full sample's estimate, as most agencies
        have it, or from their own mean. By default the former for JK2 alone.
    multipliers : bool
        Whether the replicate columns are factors that multiply ``weights``.
    lonely : {None, "adjust", "average", "certainty", "remove"}
        For a stratum with one cluster, which is an error by default: measure it from
        the overall mean, give it the mean variance of the others, or give it none.

    Examples
    --------
    >>> data = pd.DataFrame({"y": [0, 1, 1, 1, 0, 0, 1, 0], "w": [1, 2] * 4,
    ...                      "psu": [1, 1, 2, 2, 3, 3, 4, 4]})
    >>> design = oc.SurveyDesign(weights="w", clusters="psu")
    >>> res = oc.ProbabilityModel.from_formula("y ~ 1", data, survey=design).fit()
    >>> res.df_design, res.bse.round(3).tolist()
    (3, [0.215, 0.215])
    """

    weights: str | None = None
    strata: str | None = None
    clusters: str | Sequence[str] | None = None
    fpc: str | Sequence[str] | None = None
    replicate_weights: str | Sequence[str] | None = None
    replicate_method: str | None = None
    scale: float | Sequence[float] | None = None
    lonely: str | None = None
    mse: bool | None = None
    multipliers: bool = False

    def __post_init__(self) -> None:
        for option in ("weights", "strata", "clusters", "fpc", "replicate_weights"):
            value = getattr(self, option)
            names = as_tuple(value)
            several = option not in ("weights", "strata")
            named = all(isinstance(name, str) for name in names)
            if not named or (names[1:] and not several):
                raise SpecificationError(
                    f"{option}= must name {'columns' if several else 'one column'} of "
                    "the data, not hold values. Add them to the frame first."
                )
            if value is not None and not isinstance(value, str):
                object.__setattr__(self, option, names if several else names[0])
        if self.scale is not None and np.ndim(self.scale):
            object.__setattr__(self, "scale", as_tuple(np.asarray(self.scale).tolist()))
        check_choice("mse", self.mse, (None, True, False))
        check_choice("lonely", self.lonely, _LONELY)
        if self.replicate_method is not None:
            check_choice("replicate_method", self.method, METHODS)
        if self.replicate_weights is None:
            if self.replicate_method or self.scale is not None or self.multipliers:
                raise SpecificationError(
                    "replicate_method=, scale= and multipliers= need "
                    "replicate_weights=."
                )
            if len(as_tuple(self.fpc)) > max(len(as_tuple(self.clusters)), 1):
                raise SpecificationError(
                    "fpc= names more stages than clusters= does. Give one for each "
                    "stage at most."
                )
        elif self.strata or self.clusters or self.fpc or not self.weights:
            raise SpecificationError(
                "replicate_weights= carry the whole design: give weights= with them, "
                "and leave strata=, clusters= and fpc= out."
            )
        elif self.replicate_method is None and self.scale is None:
            raise SpecificationError(
                "replicate_weights= need scale=, or a replicate_method= from "
                f"{listing(map(repr, METHODS))}. The survey's documentation gives them."
            )

    @property
    def method(self) -> str:
        """``replicate_method``, in its usual spelling."""
        name = re.sub(r"[ _]", "-", str(self.replicate_method).lower())
        return _ALIASES.get(name, name)

    def __repr__(self) -> str:
        options = ((f.name, getattr(self, f.name), f.default) for f in fields(self))
        given = (
            f"{name}={value!r}" for name, value, usual in options if value != usual
        )
        return f"SurveyDesign({', '.join(given)})"
