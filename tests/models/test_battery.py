"""The checks that every model passes with every estimator."""

import copy
import io
import pickle
import random

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.tools.numdiff import approx_fprime

import ordcat as oc
from ordcat.exceptions import OrdcatError
from tests.battery import ALL_CASES, ESTIMATORS, SHORT_CHAINS, figures, fitted
from tests.helpers import allowing, close, lacks_numbers

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)
PAIRS = [(n, e) for n in ALL_CASES for e in ESTIMATORS if (n, e) != ("distal", "eap")]
each_estimator = pytest.mark.parametrize(("name", "estimator"), PAIRS)


def drawn(res, name):
    """A three-step analysis has no simulated tables, but it has replicates."""
    return res.bootstrap(5, 1).replicates if name == "distal" else res.simulate(rng=1)


@each_estimator
@pytest.mark.slow
def test_all_forms_of_the_data_agree(name, estimator):
    case = ALL_CASES[name]
    frame, right = case.frame, figures(fitted(name, estimator))
    rows = frame.loc[frame.index.repeat(frame["n"])].sample(frac=1, random_state=0)
    for model in (
        case.of_table(case.table.unstack()),
        case.of_frame(frame, freq_weights="n"),
        case.of_frame(rows.drop(columns="n")),
    ):
        close(figures(ESTIMATORS[estimator](model)), right, 1e-9)


@each_estimator
def test_relabelling_changes_nothing(name, estimator):
    frame = ALL_CASES[name].frame
    for column in frame.columns[:-1]:
        labels = ["z<1", "$_b", "%a", "0"][: frame[column].nunique()]
        frame[column] = frame[column].cat.rename_categories(labels)
    res = ESTIMATORS[estimator](ALL_CASES[name].of_frame(frame, freq_weights="n"))
    close(figures(res), figures(fitted(name, estimator)), 1e-9)


@each_estimator
@pytest.mark.slow
def test_input_and_global_state_are_left_alone(name, estimator):
    case = ALL_CASES[name]
    table = case.table.astype(float)
    table.iloc[1] = 0
    frame = table.reset_index()
    before = table.copy(), frame.copy()

    def state():
        legacy = pickle.dumps(np.random.get_state())  # noqa: NPY002
        return legacy, random.getstate(), np.geterr()

    start = state()
    for model in (case.of_table(table), case.of_frame(frame, freq_weights="n")):
        with allowing():
            res = ESTIMATORS[estimator](model)
        res.summary(), drawn(res, name)
    assert state() == start
    pd.testing.assert_series_equal(table, before[0])
    pd.testing.assert_frame_equal(frame, before[1])
    table.iloc[:] = 1
    assert res.nobs == before[0].sum()


@each_estimator
def test_the_same_rng_gives_the_same_result(name, estimator):
    res = fitted(name, estimator)

    def simulated(rng):
        if name == "mixed":  # it has no table to test the fit of
            if estimator == "eap":
                return res.simulate(rng=rng).to_numpy()
            test = res.lr_test("equality", "bootstrap", 20, rng)
        elif estimator == "eap":
            return res.posterior_predictive("g2", 20, rng=rng).replicates
        else:
            test = res.lr_test(reps=20, rng=rng)
        boot = res.bootstrap(20, rng=rng)
        return np.append(test.replicates, boot.replicates)

    first = simulated(1)
    np.testing.assert_array_equal(first, simulated(1))
    assert not np.array_equal(first, simulated(2), equal_nan=True)
    assert drawn(res, name).equals(drawn(res, name))


@pytest.mark.parametrize("name", ALL_CASES)
def test_score_and_hessian_match_numerical_derivatives(name):
    res = fitted(name, "map")
    model = res.model
    at = res.params.to_numpy() * np.linspace(0.95, 1.05, len(res.params))
    close(model.loglike(res.params), res.llf, 1e-8)
    for function, slope in ((model.loglike, model.score), (model.score, model.hessian)):
        numerical = approx_fprime(at, function, 1e-6, centered=True)
        close(slope(at), numerical, 1e-5 * abs(numerical).max())


@each_estimator
def test_wald_methods(name, estimator):
    res = fitted(name, estimator)
    k = int(np.argmax(res.bse))
    row, z = np.eye(len(res.params))[k], res.params.iloc[k] / res.bse.iloc[k]
    if res.use_t:  # few clusters make the errors too small, and all tests allow for it
        first = np.eye(len(row))[res.pvalues.notna().argmax()]
        close(
            [res.t_test(first).pvalue, res.wald_test(first).pvalue],
            res.pvalues.dropna().iloc[0],
            1e-8,
        )
    else:
        close(res.t_test(row).tvalue, z, 1e-8)
        close(res.wald_test(row).statistic, z**2, 1e-6)
    close(np.diag(res.cov_params()), res.bse**2, 1e-10)
    wide, narrow = res.conf_int(), res.conf_int(0.2)
    # An order may cut both lower ends at the same bound.
    assert (
        wide.iloc[k, 0]
        <= narrow.iloc[k, 0]
        < res.params.iloc[k]
        < narrow.iloc[k, 1]
        < wide.iloc[k, 1]
    )


@each_estimator
def test_all_that_is_public_works_or_says_why_not(name, estimator):
    res = fitted(name, estimator)
    assert isinstance(res, LikelihoodModelResults)
    assert isinstance(res.model, LikelihoodModel)
    for attribute in dir(res):
        try:
            value = attribute.startswith("_") or getattr(res, attribute)
        except OrdcatError as error:
            value = str(error)
        assert value is not None or attribute == "prior"
    summary = res.summary()
    assert not lacks_numbers(res)
    assert summary.as_html().count("<table") >= len(summary.tables)
    assert "nan" not in repr(res)
    assert summary.as_latex().count(r"\begin{tabular}") == len(summary.tables)


@each_estimator
def test_predictions_are_the_models_at_the_estimates(name, estimator):
    res = fitted(name, estimator)
    if estimator != "eap":
        expected = res.model.predict(res.params)
    elif name.startswith("latent"):
        expected = res.posterior().idxmax(axis=1)
    else:
        expected = np.mean([res.model.predict(x) for x in res.draws.to_numpy()], axis=0)
    close(res.predict(), expected, 1e-8)


@each_estimator
def test_plots_draw_on_given_axes(name, estimator):
    figure, ax = pyplot.subplots()
    assert fitted(name, estimator).plot(ax=ax) is figure
    figure.canvas.draw()
    assert ax.has_data()


@each_estimator
def test_results_round_trip(name, estimator, tmp_path):
    res = ESTIMATORS[estimator](
        ALL_CASES[name].of_frame(ALL_CASES[name].frame, freq_weights="n")
    )
    res.save(tmp_path / "fit")
    buffer = io.BytesIO()
    res.save(buffer)
    for twin in (
        oc.load(tmp_path / "fit"),
        type(res).load(io.BytesIO(buffer.getvalue())),
        pickle.loads(pickle.dumps(res)),
        copy.deepcopy(res),
    ):
        assert type(twin) is type(res)
        # These curvatures are finite differences, which magnify the last bit.
        differenced = estimator == "map" and res.prior == oc.priors.Jeffreys()
        differenced |= name == "mixed"
        close(figures(twin), figures(res), 1e-8 if differenced else 1e-12)
        assert str(twin.summary()) == str(res.summary())
        assert drawn(twin, name).equals(drawn(res, name))
