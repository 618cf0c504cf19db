"""The statsmodels methods that rest on the covariance of the parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from ordcat._common import Array, cached_property, listing
from ordcat.exceptions import InferenceError
from ordcat.tables.sampling import Calibration


class _Arrays(LikelihoodModelResults):
    """The results as plain arrays, which is how statsmodels' tests want them."""

    def __init__(
        self, results: WaldMethods, calibrated: Callable[[Array], Calibration]
    ) -> None:
        self.unusable = ~np.isfinite(results.bse.to_numpy())
        matrix = results.cov_params().to_numpy()
        params = np.nan_to_num(results.params.to_numpy())
        super().__init__(
            results.model, params, np.where(np.isfinite(matrix), matrix, 0)
        )
        self.results = results
        self.df_resid = results.nobs - results.df_model
        self.df_resid = getattr(results, "df_design", self.df_resid)
        self.use_t = results.use_t
        self.calibrated = calibrated

    def cov_params(self, r_matrix: Any = None, *args: Any, **options: Any) -> Any:
        if r_matrix is not None and options.get("cov_p") is None:
            rows = np.atleast_2d(r_matrix)
            if (bad := self.unusable & rows.any(axis=0)).any():
                raise InferenceError(
                    "The data do not determine "
                    f"{listing(self.results.params.index[bad])}, so there is no Wald "
                    "test. Use lr_test(), or fit_map()."
                )
        return super().cov_params(r_matrix, *args, **options)

    def _contrasts(self, hypotheses: Any) -> Array:
        return (
            patsy.DesignInfo(self.model.exog_names).linear_constraint(hypotheses).coefs
        )

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: Any = None) -> Any:
        """Each contrast has the df that it rests on."""
        test = super().t_test(r_matrix, cov_p=cov_p, use_t=use_t)
        if cov_p is not None or test.distribution != "t":
            return test
        df, factor = self.calibrated(self._contrasts(r_matrix))
        if (
            np.all(np.isinf(df) | (df == self.df_resid))
            and np.all(factor == 1)
            and self.df_resid > 0
        ):
            return test
        df = np.minimum(df, 1e9) * np.ones(np.size(test.tvalue))
        factor = factor * np.ones(len(df))
        df = np.reshape(df, np.shape(test.tvalue))
        shape = np.shape(test.tvalue)
        factor = np.reshape(factor, shape)
        sd = np.reshape(np.ravel(test.sd) * factor.ravel(), np.shape(test.sd))
        return ContrastResults(
            effect=test.effect, t=test.tvalue / factor, sd=sd, df_denom=df
        )

    def wald_test(self, r_matrix: Any, *args: Any, **options: Any) -> Any:
        """Under a design with d df, (d - k + 1) W / (k d) is F on k and d - k + 1 df.

        This is the adjusted Wald test of Korn and Graubard (1990), for k restrictions.
        """
        is_design = hasattr(self.results, "df_design")
        if not self.use_t or options.get("use_f") is False:
            return super().wald_test(r_matrix, *args, **options)
        contrasts = self._contrasts(r_matrix)
        count = np.linalg.matrix_rank(contrasts)
        own_df, factor = self.calibrated(contrasts)
        if is_design and count > self.df_resid:
            raise InferenceError(
                f"A Wald test of {count} restrictions needs as many design df, and "
                f"there are {self.df_resid}. Use lr_test() against the smaller model."
            )
        test = super().wald_test(r_matrix, *args, **options)
        count = test.df_num
        if not is_design:
            value = test.statistic / float(np.mean(np.square(factor)))
            return ContrastResults(
                F=value, df_num=count, df_denom=np.min(own_df, initial=1e9)
            )
        df = max(float(np.mean(own_df)), test.df_num)
        value = (
            test.statistic * (df - count + 1) / df / float(np.mean(np.square(factor)))
        )
        return ContrastResults(F=value, df_num=count, df_denom=df - count + 1)


class WaldMethods(LikelihoodModelResults, ABC):
    params: pd.Series
    scale = 1.0

    @abstractmethod
    def _covariance(self) -> Array: ...

    @abstractmethod
    def _std_err(self) -> Array: ...

    @abstractmethod
    def _calibrated(self, contrasts: Array) -> Calibration: ...

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors, given the active constraints; inf where undetermined."""
        return pd.Series(self._std_err(), self.params.index).where(self.params.notna())

    @cached_property
    def normalized_cov_params(self) -> pd.DataFrame:
        names = self.params.index
        defined = self.params.notna().to_numpy()
        matrix = np.where(np.outer(defined, defined), self._covariance(), np.nan)
        return pd.DataFrame(matrix, names, names)

    def cov_params(self, *args: Any, **options: Any) -> Any:
        """The covariance of the parameters, given the active constraints."""
        if args or options:
            return self._results.cov_params(*args, **options)
        return self.normalized_cov_params.copy()

    @property
    def _results(self) -> _Arrays:
        """statsmodels' multiple imputation looks for the plain arrays by this name."""
        return _Arrays(self, self._calibrated)

    @property
    def tvalues(self) -> pd.Series:
        """Each estimate over its standard error; NaN for one that is fixed."""
        return self.params / self.bse.where(self.bse > 0)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: Any = None) -> Any:
        """Test linear hypotheses one by one, given the active constraints."""
        return self._results.t_test(r_matrix, cov_p=cov_p, use_t=use_t)

    def wald_test(self, r_matrix: Any, *args: Any, **options: Any) -> Any:
        """Test linear hypotheses jointly, given the active constraints."""
        return self._results.wald_test(r_matrix, *args, **{"scalar": True, **options})

    def _terms(self) -> dict[str, Array]:
        """The positions of the parameters of each term."""
        raise InferenceError(
            f"{type(self.model).__name__} has no formula terms. Use wald_test() or "
            "lr_test()."
        )

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A joint Wald test for each term of the formula."""
        identity = np.eye(len(self.params))
        free = self.bse.to_numpy() != 0
        terms = {name: places[free[places]] for name, places in self._terms().items()}
        tests = [(n, identity[at]) for n, at in terms.items() if len(at) > skip_single]
        tests += extra_constraints or ()
        return self._results.wald_test_terms(True, tests, combine_terms, scalar)

    def t_test_pairwise(self, *args: Any, **options: Any) -> Any:
        """Not available; see the error for what to use."""
        raise InferenceError(
            "t_test_pairwise is not available. For differences between levels use "
            "estimate(oc.coef(term).diff()), or t_test()."
        )
