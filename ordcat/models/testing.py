"""The tests, bootstraps and power calculations that all results offer."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from typing import Any

import pandas as pd

from ordcat._common import (
    Seed,
    as_tuple,
    check_alpha,
    check_choice,
    check_count,
    listing,
    warn,
)
from ordcat.constraints.algebra import (
    Constraint,
    Quantity,
    as_numbers,
    mentions,
)
from ordcat.constraints.curves import tested_part
from ordcat.exceptions import MeaningWarning, SpecificationError
from ordcat.inference.bootstrap import BootstrapResults
from ordcat.inference.doses import MinimumEffectiveDose
from ordcat.inference.hypotheses import nested_pair, pair_for
from ordcat.inference.lr import LRTest, OrderTest
from ordcat.inference.power import power_at
from ordcat.inference.replicates import Run
from ordcat.inference.sample_size import cases_for, with_allocation
from ordcat.likelihood.fit import Fit
from ordcat.plotting import estimates


class TestMethods(ABC):
    @abstractmethod
    def _fit_for_testing(self) -> Fit: ...

    @property
    @abstractmethod
    def _shown(self) -> list[str]: ...

    def lr_test(
        self,
        against: str | TestMethods = "saturated",
        method: str | None = None,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> LRTest:
        """Test this model against another by their likelihood ratio.

        Parameters
        ----------
        against : str or Results
            ``"saturated"``; ``"unconstrained"``, without the inequalities;
            ``"equality"``, with them as equalities; or a nested model's results. The
            smaller model is the null.
        method : str, optional
            ``"chi2"``, ``"bootstrap"``, ``"double-bootstrap"``,
            ``"bootstrap-equality"``, ``"chibar"``, ``"chibar-local"``,
            ``"chibar-active"``, ``"chibar-binomial"``, ``"chibar-bartlett"``,
            ``"bounds"``, ``"conditional"``, ``"conditional-bartlett"``,
            ``"conditional-bootstrap"``, ``"wishart"``,
            ``"exact"`` or, for a survey, ``"rao-scott"``. The default is ``"chi2"``
            where it holds, else ``"bootstrap"``. One that does not hold is refused.
        reps : int, optional
            Bootstrap replicates: by default 1,000, or where they are slow, up to 199
            that stop once the p value is settled. Simulated weights use far more by
            default, and this many if it is over 1,000.
        rng : int or Generator, optional
            The same seed gives the same result for any ``n_jobs``.
        n_jobs : int
            Workers, through joblib; -1 for all.
        progress : bool, optional
            Whether to show a progress bar; by default only in long runs.

        Returns
        -------
        LRTest

        Examples
        --------
        >>> table = oc.datasets.load("job_satisfaction")
        >>> positive = oc.log_odds_ratios() >= 0
        >>> res = oc.ProbabilityModel(table, constraints=positive).fit()
        >>> test = res.lr_test("equality", method="chibar")
        >>> round(test.statistic, 2), round(test.pvalue, 2)
        (11.59, 0.01)
        """
        fit = self._fit_for_testing()
        if not isinstance(against, (TestMethods, str)):
            raise SpecificationError(
                "against must be 'saturated', 'unconstrained', 'equality' or the "
                f"results of another model's fit(), not {type(against).__name__}."
            )
        run = Run(reps, rng, n_jobs, progress)
        with run.showing("testing"):
            if isinstance(against, str):
                return LRTest(pair_for(fit, against), method, run)
            return LRTest(nested_pair(fit, fit_for_testing(against)), method, run)

    def order_test(
        self,
        method: str | None = None,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
        *,
        alpha: float = 0.05,
        only: Constraint | str | None = None,
    ) -> OrderTest:
        """Test for a trend, and for a violation of the order, together.

        Parameters
        ----------
        method : str, optional
            For the test of violation. The default is ``"conditional"``, or for RC
            scores and latent classes ``"double-bootstrap"``; classes without a
            significant trend get ``"bootstrap-equality"``. The trend is tested by
            ``"chibar"`` where that holds, and otherwise by the bootstrap. In thin data
            they are ``"conditional-bootstrap"`` and ``"bootstrap"``. A plain or double
            bootstrap that is named here serves both tests, and ``"exact"`` the trend.
        reps, rng, n_jobs, progress
            As in :meth:`lr_test`.
        alpha : float
            The level behind the conclusion.
        only : Constraint or str, optional
            A part of the constraints to test, or a term such as ``"mono(age)"``; the
            rest hold in all three fits.

        Returns
        -------
        OrderTest

        Examples
        --------
        >>> table = oc.datasets.load("job_satisfaction")
        >>> positive = oc.log_odds_ratios() >= 0
        >>> res = oc.ProbabilityModel(table, constraints=positive).fit()
        >>> res.order_test().table["statistic"].round(2).tolist()
        [11.59, 0.44]
        """
        run = Run(reps, rng, n_jobs, progress)
        fit = self._fit_for_testing()
        part = None if only is None else tested_part(only, fit.family.constraint)
        with run.showing("testing"):
            return OrderTest(fit, method, run, alpha, part)

    def power(
        self,
        sizes: Any,
        reps: int | None = None,
        rng: Seed = None,
        alpha: float = 0.05,
        *,
        only: Constraint | str | None = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The power of the test for a trend, if this fit were the truth.

        Parameters
        ----------
        sizes : int or list of int
            Total numbers of cases. Groups that are fixed keep their shares.
        reps : int, optional
            By default 1,000 for each size, or where they are slow, down to 100.
        rng, n_jobs, progress
            As in :meth:`lr_test`.
        alpha : float
            The level of the test.
        only : Constraint or str, optional
            As in :meth:`order_test`.

        Returns
        -------
        DataFrame
            By size: ``power`` and its ``std_err``, and ``power_unordered`` for the
            chi-square test of the same null that ignores the order.

        Examples
        --------
        >>> order = oc.stochastic_order("col", by="row")
        >>> plan = oc.ProbabilityModel([[80, 20], [70, 30], [60, 40]], given="row",
        ...                            constraints=order).fit()
        >>> plan.power([150, 300], rng=1)["power"].round(1).tolist()
        [0.7, 0.9]
        """
        check_alpha(alpha)
        fit, part = self._plan(only)
        run = Run(reps, rng, n_jobs, progress, alpha).checked()
        totals = [check_count("sizes", size, 2) for size in as_tuple(sizes)]
        rows = [power_at(fit, total, run, part) for total in totals]
        columns = ["power", "std_err", "power_unordered"]
        return pd.DataFrame(rows, pd.Index(totals, name="n"), columns)

    def sample_size(
        self,
        power: float = 0.8,
        alpha: float = 0.05,
        *,
        allocation: Any = None,
        only: Constraint | str | None = None,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> int:
        """The total cases that give the test for a trend some power, under this fit.

        Fit a pilot study, or the table that you expect. The answer comes from the
        test's large-sample law, and is corrected by simulation.

        Parameters
        ----------
        power : float
        alpha : float
            The level of the one-sided test; for a two-sided 5%, give 0.025.
        allocation : list or dict, optional
            The shares of the arms, such as ``[2, 1]``; by default those of the data.
        only : Constraint or str, optional
            As in :meth:`order_test`.
        reps, rng, n_jobs, progress
            As in :meth:`lr_test`; the seed is fixed by default.

        Returns
        -------
        int

        Examples
        --------
        >>> table = pd.DataFrame([[60, 40], [40, 60]])
        >>> table = table.rename_axis(index="arm", columns="y")
        >>> order = oc.stochastic_order("y", by="arm")
        >>> res = oc.ProbabilityModel(table, given="arm", constraints=order).fit()
        >>> 140 < res.sample_size(0.8) < 170
        True
        """
        check_alpha(alpha)
        if not (isinstance(power, numbers.Real) and alpha < float(power) < 1):
            raise SpecificationError(
                "power must lie between alpha and 1, as in 0.8; no sample size gives "
                f"{power!r}."
            )
        fit, part = self._plan(only)
        if allocation is not None:
            fit = with_allocation(fit, allocation)
        run = Run(reps, 0 if rng is None else rng, n_jobs, progress, alpha).checked()
        return cases_for(fit, power, run, part)

    def _plan(self, only: Constraint | str | None) -> tuple[Fit, Constraint | None]:
        """The fit that is taken as the truth, and the part of its order to test."""
        fit = self._fit_for_testing()
        fit.family.sampling.require_likelihood(
            "Power calculations",
            "Fit without survey=, and multiply the size by the design effect.",
        )
        if only is not None:
            return fit, tested_part(only, fit.family.constraint)
        terms = sorted(fit.hypothesis().terms)
        if terms[1:] and mentions(fit.family.constraint, "rises"):
            warn(
                f"This is for the joint trend in {listing(terms)}, which any one of "
                "them can carry. For one effect, give its order as only=.",
                MeaningWarning,
            )
        return fit, None

    def minimum_effective_dose(
        self,
        quantity: Quantity,
        margin: float = 0,
        alpha: float = 0.05,
        *,
        control: Any = None,
        direction: str | None = None,
        reps: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> MinimumEffectiveDose:
        """Find the lowest dose that beats the control, as all higher ones do.

        From the highest dose down, the default test for a trend is applied to the doses
        up to it. With a margin, each is tested against the control alone.

        Parameters
        ----------
        quantity : Quantity
            It runs along the doses, as ``superiority(y, by="dose")`` or
            ``coef("C(dose)")``.
        margin : float
            By how much a dose must beat the control, in the units of the quantity.
        alpha : float
        control : label, optional
            By default the first level.
        direction : {"increasing", "decreasing"}, optional
            The way in which an effective dose moves the quantity. By default that of
            the model's order, and without one upwards.
        reps, rng, progress
            As in :meth:`lr_test`; the seed is fixed by default.

        Returns
        -------
        MinimumEffectiveDose
        """
        check_alpha(alpha)
        check_choice("direction", direction, (None, "increasing", "decreasing"))
        run = Run(reps, 0 if rng is None else rng, 1, progress, alpha)
        with run.showing("testing"):
            return MinimumEffectiveDose(
                self._fit_for_testing(),
                quantity,
                as_numbers(margin, "margin"),
                control,
                direction,
                run,
            )

    def plot_power(self, sizes: Any, *, ax: Any = None, **options: Any) -> Any:
        """Draw :meth:`power` at some sizes, or a frame from it; return the figure.

        Examples
        --------
        >>> order = oc.log_odds_ratios() >= 0
        >>> plan = oc.ProbabilityModel([[30, 20], [20, 30]], constraints=order).fit()
        >>> figure = plan.plot_power([50, 100, 200], reps=200, rng=1)
        """
        if not isinstance(sizes, pd.DataFrame):
            sizes = self.power(sizes, **options)
        return estimates.power_curves(sizes, ax)

    def bootstrap(
        self,
        reps: int | None = None,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool | None = None,
    ) -> BootstrapResults:
        """Refit to data simulated from this fit; the active set is free to vary.

        In a survey, clusters are resampled within their strata instead.

        Parameters
        ----------
        reps : int, optional
            By default 1,000, or where they are slow, down to 200.
        rng, n_jobs, progress
            As in :meth:`lr_test`.

        Returns
        -------
        BootstrapResults

        Examples
        --------
        >>> res = oc.AssociationModel(oc.datasets.load("mental_health")).fit()
        >>> res.bootstrap(200, rng=1).replicates["phi"].shape
        (200,)
        """
        run = Run(reps, rng, n_jobs, progress)
        return BootstrapResults(self._fit_for_testing(), run, self._shown)


def fit_for_testing(results: TestMethods) -> Fit:
    return results._fit_for_testing()
