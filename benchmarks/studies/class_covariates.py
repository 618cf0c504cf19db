"""Shares, direct effects and distal means of latent classes, in random designs."""

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc
from benchmarks.studies import running

SHARES = oc.probabilities("class", given="group", standardize=True)
MEANS = oc.mean("z", given="class")


def pick(logits, rng):
    below = special.softmax(logits, axis=1).cumsum(axis=1)
    return (rng.random((len(logits), 1)) > below).sum(axis=1)


def covered(table, truth):
    lower, upper = table.to_numpy()[:, -2:].T
    return np.mean((lower <= truth + 1e-9) & (truth - 1e-9 <= upper))


def trial(_, rng):
    """The first item has a direct effect, and the outcome is skewed and has gaps."""
    size = int(np.exp(rng.uniform(np.log(500), np.log(4000))))
    classes, levels, count = rng.integers([2, 2, 6], [4, 4, 10])
    flat = rng.random() < 0.7
    data = pd.DataFrame(
        {"group": rng.integers(0, 3, size), "sex": rng.integers(0, 2, size)}
    )
    of_group = np.outer(0.3 * (not flat) * np.arange(-1, 2), np.arange(classes))
    member = pick(of_group[data["group"]], rng)
    spread = rng.uniform(1.7, 2.4) * (2 * member / (classes - 1) - 1)
    items = [f"y{k}" for k in range(count)]
    for k, item in enumerate(items):
        slope = spread * (1 + 0.25 * (levels - 2)) + 0.8 * (k == 0) * (
            data["sex"] - 0.5
        )
        answers = pick(np.outer(slope, np.linspace(0, 1, levels)), rng)
        data[item] = np.where(rng.random(size) < 0.03, np.nan, answers)
    means = 1.5 + 0.3 * (not flat) * np.arange(classes)
    outcome = (
        means[member]
        + data["sex"]
        - data["sex"].mean()
        + rng.exponential(size=size)
        - 1
    )
    data["z"] = outcome.mask(rng.random(size) < 0.1)

    res = oc.LatentClassModel.from_formula(
        f"{' + '.join(items)} ~ C(group) + sex",
        data,
        n_classes=classes,
        direct={"y0": "sex"},
        constraints=oc.stochastic_order("class", by="group", standardize=True),
    ).fit()
    shares = res.order_test(reps=39, rng=rng, progress=False)
    try:
        distal = res.distal(
            "z", continuous=True, covariates="sex", constraints=MEANS.increasing()
        )
    except oc.exceptions.InferenceError:  # a class is no one's most probable one
        return {}
    of_means = distal.order_test()
    invariance = res.invariance_test("sex", progress=False)["pvalue"]
    return {
        "classes": classes,
        "flat": flat,
        "shares, trend": shares.trend.pvalue <= 0.05,
        "shares, violation": shares.violation.pvalue <= 0.05,
        "means, trend": of_means.trend.pvalue <= 0.05,
        "means, violation": of_means.violation.pvalue <= 0.05,
        "invariance": (invariance[items[1:]] <= 0.05).mean(),
        "invariance, power": invariance["y0"] <= 0.05,
        "coverage, shares": covered(
            res.estimate(SHARES), special.softmax(of_group, axis=1).T.ravel()
        ),
        "coverage, direct effects": covered(
            res.conf_int().filter(like="~", axis=0), 0.8 * np.linspace(0, 1, levels)[1:]
        ),
        "coverage, means": covered(distal.estimate(MEANS), means),
    }


def figures(part):
    part = part.astype(float).astype({"flat": bool})
    tests = part.filter(regex="trend|violation")
    return {
        "flat designs": part["flat"].sum(),
        **tests[part["flat"]].mean().add_prefix("size of "),
        "size of invariance": part["invariance"].mean(),
        **tests[~part["flat"]].filter(like="trend").mean().add_prefix("power of "),
        "power of invariance": part["invariance, power"].mean(),
        **part.filter(like="coverage").mean(),
    }


def main():
    arguments = running.options(__doc__, 2, 1000)
    ((_, trials),) = running.simulate(
        trial, {"designs": None}, arguments.samples, arguments.jobs
    )
    running.show(
        "Covariates and outcomes of latent classes",
        ((f"{k:.0f} classes", figures(part)) for k, part in trials.groupby("classes")),
    )


if __name__ == "__main__":
    main()
