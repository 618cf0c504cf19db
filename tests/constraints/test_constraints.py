"""Quantities against their definitions, and the errors of constraints."""

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from ordcat.exceptions import ConstraintError, DataWarning
from tests.helpers import POSITIVE, close, load, random_table

TABLE = random_table(0, (3, 3, 2), 2000) + 1
P = TABLE / TABLE.sum()
TWO, ROW, COL = P.sum(2), P.sum((1, 2)), P.sum((0, 2))
GIVEN_ROW = (TWO / ROW[:, None]).T
BELOW = TWO.cumsum(0).cumsum(1)[:-1, :-1]
A, B = ROW.cumsum()[:-1, None] - BELOW, COL.cumsum()[:-1] - BELOW


@pytest.mark.parametrize(
    ("quantity", "expected"),
    [
        (oc.probabilities(), P),
        (oc.probabilities("col", "row"), TWO.T),
        (oc.probabilities("col", given="row"), GIVEN_ROW),
        (oc.probabilities(["row", "col"]), [ROW, COL]),
        (oc.cumulative("col", given="row"), GIVEN_ROW.cumsum(0)[:-1]),
        (oc.mean("col", given="row", scores=[0, 1, 5]), [0, 1, 5] @ GIVEN_ROW),
        (oc.logits("row"), np.diff(np.log(ROW))),
        (oc.logits("row", kind="baseline"), np.log(ROW[1:] / ROW[0])),
        (oc.logits("row", kind="cumulative"), np.log(1 / ROW.cumsum()[:-1] - 1)),
        (
            oc.logits("row", kind="continuation"),
            np.log((1 - ROW.cumsum()[:-1]) / ROW[:-1]),
        ),
        (
            oc.log_odds_ratios("row", "col", "layer"),
            np.diff(np.diff(np.log(P), axis=0), axis=1),
        ),
        (
            oc.log_odds_ratios("row", "col", kind="global"),
            np.log(BELOW * (1 - BELOW - A - B) / (A * B)),
        ),
        (
            oc.log_odds_ratios("row", "col", kind=("local", "global")),
            np.diff(np.log(1 / GIVEN_ROW.cumsum(0)[:-1] - 1)).T,
        ),
        (2 * oc.probabilities("row").log().diff() - 1, 2 * np.diff(np.log(ROW)) - 1),
        ([[1, -2, 1]] @ oc.probabilities("row"), np.diff(ROW, 2)),
        (oc.cumulative("row") - oc.cumulative("col"), (ROW - COL).cumsum()[:-1]),
        (oc.probabilities("row", "col").sel(row=1, col=[2, 0]), TWO[1, [2, 0]]),
    ],
    ids=lambda value: repr(value) if isinstance(value, oc.Quantity) else "",
)
@pytest.mark.parametrize("model", [oc.ProbabilityModel, oc.LogLinearModel])
def test_quantities(model, quantity, expected):
    found = model(TABLE).fit().estimate(quantity)
    close(found["estimate"], np.ravel(expected), 1e-9)
    assert (
        (found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"])
    ).all()


def test_errors_are_exact_and_intervals_stay_in_range():
    res = oc.ProbabilityModel([[1, 49], [20, 30]], given="row").fit()
    found = res.estimate(oc.probabilities("col", given="row"))
    close(found["std_err"].iloc[0], (0.02 * 0.98 / 50) ** 0.5, 1e-10)
    assert 0 < found["lower"].min() < found["upper"].max() < 1
    close(
        res.estimate(oc.log_odds_ratios())["std_err"],
        (1 + 1 / 49 + 1 / 20 + 1 / 30) ** 0.5,
        1e-9,
    )


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (oc.probabilities().increasing(), [20, 20, 30, 30]),
        (oc.probabilities().decreasing(), [30, 25, 25, 20]),
        (oc.probabilities().constant(), [25] * 4),
        (oc.probabilities().umbrella(peak=2), [20, 20, 40, 20]),
        (oc.probabilities().sel(row=1) >= 0.19, [27, 19, 36, 18]),
    ],
)
def test_shapes_pool_as_isotonic_regression_does(shape, expected):
    close(
        oc.ProbabilityModel([30, 10, 40, 20], constraints=shape).fit().fittedvalues,
        expected,
        1e-7,
    )


def test_text_constraints_take_any_names():
    order = "income[T.>=25000] <= income[T.15000-25000] <= 2 * `income[T.6000-15000]`"
    res = oc.LogLinearModel(
        load("job_satisfaction"), "income + satisfaction", constraints=order
    ).fit()
    assert len(res.constraints) == 2
    assert (
        res.params["income[T.15000-25000]"]
        <= 2 * res.params["income[T.6000-15000]"] + 1e-9
    )


def test_text_is_never_run_as_code(tmp_path):
    with pytest.raises(ConstraintError):
        oc.LogLinearModel(TABLE, constraints=f"open({str(tmp_path / 'x')!r}, 'w') >= 0")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("constraints", "words"),
    [
        (
            [oc.log_odds_ratios() >= 1, oc.log_odds_ratios() <= 0],
            "contradict each other: 'log OR",
        ),
        (oc.probabilities("age") >= 0.3, "cannot hold together"),
        (oc.cumulative("severty").decreasing(), "Did you mean 'severity'"),
        (oc.probabilities("age").sel(age="5-8") >= 0, "Did you mean '5-7'"),
        (oc.probabilities().increasing(), "along="),
        (oc.scores().increasing(), "AssociationModel has"),
        (oc.coef("age").increasing(), "LogLinearModel"),
        (
            oc.cumulative("age") >= oc.cumulative("severity"),
            "labels of its two sides differ",
        ),
        (oc.log_odds_ratios(), "not a constraint"),
    ],
    ids=range(9),
)
def test_bad_constraints(constraints, words):
    with pytest.raises(ConstraintError, match=words):
        oc.ProbabilityModel(load("dreams"), constraints=constraints)


def test_a_constraint_is_immutable_and_has_no_truth():
    with pytest.raises(ConstraintError, match="&"):
        bool(POSITIVE)
    with pytest.raises(AttributeError):
        POSITIVE._op = "<="


@pytest.mark.slow
def test_redundant_equalities_count_by_their_rank():
    both = [oc.log_odds_ratios(kind=kind) == 0 for kind in ("local", "global")]
    res = oc.ProbabilityModel(load("dreams"), constraints=both).fit()
    close([res.deviance, res.df_resid], [32.4571, 12], 1e-4)


def test_constraints_on_impossible_cells_are_reported():
    table = pd.DataFrame([[5, 4, np.nan], [3, 6, 2], [1, 4, 7]])
    with pytest.warns(DataWarning, match="cannot occur"):
        res = oc.ProbabilityModel(
            table, constraints=POSITIVE, structural_zeros=table.isna()
        ).fit()
    assert len(res.constraints) == 3
    assert res.estimate(oc.log_odds_ratios())["estimate"].isna().tolist() == [
        False,
        True,
        False,
        False,
    ]


def test_a_long_conjunction_is_cut_short_in_print():
    order = oc.stochastic_order([f"y{k}" for k in range(200)], by="class")
    assert repr(order).endswith("decreasing('class') and 197 more")
