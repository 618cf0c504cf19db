"""The dose at which the response has some probability, and its interval."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

from ordcat._common import Array, cached_property, check_choice, slices, warn
from ordcat._tolerances import HALF_PRECISION, LEAST_POSITIVE, NEGLIGIBLE
from ordcat.constraints.bound import BoundQuantity
from ordcat.exceptions import (
    BoundaryWarning,
    DataError,
    MeaningWarning,
    SpecificationError,
)
from ordcat.families.logit.regression import RegressionFamily
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection

_LEAST_CHANCE = 2 * HALF_PRECISION  # nearer to 0 or 1, a band is not on the logit scale
_BEYOND = np.geomspace(0.02, 1000, 32)  # in ranges of the doses given
_STEP = 1e-5  # of that range, for the slope of the curve


class DoseCurve:
    """The chance of some levels at each dose, averaged over the other predictors."""

    def __init__(
        self,
        family: RegressionFamily,
        dose: str,
        at: Mapping[str, object],
        summarised: Callable[[BoundQuantity, pd.Index], pd.DataFrame],
    ) -> None:
        data = family.data
        for name in (dose, *at):
            check_choice("predictor", name, data.covariates.names)
        if dose not in data.numeric:
            raise SpecificationError(
                f"{dose} is a factor here, so there is no curve between its levels. "
                f"Fit it as a number, or as mono({dose}); for the doses given, use "
                "minimum_effective_dose()."
            )
        self.family = family
        self.dose = dose
        self.summarised = summarised
        frame = data.covariates.frame(data.table)
        self.low, self.high = float(frame[dose].min()), float(frame[dose].max())
        frame = frame.assign(**{**at, dose: self.low})
        groups = frame.groupby(list(frame), observed=True, sort=False).ngroup()
        self.others = frame[~groups.duplicated()]
        self.shares = (
            np.bincount(groups, data.outcomes.totals) / data.outcomes.totals.sum()
        )
        self.given = np.union1d(
            np.linspace(self.low, self.high, 25),
            np.quantile(data.table.levels[dose].to_numpy(float), np.linspace(0, 1, 13)),
        )

    def _rows(self, doses: Array) -> Array:
        frame = self.others.iloc[np.tile(np.arange(len(self.others)), len(doses))]
        return self.family.data.rows_for(
            frame.assign(**{self.dose: doses.repeat(len(self.others))})
        )[0]

    def _is_defined(self, dose: float) -> bool:
        try:
            return bool(np.isfinite(self._rows(np.array([dose]))).all())
        except DataError:  # as a logarithm is at 0, and a spline beyond its knots
            return False

    @cached_property
    def grid(self) -> Array:
        """The doses given, and others far beyond them where the formula allows."""
        span = self.high - self.low
        outer = [self.low - span * _BEYOND, self.high + span * _BEYOND]
        if self.low > 0 and not self._is_defined(outer[0][-1]):
            outer[0] = self.low / (1 + _BEYOND) ** 2
        return np.sort(
            np.concatenate(
                [self.given, *(each for each in outer if self._is_defined(each[-1]))]
            )
        )

    def function(self, doses: Array, levels: Array) -> Function:
        """``levels`` is a mask of the response's."""
        weights = np.outer(self.shares, levels).ravel()

        def averaged(chosen: Array) -> Function:
            places = np.arange(len(chosen)).repeat(len(weights))
            averaging = selection(places, len(chosen), np.tile(weights, len(chosen))).T
            rows = self._rows(chosen)
            return self.family.parameterization.probabilities_at(rows).mapped(averaging)

        parts = slices(len(doses), 20 * len(weights))
        return functions.concatenate(
            [functions.on_demand(partial(averaged, doses[part])) for part in parts]
        )

    def band(self, doses: Array, levels: Array) -> pd.DataFrame:
        bound = BoundQuantity(
            self.function(doses, levels),
            (),
            np.full(len(doses), "", object),
            np.ones(len(doses), bool),
            (0, 1),
        )
        return self.summarised(bound, pd.Index(doses))

    def _end(
        self, inside: float, outside: float, levels: Array, probability: float
    ) -> float:
        """Where the band leaves the probability, between two doses."""
        for _ in range(2):
            doses = np.linspace(inside, outside, 8)
            gaps = _beyond_band(self.band(doses, levels), probability)
            k = max(int((gaps > 0).argmax()), 1)
            inside, outside = doses[k - 1 : k + 1]
        return float(
            inside
            + (outside - inside) * np.clip(gaps[k - 1] / (gaps[k - 1] - gaps[k]), 0, 1)
        )

    def solved(
        self, band: pd.DataFrame, levels: Array, probability: float, x: Array
    ) -> list[float]:
        """The dose, its error, and the ends of those whose band has the probability."""
        grid = self.grid
        excess = self.function(grid, levels)(x)[0] - probability
        (crossings,) = np.nonzero(
            (excess[:-1] * excess[1:] <= 0) & (excess[:-1] != excess[1:])
        )
        said = f"a probability of {probability:g}"
        if not len(crossings):
            warn(
                f"The curve in {self.dose} never reaches {said}: it is flat, or stays "
                f"between {excess.min() + probability:.3g} and "
                f"{excess.max() + probability:.3g}. That dose is given as NaN.",
                BoundaryWarning,
            )
            return [np.nan] * 4
        distances = np.maximum(
            np.maximum(self.low - grid[crossings], grid[crossings + 1] - self.high), 0
        )
        k = crossings[distances.argmin()]
        span = self.high - self.low
        dose = optimize.brentq(
            lambda d: self.function(np.array([d]), levels)(x)[0, 0] - probability,
            grid[k],
            grid[k + 1],
            xtol=NEGLIGIBLE * span,
        )
        around = np.clip(dose + _STEP * span * np.array([-1, 1]), grid[k], grid[k + 1])
        slope = np.diff(self.function(around, levels)(x)[0]) / np.diff(around)
        error = self.band(np.array([dose]), levels)["std_err"].iloc[0] / abs(slope[0])
        # Far outside the doses, a probability that rounds to 0 or 1 has no band.
        has_band = abs(band["estimate"].to_numpy() - 0.5) < 0.5 - _LEAST_CHANCE
        has_band |= np.isin(grid, self.given)
        rejected = np.flatnonzero((_beyond_band(band, probability) > 0) & has_band)
        lower, upper = -np.inf, np.inf
        if len(below := rejected[rejected <= k]):
            inside = min(grid[below[-1] + 1], dose)
            lower = self._end(inside, grid[below[-1]], levels, probability)
        if len(above := rejected[rejected > k]):
            inside = max(grid[above[0] - 1], dose)
            upper = self._end(inside, grid[above[0]], levels, probability)
        if np.isinf(upper - lower):
            warn(
                f"The curve in {self.dose} may be flat, or never reach {said}, so that "
                "dose has no finite interval.",
                BoundaryWarning,
            )
        if distances.min() > 0:
            warn(
                f"The dose for {said} lies outside those given ({self.low:g} to "
                f"{self.high:g}), so it rests on the form of the curve alone.",
                BoundaryWarning,
            )
        elif (distances == 0).sum() > 1 and excess[k + 1]:
            warn(
                f"The curve passes {said} more than once; the lowest dose is given.",
                MeaningWarning,
            )
        return [dose, error, lower, upper]


def _beyond_band(band: pd.DataFrame, probability: float) -> Array:
    """In logits; positive where the band leaves the probability out."""
    ends = band[["lower", "upper"]].to_numpy().clip(LEAST_POSITIVE, np.nextafter(1, 0))
    ends = special.logit(ends) - special.logit(probability)
    return np.maximum(ends[:, 0], -ends[:, 1])
