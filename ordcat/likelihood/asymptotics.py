"""What the large-sample laws of the tests of order need to know of a fit."""

from __future__ import annotations

from collections.abc import Callable

from ordcat._common import Array
from ordcat.likelihood.covariances import Covariances
from ordcat.likelihood.solved import Part, Solved
from ordcat.normal.chibar import Cone
from ordcat.solvers.functions import Point
from ordcat.solvers.problem import Estimates


class Asymptotics(Part):
    def __init__(self, solved: Solved, covariances: Covariances) -> None:
        super().__init__(solved)
        self.covariances = covariances
        self.information = covariances.information
        self.active_set = covariances.active_set

    def cone(self, corner: Callable[[], Estimates], least_favourable: bool) -> Cone:
        """The inequalities near the fit; ``corner`` gives the fit in which all bind."""
        rows = self.parameterization.rows
        active = self.active_set.active
        values = self.point.value(rows.function)[0] * ~active
        root = self.root_of_inequalities(corner, least_favourable)
        return Cone(values[~rows.equality], root, active[~rows.equality])

    def root_of_inequalities(
        self, corner: Callable[[], Estimates], least_favourable: bool
    ) -> Array:
        """A root of their covariance: at the corner, or else at the fit."""
        source = corner() if least_favourable else self.estimates
        return self.covariances.cone_root(
            Point(source.x), self.information.under(source)
        )

    def thinness(self) -> float:
        """How far the data are from the large sample that chi-square tests assume."""
        return 0.0

    def inflation(self, active_only: bool) -> float:
        """By what factor few cases raise the mean of G² for the inequalities."""
        return 1.0

    def wishart_shape(self, null_df: int) -> tuple[int, int] | None:
        """Of the matrix whose top eigenvalue G² follows, under a null of so many df."""
        return None
