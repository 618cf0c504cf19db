"""Probability and log-linear models against published tables and other solvers."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special
from statsmodels.genmod.families import Poisson

import ordcat as oc
from ordcat.exceptions import BoundaryWarning, SpecificationError
from tests import peers
from tests.helpers import (
    POSITIVE,
    allowing,
    close,
    load,
    random_table,
    within_monte_carlo,
)

SIBLINGS, PANEL = load("siblings_happiness"), load("employment_panel")
EMPLOYED = oc.probabilities(["t1", "t2", "t3", "t4"]).sel(level="employed")
METHODS = [None, "unidimensional-newton"]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("given", ["siblings", ()])
def test_stochastic_order(method, given):
    order = oc.stochastic_order("happiness", by="siblings")
    res = oc.ProbabilityModel(SIBLINGS, given=given, constraints=order).fit(
        method=method
    )
    close([res.deviance, res.df_resid, res.n_active], [5.4969, 0, 2], 1e-4)
    below = [
        0.3626,
        0.3564,
        0.3564,
        0.3293,
        0.3293,
        0.9304,
        0.9015,
        0.8732,
        0.8699,
        0.8089,
    ]
    close(
        res.estimate(oc.cumulative("happiness", given="siblings"))["estimate"],
        below,
        1e-4,
    )


RATIOS = {
    "siblings_happiness": (
        8.3244,
        3,
        np.log([1, 1.4702, 1, 1.3083, 1.0227, 1.1247, 1, 1.3266]),
    ),
    "job_satisfaction": (
        0.4440,
        2,
        [0.2161, 0, 0.1101, 0.2616, 0, 0.1635, 0.1904, 0.0186, 0.2044],
    ),
    "premarital_sex": (
        1.5843,
        3,
        [0.2550, 0.1376, 0, 0.5160, 0.6119, 0, 0, 0.3281, 0.5253],
    ),
}


@pytest.mark.parametrize("name", RATIOS)
@pytest.mark.parametrize(
    ("model", "method"),
    [(oc.ProbabilityModel, m) for m in METHODS]
    + [(oc.LogLinearModel, m) for m in [*METHODS, "active-set"]],
)
def test_nonnegative_log_odds_ratios(name, model, method):
    deviance, active, ratios = RATIOS[name]
    res = model(load(name), constraints=POSITIVE).fit(method=method)
    close([res.deviance, res.df_resid, res.n_active], [deviance, 0, active], 1e-4)
    close(res.estimate(oc.log_odds_ratios())["estimate"], ratios, 1e-4)
    assert res.kkt_residual < 1e-7


def test_difference_coding_makes_the_parameters_odds_ratios():
    terms = "C(income, Difference) * C(satisfaction, Difference)"
    res = oc.LogLinearModel(load("job_satisfaction"), terms, constraints=POSITIVE).fit()
    close(
        res.params[7:].to_numpy().reshape(3, 3).T.ravel(),
        RATIOS["job_satisfaction"][2],
        1e-4,
    )


def test_global_odds_ratios_and_cumulative_logits():
    order = oc.log_odds_ratios(kind="global") >= 0
    close(oc.ProbabilityModel(SIBLINGS, constraints=order).fit().deviance, 0.9640, 1e-4)
    parallel = (
        oc.logits("happiness", "siblings", "cumulative")
        .diff("siblings")
        .constant("happiness")
    )
    res = oc.ProbabilityModel(SIBLINGS, given="siblings", constraints=parallel).fit()
    close([res.deviance, res.df_resid], [18.5165, 4], 1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("order", "figures"),
    [
        (EMPLOYED.constant(), [22.3605, 3, 0]),
        (EMPLOYED.increasing(), [3.1717, 0, 1]),
        (EMPLOYED.linear(), [13.6476, 2, 0]),
    ],
)
def test_the_employment_panel(order, figures, method):
    res = oc.ProbabilityModel(PANEL, constraints=order).fit(method=method)
    close([res.deviance, res.df_resid, res.n_active], figures, 1e-4)
    assert res.nobs == 6754


@pytest.mark.parametrize("model", [oc.ProbabilityModel, oc.LogLinearModel])
def test_margins_with_missing_answers(model):
    close(
        model(PANEL).fit().estimate(EMPLOYED)["estimate"],
        [0.5874, 0.6069, 0.5988, 0.6046],
        1e-4,
    )
    rising = model(PANEL, constraints=EMPLOYED.increasing()).fit()
    close(rising.estimate(EMPLOYED)["estimate"], [0.5868, 0.6030, 0.6030, 0.6061], 1e-4)
    dropped = model(PANEL, missing="drop").fit()
    assert dropped.nobs + dropped.n_dropped == 6754 > dropped.nobs


def test_errors_with_missing_answers_follow_the_exact_formula():
    index = pd.MultiIndex.from_product([[0, 1], [0, 1, None]], names=["x", "y"])
    res = oc.ProbabilityModel(pd.Series([30, 10, 60, 15, 45, 40], index)).fit()
    variance = 0.25 * 0.25 * 0.75 * (1 / 40 + 1 / 60) + (0.75 - 0.25) ** 2 * 0.25 / 200
    close(res.estimate(oc.probabilities("y")).iloc[1, :2], [0.5, variance**0.5], 1e-8)
    drawn = res.simulate(rng=1)
    assert (drawn.sum(), drawn[drawn.index.get_level_values("y").isna()].sum()) == (
        200,
        100,
    )


def test_cases_that_lack_a_given_variable_are_kept():
    index = pd.MultiIndex.from_product([[0, 1, None], [0, 1]], names=["x", "y"])
    with pytest.warns(oc.exceptions.DataWarning, match="'x'.*joint, not conditional"):
        res = oc.ProbabilityModel(
            pd.Series([30, 10, 10, 30, 0, 80], index), given="x"
        ).fit()
    assert "joint, not conditional" in " ".join(str(res.summary()).split())
    close(
        res.estimate(oc.probabilities("y", given="x"))["estimate"][2:], [0.5, 0.9], 1e-8
    )


@pytest.mark.parametrize(
    ("options", "pvalue", "draws"),
    [
        (
            {
                "given": "siblings",
                "constraints": oc.stochastic_order("happiness", "siblings"),
            },
            0.095,
            4000,
        ),
        ({"constraints": POSITIVE}, 0.0405, 20_000),
    ],
)
def test_bootstrap_p_values(options, pvalue, draws):
    within_monte_carlo(
        oc.ProbabilityModel(SIBLINGS, **options).fit().lr_test(reps=5000, rng=1),
        pvalue,
        draws,
    )


CONVEX = {
    "odds ratios": (POSITIVE, (), peers.cvxpy_odds_ratios),
    "stochastic order": (
        oc.stochastic_order("col", "row"),
        "row",
        lambda n: peers.cvxpy_linear(n, peers.rising_rows, True),
    ),
    "homogeneity": (
        oc.marginal_homogeneity("row", "col"),
        (),
        lambda n: peers.cvxpy_linear(n, lambda p: [cp.sum(p, 0) == cp.sum(p, 1)]),
    ),
    "ordered symmetry": (
        oc.symmetry("row", "col", direction="increasing"),
        (),
        lambda n: peers.cvxpy_linear(n, lambda p: [cp.upper_tri(p - p.T) >= 0]),
    ),
}


def _table(seed):
    return random_table(seed, (3 + seed % 3,) * 2, *[(300, 3), (20, 0.7)][seed % 2])


def _check_constraints(res):
    table = res.constraints
    assert (table["value"] > -1e-8).all()
    assert (abs(table["value"][table["kind"] == "equality"]) < 1e-8).all()
    assert res.kkt_residual < 1e-7


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", CONVEX)
def test_against_cvxpy(name, seed):
    order, given, peer = CONVEX[name]
    with allowing():
        res = oc.ProbabilityModel(
            _table(seed), given=given, constraints=[order, order]
        ).fit()
    close(res.deviance, peer(_table(seed)), 1e-5)
    _check_constraints(res)


@pytest.mark.parametrize("seed", range(0, 8, 2))
def test_a_mix_of_linear_and_log_linear_constraints(seed):
    table = _table(seed) + 1
    res = oc.ProbabilityModel(
        table, constraints=POSITIVE & oc.marginal_homogeneity("row", "col")
    ).fit()

    def p(x):
        return special.softmax(x).reshape(table.shape)

    best = peers.slsqp(
        lambda x: (table / table.sum() * np.log(p(x))).sum(),
        np.random.default_rng(0).normal(size=(3, table.size)),
        lambda x: np.diff(np.diff(x.reshape(table.shape)), axis=0).ravel(),
        lambda x: (p(x).sum(0) - p(x).sum(1))[1:],
    )
    close(res.llf, best * table.sum(), 1e-5)
    _check_constraints(res)


def test_an_empty_cell_gets_mass_if_it_must_and_none_otherwise():
    res = oc.ProbabilityModel(
        [[5, 6], [0, 0]], constraints=oc.marginal_homogeneity("row", "col")
    ).fit()
    close(res.fittedvalues, [[5, 3], [3, 0]], 1e-8)
    assert res.fittedvalues.iloc[1, 1] == 0


def test_a_multiplier_is_the_gain_from_relaxing_its_constraint():
    def fit(bound):
        return oc.ProbabilityModel(
            [[10, 30], [25, 15]], constraints=oc.log_odds_ratios() >= bound
        ).fit()

    close(
        fit(0).constraints["multiplier"], (fit(-1e-4).llf - fit(1e-4).llf) / 2e-4, 1e-5
    )


def test_the_limit_at_infinity_names_its_cells_and_df():
    table = np.array([[[0, 3], [9, 4]], [[6, 3], [5, 0]]])
    with pytest.warns(
        BoundaryWarning, match=r"row=0, col=0, layer=0.*the df are 0; df_resid stays 1"
    ):
        res = oc.LogLinearModel(table, "(row + col + layer)**2").fit()
    close(res.fittedvalues, table, 1e-6)
    assert np.isinf(res.bse).any()


def test_log_linear_models_match_poisson_regression():
    table = random_table(1, (3, 4, 2), 900)
    data = pd.Series(
        table.ravel(),
        pd.MultiIndex.from_product(map(range, table.shape), names=list("abc")),
        name="n",
    ).reset_index()
    own = oc.LogLinearModel.from_formula(
        "n ~ a*c + b + linear(a):linear(b)", data
    ).fit()
    peer = smf.glm(
        "n ~ C(a)*C(c) + C(b) + I(a + 1):I(b + 1)", data, family=Poisson()
    ).fit(tol=1e-13)
    close(
        [own.deviance, own.pearson_chi2, own.df_resid],
        [peer.deviance, peer.pearson_chi2, peer.df_resid],
        1e-7,
    )
    close(np.sort(own.params), np.sort(peer.params), 1e-7)
    close(np.sort(own.bse), np.sort(peer.bse), 1e-6)
    assert own.wald_test_terms().table.loc["a:c", "df_constraint"] == 2


def test_aliased_terms_do_not_change_an_order():
    terms = "siblings + happiness + siblings:linear(happiness)"
    res = oc.LogLinearModel(
        SIBLINGS, terms, constraints=oc.coef("siblings:linear(happiness)").increasing()
    ).fit()
    close([res.deviance, res.df_resid, res.n_active], [18.6002, 4, 1], 1e-4)
    assert "Aliased" in str(res.summary())


def test_structural_zeros():
    table, diagonal = random_table(2, (4, 4), 400), np.eye(4, dtype=bool)
    res = oc.LogLinearModel(
        table * ~diagonal, "row + col", structural_zeros=diagonal
    ).fit()
    peer = oc.AssociationModel(table, kind="independence", diagonal=True).fit()
    close([res.deviance, res.df_resid], [peer.deviance, 5], 1e-7)
    assert not np.diag(res.simulate(rng=1)).any()


def test_fixed_margins_stay_fixed():
    res = oc.LogLinearModel(SIBLINGS, "siblings + happiness", given="siblings").fit()
    close(res.deviance, 26.2685, 1e-4)
    close(res.simulate(rng=1).sum(axis=1), SIBLINGS.sum(axis=1), 0)
    with pytest.raises(SpecificationError, match="Add siblings"):
        oc.LogLinearModel(SIBLINGS, "happiness", given="siblings")


def test_a_large_table_is_solved_by_sparse_algebra():
    table = random_table(0, (21, 21), 9000)
    close(
        oc.ProbabilityModel(table, constraints=POSITIVE).fit().deviance,
        peers.cvxpy_odds_ratios(table),
        1e-5,
    )
