"""The chi-bar-square distribution."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import optimize, special

from ordcat._common import Array, Limit, Seed, check_count, entropy_of, slices
from ordcat._tolerances import HALF_PRECISION, SLIGHT, SOLVED_ZERO, TRACE_SHARE
from ordcat.exceptions import SpecificationError
from ordcat.solvers.projection import count_binding
from ordcat.storage import Stored

_MOST_INEQUALITIES = Limit(1_000)


class Cone(NamedTuple):
    """Inequalities near a fit: their estimates are ``values + root @ normal``."""

    values: Array
    root: Array
    active: Array


def reduced_root(root: Array) -> tuple[Array, Array]:
    """Rows of length one, in as few columns as their rank; also the old lengths."""
    cure = "Use method='conditional' or 'bootstrap'."
    _MOST_INEQUALITIES.check(len(root), "Inequalities for chi-bar-square weights", cure)
    lengths = np.linalg.norm(root, axis=1)
    lengths = np.where(lengths > TRACE_SHARE, lengths, np.inf)
    if not root.size:
        return np.zeros((len(root), 0)), lengths
    left, values, _ = np.linalg.svd(root / lengths[:, None], full_matrices=False)
    kept = values > SLIGHT
    return left[:, kept] * values[kept], lengths


def _exact_binding(correlation: Array) -> Array:
    """Up to three independent rows: orthant probabilities, and sums of one half."""

    def orthant(matrix: Array) -> float:
        scale = np.sqrt(np.diag(matrix))
        pairs = (matrix / np.outer(scale, scale))[np.triu_indices(k, 1)]
        return 2.0**-k * (1 + 2 / np.pi * np.arcsin(np.clip(pairs, -1, 1)).sum())

    k = len(correlation)
    if k < 2:
        return np.full(k + 1, 1 / (k + 1))
    none = orthant(correlation)
    every = orthant(np.linalg.inv(correlation))
    middle = [0.5] if k == 2 else [0.5 - every, 0.5 - none]
    return np.array([none, *middle, every])


def binding_weights(
    root: Array,
    values: Array | None,
    rng: Seed,
    reps: int | None = None,
    *,
    precise: bool = False,
) -> tuple[Array, int]:
    """The chance that 0, 1, ... independent rows bind, and the draws behind it.

    The estimates ``values + root @ normal`` are projected onto the positive orthant.
    """
    root, lengths = reduced_root(root)
    mean = np.zeros(len(root)) if values is None else np.maximum(values, 0) / lengths
    # A row this many standard errors from zero never binds.
    near = np.isfinite(lengths) & (mean < 8)
    if not near.all():
        root = reduced_root(root[near])[0]
        mean = mean[near]
    k, rank = root.shape
    central = not (mean > SLIGHT).any()
    if central and k == rank <= 3:
        return _exact_binding(root @ root.T), 0
    # A p value averages chi-square tails over the weights, so it needs far fewer draws.
    if reps is None and not precise:
        reps = 100_000 if k == rank <= 9 else int(np.clip(2e6 / k**2, 400, 3000))
    elif reps is None:
        reps = 100_000 if k == rank <= 16 else int(np.clip(2e7 / k**2, 1000, 20_000))
    generator = np.random.default_rng(entropy_of(0 if rng is None else rng))
    counts = np.zeros(rank + 1)
    for part in slices(reps, 4 * k):
        noise = generator.standard_normal((part.stop - part.start, rank))
        counts += np.bincount(count_binding(root, mean, noise), minlength=rank + 1)
    halves = np.array([counts[::2].sum(), counts[1::2].sum()])
    if central and halves.all():  # the even and the odd weights each add up to 1/2
        return counts / (2 * np.resize(halves, rank + 1)), reps
    return counts / reps, reps


class ChiBarSquare(Stored):
    """A mixture of chi-square distributions: the null law of tests of order.

    Parameters
    ----------
    weights : array_like
        The weights of 0, 1, 2, ... degrees of freedom. They add up to 1.
    reps : int
        The number of draws behind simulated weights; 0 if they are exact.

    Attributes
    ----------
    weights : Series
        By degrees of freedom.

    Examples
    --------
    >>> round(oc.ChiBarSquare([0.5, 0.5]).ppf(0.95), 3)
    2.706
    """

    def __init__(self, weights: ArrayLike, *, reps: int = 0) -> None:
        values = np.array(weights, dtype=float)
        if (
            values.ndim != 1
            or (values < -TRACE_SHARE).any()
            or not abs(values.sum() - 1) < 2e-3
        ):
            raise SpecificationError(
                "weights must be a list of numbers of 0 or more that add up to 1, one "
                "for each of 0, 1, 2, ... degrees of freedom."
            )
        self._weights = np.maximum(values, 0) / np.maximum(values, 0).sum()
        self.reps = check_count("reps", reps, 0)

    @classmethod
    def from_covariance(
        cls, cov: ArrayLike, *, reps: int | None = None, rng: Seed = None
    ) -> ChiBarSquare:
        """The law of the test of ``theta = 0`` against ``theta >= 0``.

        The weight of k degrees of freedom is the chance that the restricted
        estimate lies on a face of dimension k. Reverse the weights for the test of
        ``theta >= 0`` against no restriction.

        Parameters
        ----------
        cov : array_like
            The covariance of the estimates of theta; it may be singular.
        reps : int, optional
            Draws, where no closed form is used (past three constraints). By default
            100,000, and fewer for over 16 constraints or dependent ones.
        rng : int or Generator, optional
            A fixed seed by default.

        Examples
        --------
        >>> oc.ChiBarSquare.from_covariance([[1, 0], [0, 1]]).weights.tolist()
        [0.25, 0.5, 0.25]
        """
        matrix = np.atleast_2d(np.array(cov, dtype=float))
        valid = matrix.shape == matrix.shape[:1] * 2 and np.isfinite(matrix).all()
        if valid and (valid := (np.diag(matrix) >= 0).all()):
            scale = np.sqrt(np.where(np.diag(matrix) > 0, np.diag(matrix), 1))
            matrix = matrix / np.outer(scale, scale)
            values, vectors = np.linalg.eigh(matrix)
            valid = (
                np.allclose(matrix, matrix.T, atol=HALF_PRECISION)
                and (values > -HALF_PRECISION).all()
            )
        if not valid:
            raise SpecificationError(
                "cov must be a finite, symmetric, positive semi-definite matrix."
            )
        root = vectors[:, values > SOLVED_ZERO] * np.sqrt(values[values > SOLVED_ZERO])
        draws = None if reps is None else check_count("reps", reps)
        weights, draws = binding_weights(root, None, rng, draws, precise=True)
        return cls(weights[::-1], reps=draws)

    def __repr__(self) -> str:
        return f"ChiBarSquare({self._weights.round(4).tolist()})"

    @property
    def weights(self) -> pd.Series:
        index = pd.RangeIndex(len(self._weights), name="df")
        return pd.Series(self._weights, index, name="weight", copy=True)

    @property
    def weights_se(self) -> pd.Series:
        """The Monte Carlo standard error of each weight."""
        variance = self.weights * (1 - self.weights) / (self.reps or np.inf)
        return (variance**0.5).rename("std_err")

    def _tails(self, x: ArrayLike) -> Array:
        at = np.asarray(x, dtype=float)[..., None]
        tails = special.chdtrc(np.arange(1, len(self._weights)), np.maximum(at, 0))
        return np.concatenate([np.where(np.isnan(at), np.nan, at < 0), tails], axis=-1)

    def sf(self, x: ArrayLike) -> Any:
        """The chance of a value above x."""
        return _plain(np.minimum(self._tails(x) @ self._weights, 1))

    def sf_se(self, x: ArrayLike) -> Any:
        """The Monte Carlo standard error of :meth:`sf`."""
        variance = self._tails(x) ** 2 @ self._weights - np.square(self.sf(x))
        return _plain(np.sqrt(np.maximum(variance, 0) / (self.reps or np.inf)))

    def cdf(self, x: ArrayLike) -> Any:
        """The chance of a value of at most x."""
        return 1 - self.sf(x)

    def ppf(self, q: ArrayLike) -> Any:
        """The least value at which :meth:`cdf` reaches q."""

        def quantile(level: float) -> float:
            if not 0 <= level <= 1:
                return np.nan
            if 1 - level >= self.sf(0):
                return 0.0
            top = special.chdtri(len(self._weights), 1 - level)
            if np.isinf(top):
                return top
            return optimize.brentq(lambda x: self.sf(x) - (1 - level), 0, top)

        return _plain(np.vectorize(quantile, otypes=[float])(q))

    def mean(self) -> float:
        """The expected value."""
        return float(self._weights @ np.arange(len(self._weights)))

    def rvs(self, size: Any = None, rng: Seed = None) -> Any:
        """Random draws."""
        generator = np.random.default_rng(rng)
        df = generator.choice(len(self._weights), size, p=self._weights)
        return generator.gamma(np.asarray(df) / 2, 2.0)


def _plain(values: Array) -> Any:
    return float(values) if np.ndim(values) == 0 else values


def f_bar_tail(law: ChiBarSquare, statistic: float, df: float) -> tuple[float, float]:
    """``sum(w[k] P(F(k, df) > statistic / k))``, and its Monte Carlo error.

    It is exact where the covariance is known up to a variance that has so many df.
    """
    if np.isinf(df):
        return law.sf(statistic), law.sf_se(statistic)
    weights = law.weights.to_numpy()[1:]
    sizes = np.arange(1, len(weights) + 1)
    tails = special.fdtrc(sizes, df, statistic / sizes)
    variance = max(tails**2 @ weights - (tails @ weights) ** 2, 0)
    return float(tails @ weights), float(variance / (law.reps or np.inf)) ** 0.5
