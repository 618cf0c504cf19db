"""Size, power and coverage for clustered data, over designs drawn at random."""

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc
from benchmarks.studies import running

REPLICATES = 39  # with these a simulated p value can be exactly .05
FORMULA = "y ~ C(arm) + C(visit) + x"
TERMS = {"between": "arm", "within": "visit"}


def draw(rng):
    """Arms that differ between clusters, visits within them, and a covariate."""
    clusters, size = np.exp(rng.uniform(np.log([10, 2]), np.log([201, 31]))).astype(int)
    sizes = np.maximum(rng.binomial(size, rng.choice([1, 0.8]), clusters), 2)
    cluster = np.repeat(np.arange(clusters), sizes)
    arms, visits = rng.integers(2, 5, 2)
    visit = np.concatenate([np.arange(n) + rng.integers(visits) for n in sizes])
    return pd.DataFrame(
        {
            "id": cluster,
            "arm": cluster % min(arms, clusters // 4),
            "visit": visit % visits,
            "x": rng.normal(size=len(cluster)).round(1),
        }
    )


def latent_noise(data, model, spread, rng):
    """Normal effects of clusters, or a copula that keeps the margins logistic."""
    shared = spread * rng.normal(size=data["id"].max() + 1)[data["id"]]
    if model == "mixed":
        return shared + rng.logistic(size=len(data))
    normal = (shared + 1.7 * rng.normal(size=len(data))) / np.hypot(spread, 1.7)
    return special.logit(special.ndtr(normal))


def fit(data, model, constraints):
    if model == "mixed":
        formula = f"{FORMULA} + (1 | id)"
        return oc.MixedLogitModel.from_formula(
            formula, data, constraints=constraints
        ).fit()
    return oc.LogitModel.from_formula(
        FORMULA, data, link="cumulative", constraints=constraints
    ).fit(cov_type="cluster", cov_kwds={"groups": data["id"]})


def trial(_, rng):
    model, effect = rng.choice(["mixed", "sandwich"]), rng.choice(list(TERMS))
    data, spread, flat = draw(rng), rng.choice([0.3, 1, 2]), rng.random() < 0.75
    term, cuts = TERMS[effect], np.sort(rng.uniform(-1.5, 1.5, rng.integers(1, 5)))
    truth = 0.8 * np.linspace(0, 1, data[term].nunique()) * (not flat)
    latent = (
        truth[data[term]] + 0.5 * data["x"] + latent_noise(data, model, spread, rng)
    )
    data["y"] = np.searchsorted(cuts, latent)
    effects = oc.coef(f"C({term})")
    res = fit(data, model, effects.increasing())
    test = res.order_test(reps=REPLICATES, rng=rng, progress=False)
    ends = res.conf_int()
    lower, upper = ends.filter(like=term, axis=0).to_numpy().T
    found = {
        "model": model,
        "effect": effect,
        "flat": flat,
        "clusters": data["id"].nunique(),
        "size": len(data) / data["id"].nunique(),
        "trend": test.trend.pvalue <= 0.05,
        "violation": test.violation.pvalue <= 0.05,
        "coverage": np.mean((lower <= truth[1:]) & (truth[1:] <= upper)),
        "variance": np.nan,
    }
    if model == "mixed":
        found["variance"] = float(ends.iloc[-1, 0] <= spread**2 <= ends.iloc[-1, 1])
    return found


def regions(trials):
    for model, part in trials.groupby("model"):
        for effect, rows in part.groupby("effect"):
            yield f"{model}, {effect} clusters", rows
        yield f"{model}, 10 to 25 clusters", part[part["clusters"] <= 25]
        yield f"{model}, 26 to 200 clusters", part[part["clusters"] > 25]
        yield f"{model}, under 5 cases each", part[part["size"] < 5]


def figures(part):
    flat = part[part["flat"]]
    return {
        "flat designs": len(flat),
        "size, trend": flat["trend"].mean(),
        "size, violation": flat["violation"].mean(),
        "power": part.loc[~part["flat"], "trend"].mean(),
        "coverage": part["coverage"].mean(),
        "coverage, variance": part["variance"].mean(),
    }


def main():
    arguments = running.options(__doc__, 12, 4000)
    ((_, trials),) = running.simulate(
        trial, {"designs": None}, arguments.samples, arguments.jobs
    )
    running.show(
        "Clustered data", ((name, figures(part)) for name, part in regions(trials))
    )


if __name__ == "__main__":
    main()
