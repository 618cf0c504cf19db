"""Memory and time on large jobs, each in a process of its own."""

import numpy as np
import pandas as pd

import ordcat as oc
from benchmarks import data
from benchmarks.timing import Row, in_own_process, seconds


def _converging(build):
    def fit():
        if not build().fit().converged:
            raise RuntimeError("The fit did not converge.")

    return seconds(fit, 1)


def _large_table():
    table, order = data.square_table(100), oc.log_odds_ratios() >= 0
    return _converging(lambda: oc.ProbabilityModel(table, constraints=order))


def _many_cases():
    answers = data.answers(1_000_000, 20, 3)
    return _converging(lambda: oc.LatentClassModel(answers, n_classes=3))


def _long_data(rows):
    rng, words = (
        np.random.default_rng(0),
        np.array(["low", "medium", "high"], dtype=object),
    )
    frame = pd.DataFrame(
        {"x": rng.integers(5, size=rows), "y": words[rng.integers(3, size=rows)]}
    )
    return _converging(
        lambda: oc.AssociationModel.from_formula("y ~ x", frame, levels={"y": words})
    )


def _replicates(reps):
    table = oc.datasets.load("siblings_happiness")
    res = oc.AssociationModel(table, constraints=oc.scores().increasing()).fit()
    return seconds(lambda: res.lr_test(reps=reps, rng=1, progress=False), 1)


def _regression(cases):
    frame = data.regression(cases, 19)
    formula = "y ~ " + " + ".join(frame.columns[:-1])
    return seconds(
        lambda: oc.LogitModel.from_formula(formula, frame, link="cumulative").fit().bse,
        1,
    )


def _survey():
    frame = data.replicate_survey(500_000, 100, 80)
    return seconds(lambda: data.shares_by_group(frame).bse, 1)


def scale():
    spent, peak = in_own_process(_survey)
    yield Row(
        "500,000 cases, 80 replicate weights: GB", f"{spent:.1f} s", peak, 2, True
    )
    (few, low), (many, high) = (in_own_process(_regression, n) for n in (10**5, 10**6))
    detail = f"{few:.2f} s, {low:.2f} GB; {many:.2f} s, {high:.2f} GB"
    yield Row("regression, ten times the cases: time", detail, many / few, 12, True)
    spent, peak = in_own_process(_large_table)
    yield Row("odds ratios >= 0, 100 x 100: GB", f"{spent:.1f} s", peak, 1, True)
    spent, peak = in_own_process(_many_cases)
    yield Row(
        "3 classes, 1,000,000 cases, 20 items: GB", f"{spent:.1f} s", peak, 2, True
    )

    (few, low), (many, high) = (in_own_process(_long_data, n) for n in (10**6, 10**7))
    detail = f"{few:.2f} s, {low:.2f} GB; {many:.2f} s, {high:.2f} GB"
    yield Row("10 million rows against 1 million: time", detail, many / few, 12, True)

    (_, low), (spent, high) = (in_own_process(_replicates, n) for n in (10**4, 10**6))
    # The statistics themselves take 8 MB.
    yield Row(
        "1,000,000 replicates against 10,000: more MB",
        f"{spent:.0f} s",
        1e3 * (high - low),
        12,
        True,
    )
