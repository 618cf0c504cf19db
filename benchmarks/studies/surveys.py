"""Tests and intervals in 20 strata of two clusters, with and without the design."""

import numpy as np
import pandas as pd

import ordcat as oc
from benchmarks.studies import running

DESIGN = oc.SurveyDesign(weights="w", strata="stratum", clusters="psu")
CUTS = [-0.6, 0.6]
MEANS = oc.mean("y", given="x")
MODELS = {
    "stochastic order": (
        oc.ProbabilityModel,
        "y ~ x",
        {"constraints": oc.stochastic_order("y", by="x")},
    ),
    "odds ratios": (
        oc.ProbabilityModel,
        "y ~ x",
        {"constraints": oc.log_odds_ratios() >= 0},
    ),
    "cumulative logit": (
        oc.LogitModel,
        "y ~ C(x)",
        {"link": "cumulative", "constraints": oc.coef("C(x)").increasing()},
    ),
    "RC": (oc.AssociationModel, "y ~ x", {"constraints": oc.scores().increasing()}),
}


def survey(rng, slope=0.0, clusters=40, size=40):
    """Clusters differ in x, in y, and in y at each x; weights vary fourfold."""
    psu = np.repeat(np.arange(clusters), size)
    x = np.digitize(
        0.8 * rng.normal(size=clusters)[psu] + rng.normal(size=len(psu)), [-0.9, 0, 0.9]
    )
    shared = (
        0.6 * rng.normal(size=clusters)[psu]
        + 0.4 * rng.normal(size=(clusters, 4))[psu, x]
    )
    y = np.digitize(slope * (x - 1.5) + shared + rng.normal(size=len(psu)), CUTS)
    return pd.DataFrame(
        {
            "x": x,
            "y": y,
            "psu": psu,
            "stratum": psu // 2,
            "w": rng.uniform(1, 4, clusters)[psu],
        }
    )


def trial(name, rng):
    (model, formula, options), data, found = MODELS[name], survey(rng), {}
    for word, design in (("design", DESIGN), ("ignored", None)):
        res = model.from_formula(formula, data, survey=design, **options).fit()
        trend, violation = (
            res.order_test(reps=199, rng=rng, progress=False).table["pvalue"] <= 0.05
        )
        means = res.estimate(MEANS)
        found |= {
            f"{word}: trend": trend,
            f"{word}: violation": violation,
            f"{word}: coverage": (
                (means["lower"] <= 2) & (means["upper"] >= 2)
            ).to_numpy(),
        }
    return found


def main():
    arguments = running.options(__doc__, 2, 1000)
    chosen = {name: name for name in MODELS if arguments.only in name}
    running.show(
        f"A true null in {arguments.samples} surveys: rejections, and the worst "
        "coverage",
        (
            (
                name,
                {
                    column: np.mean(frame[column].tolist(), axis=0).min()
                    for column in frame
                },
            )
            for name, frame in running.simulate(
                trial, chosen, arguments.samples, arguments.jobs
            )
        ),
    )


if __name__ == "__main__":
    main()
