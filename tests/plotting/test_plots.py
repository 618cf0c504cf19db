"""Plots show the fitted numbers, under the user's own labels."""

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from ordcat.exceptions import InferenceError
from tests.battery import SHORT_CHAINS, fitted
from tests.helpers import POSITIVE, RISING, close, load, random_table

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)

HEALTH = load("mental_health")


def drawn(figure):
    figure.canvas.draw()
    return figure.axes[0]


def words(texts):
    return [text.get_text() for text in texts]


def test_scores_with_the_unconstrained_ones_and_the_pooled_pair():
    res = oc.AssociationModel(HEALTH, constraints=RISING).fit()
    ax = drawn(res.plot())
    assert words(ax.get_yticklabels()) == [*HEALTH.index, "", *HEALTH.columns]
    _, rows, free_rows, cols, pooled, _ = ax.lines
    close(rows.get_xdata(), res.row_scores, 1e-12)
    close(cols.get_xdata(), res.col_scores, 1e-12)
    close(free_rows.get_xdata(), [-1.6775, -0.1404, 0.1370, 1.4137], 1e-4)
    close(pooled.get_ydata(), [5, 6], 0)


def test_the_biplot_reproduces_the_association():
    res = oc.AssociationModel(HEALTH, dimensions=2).fit()
    rows, cols = (line.get_xydata() for line in drawn(res.plot()).lines[2:])
    ratios = np.diff(rows, axis=0) @ np.diff(cols, axis=0).T
    close(ratios.ravel(), res.estimate(oc.log_odds_ratios())["estimate"], 1e-8)
    with pytest.raises(InferenceError, match="dimensions=2"):
        oc.AssociationModel(HEALTH).fit().plot_biplot()


def test_the_heat_map_frames_the_active_constraints():
    res = oc.ProbabilityModel(load("job_satisfaction"), constraints=POSITIVE).fit()
    ax = drawn(res.plot())
    close(ax.images[0].get_array()[0], [0.2161, 0, 0.1101], 1e-4)
    close([patch.get_center() for patch in ax.patches], [[1, 0], [1, 1]], 1e-9)


def test_stacked_margins_run_along_the_variables():
    res = oc.ProbabilityModel(load("employment_panel")).fit()
    ax = drawn(res.plot_quantity(oc.probabilities(["t1", "t2", "t3", "t4"])))
    assert words(ax.get_xticklabels()) == ["t1", "t2", "t3", "t4"]
    close(ax.lines[0].get_ydata(), [0.5874, 0.6069, 0.5988, 0.6046], 1e-4)


def test_residuals_and_strength():
    res = oc.AssociationModel(HEALTH, kind="U").fit()
    close(drawn(res.plot()).images[0].get_array(), res.resid_pearson, 1e-12)
    res = oc.AssociationModel(random_table(0, (3, 3, 3), 900), kind="unidiff").fit()
    close(drawn(res.plot()).lines[0].get_ydata(), res.phi, 1e-9)


@pytest.mark.parametrize("method", ["bootstrap", "chibar"])
def test_a_reference_distribution_with_the_statistic(method):
    test = fitted("probability", "ml").lr_test("equality", method, rng=1)
    ax = drawn(test.plot())
    close(ax.lines[0].get_xdata(), test.statistic, 0)
    close(ax.patches[0].get_data().values.sum(), 1, 0.002)


def test_densities_traces_and_predictive_checks():
    boot = fitted("association", "ml").bootstrap(100, rng=1)
    medians = [line.get_xdata()[0] for line in drawn(boot.plot(["phi", "rho"])).lines]
    close(medians, boot.replicates[["phi", "rho"]].median(), 1e-12)
    res = fitted("association", "eap")
    assert words(drawn(res.plot_posterior("phi")).get_yticklabels()) == ["phi"]
    close(drawn(res.plot_trace("phi")).lines[1].get_ydata(), res.draws["phi"][1], 0)
    check = res.posterior_predictive(reps=30, rng=1)
    close(drawn(check.plot()).lines[0].get_ydata(), check.replicates, 0)


def test_profiles_and_coefficients():
    res = fitted("latent", "ml")
    yes = res.item_probabilities.xs("yes", level="level")
    close([line.get_ydata() for line in drawn(res.plot()).lines], yes.T, 1e-12)
    res = fitted("logit", "ml")
    close(drawn(res.plot()).lines[1].get_xdata(), [0, *res.params[:3]], 1e-12)


def test_labels_are_not_read_as_formulas():
    labels = [r"_$\nonsense$", "$5 to $10", "<&%", "a label that goes on " * 9]
    table = HEALTH.set_axis(labels)
    res = oc.AssociationModel(table).fit()
    shown = words(drawn(res.plot()).get_yticklabels())
    assert shown[:3] == [r"_\$\nonsense\$", r"\$5 to \$10", "<&%"]
    assert shown[3].count("\n") == 2
    biplot = drawn(oc.AssociationModel(table, dimensions=2).fit().plot())
    assert words(biplot.get_legend().get_texts())[2] == "3: <&%"
    curves = drawn(res.plot_quantity(oc.cumulative("row", given="ses")))
    assert words(curves.get_legend().get_texts())[0] == shown[0]


def test_tuples_are_labels_like_any_other():
    bands = pd.Index([(0, 9), (10, 19), (20, 29)], tupleize_cols=False)
    codes = np.random.default_rng(0).binomial(2, np.tile([0.2, 0.8], 200), (3, 400))
    columns = (pd.Categorical.from_codes(each, bands, True) for each in codes)
    data = pd.DataFrame(dict(zip("abc", columns, strict=True)))
    res = oc.ProbabilityModel.from_formula("b ~ a", data).fit()
    assert words(drawn(res.plot()).get_xticklabels()) == ["0, 9", "10, 19", "20, 29"]
    res = oc.LatentClassModel(data).fit_map()
    assert res.item_probabilities.loc["a"].index.tolist() == list(bands)
