"""Seeded data for the benchmarks."""

import numpy as np
import pandas as pd
from scipy import special, stats

import ordcat as oc
from benchmarks import r


def square_table(size):
    """A moderate positive association, with 20 cases a cell."""
    scores = np.linspace(-1, 1, size)
    cells = np.exp(np.outer(scores, scores)).ravel()
    return (
        np.random.default_rng(0)
        .multinomial(20 * size**2, cells / cells.sum())
        .reshape(size, size)
    )


def answers(cases, items, classes, levels=4):
    """Items whose answers rise with the class."""
    rng = np.random.default_rng(0)
    member, columns = rng.integers(classes, size=cases), {}
    for item in range(items):
        slope = rng.uniform(0.3, 0.8) * np.outer(
            np.linspace(-1, 1, classes), np.arange(levels)
        )
        below = special.softmax(slope + rng.normal(0, 0.3, levels), axis=1).cumsum(
            axis=1
        )
        columns[f"y{item}"] = (
            (rng.random((cases, 1)) > below[member, :-1]).sum(axis=1).astype(np.int8)
        )
    return pd.DataFrame(columns)


SPARSE = np.array(
    [
        [6, 3, 1, 0, 0],
        [4, 5, 3, 1, 0],
        [1, 3, 6, 2, 1],
        [0, 2, 3, 5, 3],
        [0, 0, 2, 4, 8],
    ]
)


def _vocabulary(bands, layer):
    frame = r.dataset("carData::GSSvocab").dropna()
    columns = [
        np.digitize(frame["vocab"], bands),
        np.digitize(frame["educ"], [12, 13, 16, 17]),
        frame[layer],
    ]
    return stats.contingency.crosstab(*columns).count


def vocabulary_by_year():
    """Words known by education in 20 years of the General Social Survey."""
    return _vocabulary(np.arange(1, 11), "year")


def vocabulary_by_age():
    return _vocabulary([4, 6, 7, 9], "ageGroup")


def regression(cases, predictors):
    """Five levels by a dose, and by predictors of which every other is continuous."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(cases, predictors))
    x[:, 1::2] = x[:, 1::2] > 0
    frame = pd.DataFrame(x).add_prefix("x").assign(dose=rng.integers(5, size=cases))
    latent = x @ rng.normal(0, 0.3, predictors) + 0.1 * frame["dose"]
    return frame.assign(
        y=np.digitize(latent + rng.logistic(size=cases), [-1.5, -0.5, 0.5, 1.5])
    )


def replicate_survey(cases, strata, replicates):
    """Two clusters in each stratum, with bootstrap weights."""
    rng = np.random.default_rng(0)
    cluster, x = rng.integers(2 * strata, size=cases), rng.integers(5, size=cases)
    weights, chosen = (
        rng.integers(50, 200, cases),
        rng.integers(2, size=(strata, replicates)),
    )
    factors = 2 * (chosen[cluster // 2] == cluster[:, None] % 2)
    frame = pd.DataFrame(weights[:, None] * factors, dtype=float).add_prefix("r")
    return frame.assign(
        w=weights,
        x=x,
        y=np.digitize(0.3 * x + rng.normal(size=cases), [-0.5, 0.3, 1, 1.7]),
    )


def shares_by_group(survey):
    design = oc.SurveyDesign(
        weights="w", replicate_weights=r"r\d+", replicate_method="bootstrap"
    )
    return oc.ProbabilityModel.from_formula("y ~ x", survey, survey=design).fit()
