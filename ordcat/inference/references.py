"""The reference distribution of a likelihood-ratio statistic, by method."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special

from ordcat._common import Array, entropy_of, slices, warn
from ordcat._tolerances import LEAST_POSITIVE, SLIGHT
from ordcat.exceptions import ConstraintError, DataWarning, InferenceError
from ordcat.inference.design_effects import design_scale
from ordcat.inference.exact import conditioning
from ordcat.inference.hypotheses import Pair, equality_variant
from ordcat.inference.reference import Reference, from_draws
from ordcat.inference.replicates import DEFAULT_REPS, Job, Run
from ordcat.inference.stopping import StoppingRule
from ordcat.likelihood.fit import Fit
from ordcat.likelihood.refitting import at_estimates, cone, simulate
from ordcat.normal.chibar import ChiBarSquare, binding_weights, f_bar_tail, reduced_root
from ordcat.normal.distance import DesignScale
from ordcat.solvers.matrices import rank
from ordcat.tables.margins import BothMargins
from ordcat.tables.table import Sample

_MOST_TABLES = 5000  # an exact test lists so many, and samples from more


def _from_law(pair: Pair, weights: Array, shift: int = 0, reps: int = 0) -> Reference:
    law = ChiBarSquare(np.append(np.zeros(shift), weights), reps=reps)
    # With no df at all, as when no inequality binds, nothing speaks against the null.
    if pair.statistic <= pair.tolerance or law.mean() == 0:
        return Reference(1.0, 0.0, law)
    df = pair.null.family.sampling.df
    return Reference(*f_bar_tail(law, pair.statistic, df), law, denominator_df=df)


def _chi_square(pair: Pair, df: int) -> Reference:
    reference = _from_law(pair, np.ones(1), df)
    reference.df = df
    return reference


def refuse_if_singular(pair: Pair, method: str) -> None:
    if pair.singularity:
        other = " or 'wishart'" if _wishart_shape(pair) else ""
        raise InferenceError(
            f"method={method!r} does not hold here: under the null {pair.singularity}. "
            f"Use method='bootstrap'{other}."
        )


def chi2_is_valid(pair: Pair) -> bool:
    ordered = pair.null.n_inequalities or pair.ordered_alternative
    return not (ordered or pair.singularity)


def _chi2(pair: Pair, run: Run) -> Reference:
    refuse_if_singular(pair, "chi2")
    if not chi2_is_valid(pair):
        raise InferenceError(
            "method='chi2' does not hold under inequalities, since the number that "
            "bind is random. Use method='bootstrap', 'conditional' or 'chibar'."
        )
    if pair.df < 0:
        raise InferenceError(
            "The model has more parameters than the table has cells, so there is no "
            "chi-square test. Simplify it."
        )
    if pair.too_sparse:
        warn(
            "There are under two cases for each cell, as with a continuous predictor, "
            "so G² is far from chi-square. Use method='bootstrap', or test against a "
            "larger model.",
            DataWarning,
        )
    return _chi_square(pair, pair.df)


def _simulated(
    pair: Pair, job: Job, run: Run, reference: Callable[[Array], Reference]
) -> Reference:
    """From the rows of a job. By default, dear replicates stop once p is settled."""
    rule = None
    if run.reps is None and pair.is_dear:
        rule = StoppingRule(min(run.alpha, 0.05), lambda rows: reference(rows).pvalue)
    rows, n_failed = run.collect(job, pair.batch_size, "bootstrap", rule)
    return replace(reference(rows), n_failed=n_failed, sequential=rule is not None)


def _statistics(
    pair: Pair,
    truth: Fit,
    levels: int,
    scale: DesignScale,
    rng: np.random.Generator,
    members: range,
) -> Array:
    source = None
    columns = []
    # Under a design, what is near the statistic is known only after the rescaling.
    near = pair.statistic if np.isinf(scale.df) else None
    for _ in range(levels):
        values, source = pair.replicate(
            simulate(truth, rng, len(members), source), near
        )
        columns.append(scale.applied(values, rng))
    columns[0] = columns[0] + 0 * columns[-1]  # a failure at either level fails both
    return np.column_stack(columns)


def _bootstrap(pair: Pair, run: Run, truth: Fit | None = None) -> Reference:
    job = partial(_statistics, pair, truth or pair.null, 1, design_scale(pair))
    threshold = pair.statistic - pair.tolerance
    return _simulated(pair, job, run, lambda rows: from_draws(threshold, rows[:, 0]))


def _bootstrap_at_equality(pair: Pair, run: Run) -> Reference:
    """From the fit in which all inequalities bind, which is the least favourable."""
    if not pair.null.n_inequalities:
        raise InferenceError(
            "method='bootstrap-equality' is for a null with inequalities, and this one "
            "has none. Use method='bootstrap'."
        )
    return _bootstrap(pair, run, equality_variant(pair.null))


def _nominal_tails(statistics: Array, df: Array, tolerance: float) -> Array:
    """The conditional test's p values."""
    tails = special.chdtrc(np.maximum(df, 1), np.maximum(statistics, 0))
    return np.where(statistics > tolerance, tails.clip(LEAST_POSITIVE), 1)


def _with_ties(
    pair: Pair,
    truth: Fit,
    scale: DesignScale,
    rng: np.random.Generator,
    members: range,
) -> Array:
    """For each replicate, its statistic and then which inequalities bind."""
    values, fitted = pair.replicate(simulate(truth, rng, len(members)))
    return np.column_stack(
        [scale.applied(values, rng), pair.null.active_set.binding_at(fitted)]
    )


def _conditional_bootstrap(pair: Pair, run: Run) -> Reference:
    """The conditional test's p value, set against those of tables from equality.

    This is Beran's (1987) prepivoting. Like the conditional test it charges only for
    the ties that were needed, but it learns from the replicates what a tie costs in
    thin data.
    """
    fit, extra_df = ordered_side(pair, "conditional-bootstrap")
    if pair.ordered_alternative:
        raise InferenceError(
            "method='conditional-bootstrap' is for a null with inequalities. For a "
            "trend, use method='bootstrap'."
        )
    job = partial(_with_ties, pair, equality_variant(fit), design_scale(pair))
    return _simulated(pair, job, run, partial(_prepivoted, pair, fit, extra_df))


def _prepivoted(pair: Pair, fit: Fit, extra_df: int, rows: Array) -> Reference:
    statistics = np.append(pair.statistic, rows[:, 0])
    ties = np.vstack([fit.active_set.binding_at(fit.estimates), rows[:, 1:] > 0])
    normals = fit.active_set.normals_at(equality_variant(fit).estimates)
    df = ties.sum(axis=1)
    if rank(normals, SLIGHT) < len(normals):
        distinct, which = np.unique(ties, axis=0, return_inverse=True)
        df = np.array([rank(normals[each], SLIGHT) for each in distinct])[which.ravel()]
    df = df + extra_df
    # Their mean cost keeps many df from being judged on another scale than few.
    cost = max(statistics.sum() / max(df.sum(), 1), 1e-3)
    tails = _nominal_tails(statistics / cost, df, pair.tolerance / cost)
    # Each replicate is shown as the statistic that would be as extreme on the data's
    # df.
    draws = cost * special.chdtri(max(df[0], 1), tails[1:])
    reference = from_draws(pair.statistic - pair.tolerance, draws)
    reference.df = extra_df + fit.n_active
    return reference


def _double_bootstrap(pair: Pair, run: Run) -> Reference:
    """Davidson and MacKinnon's fast variant: one replicate of each replicate."""
    job = partial(_statistics, pair, pair.null, 2, design_scale(pair))
    return _simulated(pair, job, run, partial(_twice_calibrated, pair))


def _twice_calibrated(pair: Pair, draws: Array) -> Reference:
    first, second = draws.T
    plain = (first >= pair.statistic - pair.tolerance).mean()
    threshold = -np.inf if plain == 1 else np.quantile(second, 1 - plain)
    reference = from_draws(threshold - pair.tolerance, first)
    # The plain p value, the quantile and the last count each add their own error.
    reference.pvalue_se *= 3**0.5
    reference.second_draws = second
    return reference


def _wishart_shape(pair: Pair) -> tuple[int, int] | None:
    null = pair.null
    if (
        pair.alternative is None
        or null.n_inequalities
        or not null.family.parts.table_fit
    ):
        return None
    return pair.alternative.asymptotics.wishart_shape(null.table_fit.df)


def _wishart(pair: Pair, run: Run) -> Reference:
    if (shape := _wishart_shape(pair)) is None:
        raise InferenceError(
            "method='wishart' holds only for the plain, unconstrained RC model against "
            "independence. Use method='bootstrap'."
        )
    small, large = sorted(shape)
    reps = max(run.n_replicates, int(np.clip(2e6 / (small * large), 2000, 200_000)))
    rng = np.random.default_rng(entropy_of(0 if run.rng is None else run.rng))
    draws = np.empty(reps)
    for part in slices(reps, small * large):
        noise = rng.standard_normal((part.stop - part.start, small, large))
        draws[part] = np.linalg.eigvalsh(noise @ noise.transpose(0, 2, 1))[:, -1]
    return from_draws(pair.statistic, draws)


def ordered_side(pair: Pair, method: str) -> tuple[Fit, int]:
    """The model whose inequalities are on trial, and the df that the other adds."""
    refuse_if_singular(pair, method)
    null = pair.null
    alternative = pair.alternative
    if null.searches_peak:
        raise InferenceError(
            f"method={method!r} does not allow for the search for a peak. Use "
            "method='double-bootstrap' or 'bootstrap'."
        )
    if not pair.ordered_alternative:
        if not null.n_inequalities:
            raise InferenceError(
                f"method={method!r} is for inequalities, and neither model has any. "
                "Use method='chi2' or 'bootstrap'."
            )
        if pair.df >= 0:
            return null, pair.df
    elif alternative and not null.n_inequalities:
        if pair.is_equality:
            return alternative, 0
        if pair.point is not None and alternative.active_set.binds_all(pair.point):
            return alternative, Pair(null, equality_variant(alternative)).df
    raise InferenceError(
        f"method={method!r} needs a null that makes all inequalities equalities, or an "
        "alternative without any. Use method='bootstrap'."
    )


def _mixture(pair: Pair, binding: Array, extra_df: int, reps: int = 0) -> Reference:
    """Against order, the df are the rows that bind; for order, those that do not."""
    weights = binding[::-1] if pair.ordered_alternative else binding
    return _from_law(pair, weights, extra_df, reps)


def _variances_on_boundary(pair: Pair) -> Reference:
    """Each is estimated as zero half of the time (Stram and Lee 1994)."""
    assert pair.alternative is not None
    if pair.null.n_inequalities != pair.alternative.n_inequalities:
        raise InferenceError(
            "For a variance, method='chibar' needs the same constraints in both "
            "models. Use method='bootstrap'."
        )
    count = pair.n_on_boundary
    weights = special.binom(count, range(count + 1)) / 2.0**count
    return _from_law(pair, weights, pair.df - count)


def _chibar(pair: Pair, run: Run, method: str) -> Reference:
    """``P(G² > t) = sum(w[k] P(chi-square(k) > t))``, with the weights of the cone."""
    if pair.n_on_boundary and method == "chibar":
        return _variances_on_boundary(pair)
    fit, extra_df = ordered_side(pair, method)
    if method == "chibar":
        equality_variant(fit)
    elif pair.ordered_alternative:
        raise InferenceError(
            f"method={method!r} locates the truth within the order, but this null puts "
            "it where all inequalities bind. Use method='chibar'."
        )
    values, root, active = cone(fit, least_favourable=method == "chibar")
    if method == "chibar-active":
        root = root[active]
    mean = values if method == "chibar-local" else None
    reps = run.n_replicates if run.n_replicates > DEFAULT_REPS else None
    weights, reps = binding_weights(root, mean, run.rng, reps)
    return _mixture(pair, weights, extra_df, reps)


def _rank(fit: Fit) -> int:
    """The number of independent inequalities; normalised scores hide one at the fit."""
    cones = [cone(fit, least_favourable=False)]
    with contextlib.suppress(ConstraintError, InferenceError):  # no such point
        cones.append(cone(fit, least_favourable=True))
    return max(reduced_root(each.root)[0].shape[1] for each in cones)


def _binomial(pair: Pair, run: Run) -> Reference:
    fit, extra_df = ordered_side(pair, "chibar-binomial")
    size = _rank(fit)
    return _mixture(pair, special.binom(size, range(size + 1)) / 2.0**size, extra_df)


def _bounds(pair: Pair, run: Run) -> Reference:
    """Kodde and Palm's bounds: all weight on the two lowest df, or the two highest."""
    fit, extra_df = ordered_side(pair, "bounds")
    size = _rank(fit)
    halves = np.full(2, 0.5) if size else np.ones(1)
    reference = _from_law(pair, halves, extra_df + max(size - 1, 0))
    reference.lower_pvalue = _from_law(pair, halves, extra_df).pvalue
    return reference


def _conditional(pair: Pair, run: Run) -> Reference:
    """Chi-square on the inequalities that bind (Wollan and Dykstra 1986)."""
    fit, extra_df = ordered_side(pair, "conditional")
    if pair.ordered_alternative:
        return _chi_square(pair, pair.df - fit.n_active)
    return _chi_square(pair, extra_df + fit.n_active)


def inflation(pair: Pair) -> float:
    """Bartlett's factor, at the fit under the null."""
    if pair.ordered_alternative and pair.alternative is not None:
        point = pair.point or pair.null.estimates
        return at_estimates(pair.alternative, point).asymptotics.inflation(False)
    return pair.null.asymptotics.inflation(True)


def _corrected(pair: Pair, run: Run, method: str) -> Reference:
    """The same law, for the statistic divided by Bartlett's factor."""
    reference = METHODS[method](pair, run)
    reference.scale = inflation(pair)
    if reference.law is not None and reference.pvalue < 1:
        statistic = pair.statistic / reference.scale
        reference.pvalue, reference.pvalue_se = f_bar_tail(
            reference.law, statistic, reference.denominator_df
        )
    return reference


def _exact_statistics(
    pair: Pair, scheme: BothMargins, rng: np.random.Generator, members: range
) -> Array:
    sample = scheme.draw(pair.null.estimates, rng, len(members))
    return pair.replicate(sample)[0][:, None]


def _exact(pair: Pair, run: Run) -> Reference:
    scheme = conditioning(pair)
    threshold = pair.statistic - pair.tolerance
    if (every := scheme.enumerated(max(run.n_replicates, _MOST_TABLES))) is None:
        job = partial(_exact_statistics, pair, scheme)
        draws, n_failed = run.collect(job, pair.batch_size, "exact test")
        return from_draws(threshold, draws[:, 0], n_failed)
    (codes, counts), chances = every
    parts = np.array_split(counts, -(-len(counts) // pair.batch_size))
    values = np.concatenate([pair.replicate(Sample(codes, part))[0] for part in parts])
    # A table whose fit failed counts against the order.
    pvalue = min(float(chances[~(values < threshold)].sum()), 1.0)
    kept = ~np.isnan(values)
    n_failed = int(np.isnan(values).sum())
    return Reference(pvalue, 0.0, None, values[kept], n_failed, chances=chances[kept])


METHODS: dict[str, Callable[[Pair, Run], Reference]] = {
    "chi2": _chi2,
    "bootstrap": _bootstrap,
    "double-bootstrap": _double_bootstrap,
    "bootstrap-equality": _bootstrap_at_equality,
    "conditional-bootstrap": _conditional_bootstrap,
    "chibar": partial(_chibar, method="chibar"),
    "chibar-local": partial(_chibar, method="chibar-local"),
    "chibar-active": partial(_chibar, method="chibar-active"),
    "chibar-binomial": _binomial,
    "bounds": _bounds,
    "conditional": _conditional,
    "wishart": _wishart,
    "exact": _exact,
    "chibar-bartlett": partial(_corrected, method="chibar"),
    "conditional-bartlett": partial(_corrected, method="conditional"),
}
