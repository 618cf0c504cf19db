"""Summaries speak the user's language, and keep labels as text."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ordcat as oc
from tests.battery import TWO_WAY, fitted
from tests.helpers import close, load

RISING = oc.ProbabilityModel(
    TWO_WAY, given="x", constraints=oc.stochastic_order("y", by="x")
).fit()


def text(thing):
    return " ".join(str(thing.summary()).split())


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("association", "the scores of x and y rise"),
        ("probability", "the local log odds ratios of x and y are at least 0"),
        ("logit", "the effect of x on y rises"),
        ("latent", "w, x, y and z are stochastically increasing in class"),
    ],
)
def test_the_hypothesis_is_stated_once_in_words(name, words):
    res = fitted(name, "ml")
    assert text(res).count(words) == 1
    assert words in res.order_test(reps=5, rng=1).conclusion


def test_g2_has_its_p_value_or_names_the_call():
    res = oc.AssociationModel(load("mental_health")).fit()
    assert f"p value of G²: {stats.chi2.sf(res.deviance, 8):.3f}" in text(res)
    assert "lr_test()" in text(RISING)


def test_cases_and_reference_levels_are_listed():
    rows = pd.DataFrame(
        {"a": [0, 0, 1, 1, 1, None, None], "b": [0, 1, 0, 1, None, 1, None]}
    )
    res = oc.ProbabilityModel.from_formula("a + b ~ 1", rows).fit()
    assert "4 cases are complete; 2 lack some answers and 1 lack all" in text(res)
    assert "x[none] reference" in text(fitted("logit", "ml"))


def test_a_simulated_p_at_its_floor_is_marked():
    assert "≤ 0.010" in text(RISING.order_test("bootstrap", reps=99, rng=1))


def test_ratios_come_with_their_intervals():
    logs, ratios = (
        RISING.estimate(q) for q in (oc.log_odds_ratios(), oc.log_odds_ratios().exp())
    )
    close(ratios.drop(columns="std_err"), np.exp(logs.drop(columns="std_err")), 1e-12)


def test_labels_stay_text_in_every_export():
    labels = ["=1+1", "<b>&", "50% of $_", "a, b"]
    res = oc.ProbabilityModel(TWO_WAY.unstack(sort=False).set_axis(labels)).fit()
    for report in (res.summary(), oc.compare(dict.fromkeys(labels, res)).summary()):
        cells = [
            cell for row in csv.reader(io.StringIO(report.as_csv())) for cell in row
        ]
        assert any("a, b" in cell for cell in cells) and not any(
            cell.startswith("=") for cell in cells
        )
        assert "&lt;b&gt;&amp;" in report.as_html()
        assert r"50\% of \$\_" in report.as_latex()


def test_in_the_plot_of_a_stochastic_order_more_goes_up():
    ax = RISING.plot().axes[0]
    assert [each.get_text() for each in ax.get_legend().get_texts()][:2] == [
        "fair or higher",
        "good or higher",
    ]
    assert (np.diff(ax.lines[0].get_ydata()) >= -1e-9).all()
