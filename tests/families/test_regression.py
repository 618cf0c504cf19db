"""Ordinal regression, against statsmodels and likelihoods written out here."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import ordcat as oc
from ordcat.exceptions import (
    BoundaryWarning,
    DataError,
    IdentificationWarning,
    InferenceError,
    SeparationWarning,
    SpecificationError,
)
from tests import peers, relations, sweep
from tests.helpers import RISING, allowing, close, load

_RNG = np.random.default_rng(3)
DATA = pd.DataFrame(
    {
        "x": _RNG.normal(size=300),
        "z": _RNG.integers(2, size=300),
        "k": _RNG.poisson(2, 300),
    }
)
DATA["y"] = np.digitize(DATA.x + DATA.z + _RNG.logistic(size=300), [-0.8, 0.5, 1.8])
DATA["b"] = 1 * (DATA.y > 1)
X, Z, Y = (DATA[name].to_numpy() for name in "xzy")


def fit(formula="y ~ x + z", data=DATA, link="cumulative", **options):
    return oc.LogitModel.from_formula(formula, data, link=link, **options).fit()


def llf_of(cuts):
    """From each case's thresholds less its effects."""
    chances = np.diff(special.expit(cuts), prepend=0, append=1)
    return np.log(chances[np.arange(len(Y)), Y].clip(1e-300)).sum()


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("logit", stats.logistic),
        ("probit", stats.norm),
        ("cloglog", stats.gumbel_l),
        ("loglog", stats.gumbel_r),
        ("cauchit", stats.cauchy),
    ],
)
def test_cumulative_models_equal_ordered_model(name, law):
    res = fit(distr=name)
    peer = OrderedModel(Y, DATA[["x", "z"]], distr=law).fit(
        method="bfgs", gtol=1e-8, disp=0
    )
    close(res.llf, peer.llf, 1e-6)
    close([res.params[:2], res.bse[:2]], [peer.params[:2], peer.bse[:2]], 1e-3)


@pytest.mark.parametrize("link", ["Probit", "CLogLog", "LogLog", "Cauchy"])
def test_trials_equal_a_binomial_glm(link):
    doses = pd.DataFrame(
        {"dose": [1, 2, 4, 8], "dead": [0, 3, 7, 9], "n": [10, 10, 12, 10]},
        list("abcd"),
    )
    res = fit(
        "dead ~ np.log(dose)",
        doses,
        "baseline",
        trials="n",
        distr=link.lower().replace("cauchy", "cauchit"),
    )
    family = sm.families.Binomial(getattr(sm.families.links, link)())
    peer = smf.glm("dead + I(n - dead) ~ np.log(dose)", doses, family=family).fit(
        tol=1e-13
    )
    close(res.params, peer.params, 1e-4)
    pd.testing.assert_series_equal(
        res.predict(), peer.fittedvalues, check_names=False, atol=1e-5
    )


def test_nonparallel_and_scale_terms_reach_the_maximum():
    def nonparallel(p):
        return llf_of(p[4:] - np.outer(X, p[0]) - np.outer(Z, p[1:4]))

    def scaled(p):
        return llf_of(
            (p[2:5] - (p[0] * X + p[1] * Z)[:, None]) / np.exp(p[5] * Z)[:, None]
        )

    for res, llf, start in (
        (fit(nonparallel="z"), nonparallel, [0, 0, 0, 0, -1, 0, 1]),
        (fit(scale="z"), scaled, [0, 0, -1, 0, 1, 0]),
    ):
        close(res.params, optimize.minimize(lambda p, f=llf: -f(p), start).x, 1e-4)
    order = oc.coef("z").increasing("y")
    best = peers.slsqp(nonparallel, [[0, 0, 0, 0, -1, 0, 1]], lambda p: np.diff(p[1:4]))
    close(fit(nonparallel="z", constraints=order).llf, best, 1e-6)
    gain = 2 * (fit(nonparallel="z").llf - fit().llf)
    close(fit().parallel_test().loc["z"], [gain, 2, stats.chi2.sf(gain, 2)], 1e-7)


def test_curves_keep_their_order_at_the_cases_and_warn_beyond():
    res = fit(data=DATA[:40], nonparallel="x + z")
    assert res.predict().min().min() >= 0
    with pytest.warns(BoundaryWarning, match="negative"):
        assert res.predict(pd.DataFrame({"x": [-200, 200], "z": 0})).isna().any().any()


@pytest.mark.parametrize("order", [None, oc.scores("happiness").increasing()])
def test_the_stereotype_model_of_one_factor_is_rc(order):
    table = load("siblings_happiness")
    res = oc.LogitModel(table, link="stereotype", constraints=order).fit()
    peer = oc.AssociationModel(table, constraints=order).fit()
    close([res.deviance, res.df_resid], [peer.deviance, peer.df_resid], 1e-6)


def _stereotype(frame, constraints, terms="C(a) + b"):
    return oc.LogitModel.from_formula(
        f"c ~ {terms}", frame, link="stereotype", constraints=constraints
    )


@pytest.mark.parametrize("seed", [503, 504])
def test_stereotype_replicates_reach_maxima_at_infinity(seed):
    assert not sweep.faults("stereotype", seed)


def _best_of_slsqp(model, inner):
    """Over rising scores, from each step function."""
    size, found = len(model.fit().params), []
    steps = np.diff(np.eye(inner + 2), axis=0)
    rising = {"type": "ineq", "fun": lambda p: steps @ np.r_[0, p[-inner:], 1]}
    for ones in range(inner + 1):
        start = np.r_[np.full(size - inner, 0.01), np.arange(inner) >= inner - ones]
        found.append(
            optimize.minimize(
                lambda p: -model.loglike(p) / 100,
                start,
                jac=lambda p: -model.score(p) / 100,
                method="SLSQP",
                constraints=rising,
                options={"ftol": 1e-12, "maxiter": 300},
            ).fun
        )
    return -100 * min(found)


@pytest.mark.parametrize("terms", ["C(a)", "C(a) + b"])
@pytest.mark.parametrize("seed", range(3))
def test_ordered_stereotype_scores_near_independence(seed, terms):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "a": rng.integers(4, size=300),
            "b": rng.normal(size=300),
            "c": rng.integers(6, size=300),
        }
    )
    model = _stereotype(frame, RISING, terms)
    res = model.fit()
    close([res.llf, model.loglike(res.params)], _best_of_slsqp(model, 4), 1e-5)


def test_infinite_stereotype_scores_are_named():
    frame = sweep.answers(np.random.default_rng(23), 3, 11)
    model = _stereotype(frame, oc.coef("C(a)").increasing("a"))
    with pytest.warns(IdentificationWarning, match="same score"):
        res = model.fit()
    assert res.converged
    close(model.loglike(res.params), res.llf, 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "median", "method": "eydx"},
        {"at": "mean", "method": "eyex"},
        {"dummy": True, "count": True},
    ],
)
def test_marginal_effects_equal_those_of_statsmodels(options):
    own = fit("b ~ x + z + k", link="baseline").get_margeff(**options)
    peer = smf.logit("b ~ x + z + k", DATA).fit(disp=0).get_margeff(**options)
    close(own.summary_frame(), peer.summary_frame(), 1e-6)


def test_predictions_odds_ratios_and_standardized_probabilities():
    res, new = fit("b ~ x + z", link="baseline"), DATA[:5]
    peer = smf.glm("b ~ x + z", DATA, family=sm.families.Binomial()).fit(tol=1e-13)
    close(
        res.get_prediction(new).summary_frame(),
        peer.get_prediction(new).summary_frame(),
        1e-5,
    )
    close(res.odds_ratios()[["lower", "upper"]], np.exp(peer.conf_int()[1:]), 1e-5)
    res = fit()
    found = res.estimate(oc.probabilities("y", given="z", standardize=True))["estimate"]
    close(
        found.unstack().T, [res.predict(DATA.assign(z=z)).mean() for z in (0, 1)], 1e-12
    )
    close(res.get_prediction(new).predicted, np.ravel(res.predict(new)), 1e-12)
    close(
        res.plot_odds_ratios().axes[0].lines[1].get_xdata(),
        np.exp(res.params[:2]),
        1e-12,
    )
    close(
        res.plot_predictions("z", at={"x": 0}).axes[0].lines[0].get_ydata(),
        res.predict({"x": [0, 0], "z": [0, 1]})[0],
        1e-12,
    )


def test_a_standardized_quantity_is_plotted():
    res, means = fit(), oc.mean("y", given="z", standardize=True)
    close(
        res.plot_quantity(means).axes[0].lines[0].get_ydata(),
        res.estimate(means)["estimate"],
        1e-12,
    )


@pytest.mark.parametrize("shift", [-18, 18])
def test_a_scale_term_far_from_zero_keeps_its_error(shift):
    spread = np.exp(0.5 * X) * np.random.default_rng(0).logistic(size=len(X))
    data = DATA.assign(y=np.digitize(X + Z + spread, [-1, 0.5, 2]))
    near, far = (fit(data=data.assign(t=X + k), scale="t") for k in (0, shift))
    close([far.llf, far.bse.iloc[-1]], [near.llf, near.bse.iloc[-1]], 1e-6)


def test_separation_is_named_with_a_continuous_predictor():
    with pytest.warns(SeparationWarning, match="top"):
        fit("y ~ x + top", DATA.assign(top=1 * ((Y == 3) & (X > 1))))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda: fit(scale="I(2000 + x)"), SpecificationError, "center"),
        (lambda: fit(nonparallel="k"), SpecificationError, "'k'"),
        (
            lambda: fit(link="adjacent", distr="probit"),
            SpecificationError,
            "cumulative",
        ),
        (lambda: fit(distr="probit").odds_ratios(), InferenceError, "get_margeff"),
        (lambda: fit(link="baseline").parallel_test(), InferenceError, "cumulative"),
        (lambda: fit("k ~ x", trials="y"), DataError, "exceeds"),
    ],
)
def test_refusals_name_their_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call()


@pytest.mark.parametrize(
    "table",
    [
        [[0, 9, 2], [5, 7, 9], [5, 3, 12], [8, 5, 12]],  # a scale of 0
        [[2, 2, 1], [6, 0, 3], [8, 0, 3], [3, 0, 3], [3, 2, 4]],  # infinite ones
    ],
)
def test_a_saturated_scale_model_reaches_its_limit(table):
    model = oc.LogitModel(np.array(table), link="cumulative", scale="C(row)")
    with allowing(oc.exceptions.OrdcatWarning):
        res = model.fit()
    assert res.converged
    close(res.deviance, 0, 1e-6)


@pytest.mark.parametrize(
    "options", [{}, {"distr": "probit"}, {"nonparallel": "b"}, {"scale": "b"}]
)
def test_an_ordered_factor_may_have_a_top_level_that_nobody_chose(options):
    frame = sweep.answers(np.random.default_rng(102), 3, 11)
    wider = frame.assign(a=pd.Categorical(frame["a"], range(5), ordered=True))
    order = oc.coef("C(a)").increasing("a")

    def fit(data):
        return oc.LogitModel.from_formula(
            "c ~ C(a) + b", data, link="cumulative", constraints=order, **options
        ).fit()

    with pytest.warns(oc.exceptions.IdentificationWarning, match=r"No cases.*T\.4"):
        res = fit(wider)
    close(res.llf, fit(frame).llf, 1e-6)


def test_a_response_of_many_levels_is_tested_as_ranks_are():
    """Its thresholds once made the data pass for thin, and the bootstrap took hours."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"z": np.arange(150) % 2})
    data["y"] = (0.6 * data["z"] + rng.logistic(size=150)).rank().astype(int)
    test = fit("y ~ z", data, constraints=oc.coef("z") >= 0).order_test().trend
    groups = [data["y"][data["z"] == z] for z in (1, 0)]
    assert test.method == "chibar"
    close(test.pvalue, stats.mannwhitneyu(*groups, alternative="greater").pvalue, 0.003)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["cumulative", "continuation", "baseline"])
def test_a_standardized_order_reaches_the_maximum_of_a_general_solver(link):
    means = oc.mean("y", given="z", standardize=True)
    res = fit(link=link, constraints=means.decreasing())

    def fall(params):
        low, high = (res.model.predict(params, DATA.assign(z=z)) for z in (0, 1))
        return np.mean(np.asarray(low - high) @ np.arange(4))

    peer = optimize.minimize(
        lambda params: -res.model.loglike(params) / 300,
        fit(link=link).params.to_numpy(),
        method="SLSQP",
        constraints={"type": "ineq", "fun": fall},
        tol=1e-11,
    )
    close(res.llf, -300 * peer.fun, 1e-5)
    assert res.mle_retvals["iterations"] < 10  # so the Hessian is exact


@pytest.mark.parametrize("terms", ["C(k) + k", "mono(k, df=3) + k"])
@pytest.mark.parametrize("random", ["", " + (1 | site)"])
def test_a_term_that_can_undo_the_order_is_named(terms, random):
    data = DATA.assign(k=DATA["k"].clip(upper=4), site=DATA.index % 20)
    order = oc.coef("C(k)").increasing() if "C(k)" in terms else None
    kind = oc.MixedLogitModel if random else oc.LogitModel
    model = kind.from_formula(f"b ~ {terms}{random}", data, constraints=order)
    with pytest.warns(IdentificationWarning, match="can undo the order"):
        model.fit()


def test_stereotype_slopes_that_grow_while_scores_close_up_are_named():
    case = relations.case(np.random.default_rng([123103, 798]))
    with pytest.warns(SeparationWarning, match=r"for C\(g\)\[T.1\]"):
        fit(case.formula, case.data, "stereotype", constraints=RISING)
