"""Size, power and coverage of the defaults, over whole designs drawn at random."""

import numpy as np
import pandas as pd

import ordcat as oc
from benchmarks.studies import designs, running

REPLICATES = 39  # with these a simulated p value can be exactly .05
SHAPES = ["flat", "flat", "flat", "steps", "slope", "fall"]


def covered(table, truth):
    lower, upper = table.to_numpy()[:, -2:].T
    return np.mean((lower <= truth + 1e-9) & (truth - 1e-9 <= upper))


def coverage(design, effects, res):
    """The share of the 95% intervals that hold the truth, for each kind of estimate."""
    if design.model == "table":
        truth = design.chances(effects).cumsum(axis=1)[:, :-1].T.ravel()
        if res.model.levels["y"] != list(range(len(design.margin))):
            return {}
        return {"effects": covered(res.estimate(oc.cumulative("y", given="g")), truth)}
    if design.model != "cumulative" and len(res.model.levels["y"]) < len(design.margin):
        return {}  # without a level, the slopes mean something else
    loadings = design.loadings[1:] if design.model == "baseline" else [1]
    ends = res.conf_int()
    found = {
        "effects": covered(
            ends.filter(like="C(g)", axis=0),
            np.outer(loadings, effects[1:] - effects[0]).ravel(),
        )
    }
    if len(design.slopes):
        found["slopes"] = covered(
            ends.filter(regex=r"^x\d", axis=0),
            np.outer(loadings, design.slopes).ravel(),
        )
    return found


def trial(_, rng):
    design, shape = designs.draw(rng), rng.choice(SHAPES)
    effects = design.effects(shape, rng)
    while (data := design.sample(effects, rng))["y"].nunique() < min(
        len(design.margin), 3
    ):
        pass
    res = design.fit(data)
    test = res.order_test(reps=REPLICATES, rng=rng, progress=False)
    found = design.facts | {
        "shape": shape,
        "simulated": "bootstrap" in test.trend.method,
    }
    found |= {
        "trend": test.trend.pvalue <= 0.05,
        "violation": test.violation.pvalue <= 0.05,
    }
    return found | ({} if shape == "fall" else coverage(design, effects, res))


def regions(trials):
    """Overlapping parts of the designs, by name."""
    yield "all", trials
    bands = {
        "cases": [29, 100, 500, 5000],
        "levels": [1, 4, 20, 100],
        "covariates": [-1, 0, 3, 8],
        "design_df": [4, 10, 60],
    }
    for column, edges in bands.items():
        for band, part in trials.groupby(pd.cut(trials[column], edges), observed=True):
            span = dict.fromkeys([band.left + 1, band.right])
            yield f"{' to '.join(map(str, span))} {column.replace('_', ' ')}", part
    per_parameter = trials["cases"] / (trials["levels"] + trials["covariates"])
    yield "under 5 cases a parameter", trials[per_parameter < 5]
    yield "a level of y under 3%", trials[trials["rarest"] < 0.03]
    yield "a group under a fifth of the mean", trials[trials["imbalance"] > 5]
    yield from trials.groupby("model")
    yield from trials[trials["distr"] != "logit"].groupby("distr")
    yield "p values simulated", trials[trials["simulated"]]
    yield "p values from chi-square", trials[~trials["simulated"]]


def figures(part):
    flat, rising, falling = (
        part[part["shape"].isin(shapes)]
        for shapes in (["flat"], ["steps", "slope"], ["fall"])
    )
    return {
        "flat designs": len(flat),
        "MC error": np.sqrt(0.05 * 0.95 / max(len(flat), 1)),
        "size, trend": flat["trend"].mean(),
        "size, violation": flat["violation"].mean(),
        "size, violation of a rise": rising["violation"].mean(),
        "power, trend": part.loc[part["shape"] == "steps", "trend"].mean(),
        "power, violation": falling["violation"].mean(),
        "coverage, effects": part["effects"].mean(),
        "coverage, slopes": part["slopes"].mean(),
    }


def main():
    arguments = running.options(__doc__, 24, 12_000)
    ((_, trials),) = running.simulate(
        trial, {"designs": None}, arguments.samples, arguments.jobs
    )
    rows = ((name, figures(part)) for name, part in regions(trials))
    running.show("The defaults in random designs", rows)


if __name__ == "__main__":
    main()
