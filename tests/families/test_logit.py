"""Logit models against statsmodels and Galindo-Garre (2004)."""

import functools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import optimize, special
from statsmodels.miscmodels.ordinal_model import OrderedModel

import ordcat as oc
from ordcat import priors
from ordcat.exceptions import DataError, IdentificationWarning, SeparationWarning
from tests import peers
from tests.helpers import RISING, close, load


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"age": rng.normal(50, 10, 400), "dose": rng.integers(4, size=400)},
        np.arange(400) + 7,
    )
    latent = (
        0.05 * frame["age"]
        + np.array([0, 1, 0.3, 1.5])[frame["dose"]]
        + rng.logistic(size=400)
    )
    return frame.assign(y=np.digitize(latent, [2, 3, 4.5]), high=1 * (latent > 3))


def test_binary(data):
    own = oc.LogitModel.from_formula("high ~ C(dose) + np.log(age)", data).fit()
    peer = smf.logit("high ~ C(dose) + np.log(age)", data).fit(disp=0)
    for name in ("params", "bse", "pvalues", "llf", "aic", "bic"):
        close(getattr(own, name), getattr(peer, name), 1e-6)
    pd.testing.assert_series_equal(
        own.predict(data[::-3]), peer.predict(data[::-3]), check_names=False
    )
    close(own.predict(), peer.predict(), 1e-8)


def test_baseline(data):
    own = oc.LogitModel.from_formula("y ~ C(dose) + age", data).fit()
    peer = smf.mnlogit("y ~ C(dose) + age", data).fit(disp=0)
    close(own.params, peer.params.T.to_numpy().ravel(), 1e-6)
    close(own.bse, peer.bse.T.to_numpy().ravel(), 1e-6)


def test_cumulative(data):
    own = oc.LogitModel.from_formula("y ~ age + dose", data, link="cumulative").fit()
    model = OrderedModel(data["y"], data[["age", "dose"]], distr="logit")
    peer = model.fit(method="newton", disp=0)
    close(
        own.params,
        [*peer.params[:2], *model.transform_threshold_params(peer.params)[1:-1]],
        1e-5,
    )
    close(own.bse[:2], peer.bse[:2], 1e-5)
    close(own.predict(data), peer.predict(), 1e-6)
    siblings = oc.LogitModel(load("siblings_happiness"), link="cumulative").fit()
    close([siblings.deviance, siblings.df_resid], [18.5165, 4], 1e-4)


def test_continuation_ratios_are_a_stack_of_binary_models(data):
    stack = pd.concat(
        [
            data[data["y"] >= k].assign(step=k, on=lambda d, k=k: 1 * (d["y"] > k))
            for k in range(3)
        ]
    )
    peer = smf.logit("on ~ 0 + C(step) + age", stack.reset_index()).fit(disp=0)
    own = oc.LogitModel.from_formula("y ~ age", data, link="continuation").fit()
    close([*own.params, own.llf], [*np.roll(peer.params, 1), peer.llf], 1e-6)


def test_adjacent_logits_are_the_row_effects_model():
    table = load("siblings_happiness")
    own = oc.LogitModel(
        table, link="adjacent", constraints=oc.coef("siblings").increasing()
    ).fit()
    close(
        own.fittedvalues,
        oc.AssociationModel(table, kind="R", constraints=RISING).fit().fittedvalues,
        1e-6,
    )


@pytest.mark.parametrize(
    "term", ["C(dose)", "C(dose, Sum)", "C(dose, Treatment(2))", "C(dose, Difference)"]
)
def test_an_order_means_the_same_in_any_coding(data, term):
    own = oc.LogitModel.from_formula(
        f"high ~ {term} + age", data, constraints=oc.coef("dose").increasing()
    ).fit()
    pooled = smf.logit("high ~ C(dose) + age", data.replace({"dose": {2: 1}})).fit(
        disp=0
    )
    close([own.llf, own.n_active], [pooled.llf, 1], 1e-7)


def test_constraints_on_the_fitted_table(data):
    order = oc.stochastic_order("y", by="dose")
    own = oc.LogitModel.from_formula("y ~ C(dose)", data, constraints=order).fit()
    table = pd.crosstab(data["dose"], data["y"]).to_numpy()
    close(own.deviance, peers.cvxpy_linear(table, peers.rising_rows, True), 1e-5)


def test_models_with_fewer_covariates_are_nested(data):
    small, large = (
        oc.LogitModel.from_formula(f, data).fit()
        for f in ("high ~ dose", "high ~ dose + age")
    )
    test = small.lr_test(large)
    close([test.statistic, test.df], [2 * (large.llf - small.llf), 1], 1e-7)
    close(
        oc.compare({"small": small, "large": large})["aic"],
        [small.aic, large.aic],
        1e-7,
    )


def test_missing_values_are_dropped_and_predicted_as_missing(data):
    holed = data.assign(age=data["age"].mask(data.index < 12))
    res = oc.LogitModel.from_formula("high ~ age + C(dose)", holed).fit()
    assert (res.nobs, res.n_dropped, res.predict().isna().sum()) == (395, 5, 5)
    with pytest.raises(DataError, match="has not seen"):
        res.predict(data.assign(dose=9))


@pytest.mark.parametrize("link", ["baseline", "adjacent", "cumulative", "continuation"])
def test_separation_is_named(data, link):
    separated = data.assign(flag=1 * ((data["y"] == 3) & (data["dose"] == 0)))
    model = oc.LogitModel.from_formula("y ~ age + flag", separated, link=link)
    with pytest.warns(SeparationWarning, match="exists for flag.*fit_map"):
        res = model.fit()
    assert "infinite" in str(res.summary())
    assert np.isfinite(res.bse[res.bse.index.str.startswith("age")]).all()
    assert np.isfinite(model.fit_map().bse).all()


def test_a_constraint_can_end_separation():
    res = oc.LogitModel([[5, 5], [0, 9]], constraints="C(row)[T.1] <= 1").fit()
    close(res.params.iloc[1], 1, 1e-8)


def test_collinear_terms_are_reported(data):
    with pytest.warns(IdentificationWarning, match="twice"):
        oc.LogitModel.from_formula(
            "high ~ age + twice", data.assign(twice=2 * data["age"])
        ).fit()


@pytest.mark.parametrize(
    ("prior", "params", "error"),
    [
        (priors.Jeffreys(), [-2.2718, -0.1585, 0.5545, -0.0403], 0.390),
        (priors.PseudoCounts(0.5), [-2.2718, -0.1585, 0.5545, -0.0403], 0.390),
        (priors.Dirichlet(1.5), [-2.2718, -0.1585, 0.5545, -0.0403], 0.390),
        (priors.CloggEliason(), [-2.6921, -0.5250, 0.9423, 0.3355], 0.7705),
    ],
)
def test_death_penalty(prior, params, error):
    res = oc.LogitModel(
        load("death_penalty"), "C(defendant, Sum) * C(victim, Sum)"
    ).fit_map(prior)
    close(res.params, params, 1e-4)
    close(res.bse, error, 5e-4)
    assert repr(prior) in str(res.summary())


@pytest.mark.parametrize(
    ("prior", "params", "errors"),
    [
        (
            priors.PseudoCounts(0.5),
            [0.6188, -1.1484, -1.0749],
            [0.4042, 0.5781, 0.5838],
        ),
        (priors.CloggEliason(), [0.7340, -1.2905, -1.2327], [0.4233, 0.6534, 0.6613]),
        (priors.Jeffreys(), [0.6715, -1.4509, -1.3853], None),
    ],
)
def test_two_zeros(prior, params, errors):
    table, terms = load("two_zeros"), "C(x1, Sum) + C(x2, Sum)"
    model = oc.LogitModel(table, terms, levels={"y": [2, 1]})
    with pytest.warns(SeparationWarning):
        model.fit()
    res = model.fit_map(prior)
    close(res.params, params, 1e-4)
    if errors:
        close(res.bse, errors, 1e-4)
    same = oc.LogLinearModel(table, "x1*x2 + y*(x1 + x2)", given=["x1", "x2"]).fit_map(
        prior
    )
    close(same.llf, res.llf, 1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_firth_steps_reach_the_mode_of_the_general_solver(seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(10 + 5 * seed, 3)), columns=list("abc"))
    frame["y"] = frame["a"] + rng.normal(0, seed % 2, len(frame)) > 0
    build = functools.partial(oc.LogitModel.from_formula, "y ~ a + b + c", frame)
    quick, general = build().fit_map(), build(constraints="b <= 1000").fit_map()
    close(quick.params, general.params, 1e-5)
    close(quick.bse, general.bse, 1e-5)


@pytest.mark.parametrize("levels", [2, 3])
@pytest.mark.parametrize("link", ["baseline", "cumulative", "continuation"])
def test_jeffreys_against_its_definition(link, levels):
    table = np.array([[4, 0, 1], [2, 2, 1], [0, 3, 1]])[:, :levels]
    model = oc.LogitModel(table, "col ~ row", link=link)
    res = model.fit_map()

    def predicted(params):
        found = model.predict(params).to_numpy()
        return found if levels > 2 else np.column_stack([1 - found, found])

    def log_posterior(params):
        chances, steps = predicted(params), 1e-4 * np.eye(len(params))
        slopes = [(predicted(params + h) - predicted(params - h)) / 2e-4 for h in steps]
        information = np.einsum(
            "aij,bij,ij->ab", slopes, slopes, table.sum(1)[:, None] / chances
        )
        return (
            special.xlogy(table, chances).sum() + np.linalg.slogdet(information)[1] / 2
        )

    close(optimize.approx_fprime(res.params.to_numpy(), log_posterior, 1e-5), 0, 1e-4)


@pytest.mark.parametrize("estimator", ["fit", "fit_map"])
def test_a_coefficient_without_cases_is_named(estimator):
    model = oc.LogitModel([[3, 1], [0, 0], [6, 5]])
    with pytest.warns(
        oc.exceptions.IdentificationWarning, match=r"on C\(row\)\[T.1\],"
    ):
        assert np.isinf(getattr(model, estimator)().bse).tolist() == [
            False,
            True,
            False,
        ]


def test_an_ordered_reference_level_without_cases_is_named():
    counts = [0, 0, 0, 34, 22, 13, 18, 23, 33, 20, 22, 28]
    frame = pd.DataFrame({"x": np.repeat(range(4), 3), "y": [0, 1, 2] * 4, "n": counts})
    model = oc.LogitModel.from_formula(
        "y ~ C(x)",
        frame,
        freq_weights="n",
        link="cumulative",
        constraints=oc.coef("C(x)").increasing(),
    )
    with pytest.warns(IdentificationWarning, match="No cases bear on"):
        model.fit()
