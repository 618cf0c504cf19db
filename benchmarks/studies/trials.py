"""Doses, simultaneous intervals, mono() and sample sizes, in trials drawn at random."""

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc
from benchmarks.studies import running

REPLICATES = 39  # with these a simulated p value can be exactly .05
EFFECTS = oc.coef("C(dose)")
SUPERIORITY = oc.superiority("y", by="dose")
CURVES = {
    "flat": lambda x: 0 * x,
    "line": lambda x: 0.5 * x,
    "plateaus": lambda x: np.tanh(2 * x),
    "hinge": lambda x: np.maximum(x, 0),
}


def chances(cuts, shifts):
    below = special.expit(cuts - shifts[:, None])
    return np.diff(below, axis=1, prepend=0, append=1)


def draw_cuts(rng):
    return special.logit(rng.dirichlet(np.full(rng.integers(2, 7), 4)).cumsum()[:-1])


def fit(counts, is_table, ordered=True):
    table = pd.DataFrame(counts).rename_axis(index="dose", columns="y")
    if is_table:
        order = oc.stochastic_order("y", by="dose") if ordered else None
        return oc.ProbabilityModel(table, given="dose", constraints=order).fit()
    order = EFFECTS.increasing() if ordered else None
    return oc.LogitModel(
        table, "y ~ C(dose)", link="cumulative", constraints=order
    ).fit()


def dunnett_dose(free, quantity):
    """The lowest dose from which on one-sided Dunnett tests all reject."""
    lower = free.estimate(quantity, 0.1, simultaneous=True)["lower"].to_numpy()
    shown = lower[1:] > lower[0]
    return 1 + len(shown) - int(np.cumprod(shown[::-1]).sum())


def doses(_, rng):
    arms, size = rng.integers(3, 7), rng.choice([15, 30, 100])
    first = rng.integers(1, arms + 1)  # past the last, no dose works
    rise = np.maximum(np.arange(arms) - first + 1, 0) ** rng.choice([0.001, 0.5])
    shifts = rise * 6 / size**0.5
    truth = chances(draw_cuts(rng), shifts)
    counts = rng.multinomial(size, truth)
    while (counts.sum(axis=0) > 0).sum() < 2:
        counts = rng.multinomial(size, truth)
    is_table = rng.random() < 0.5
    quantity = SUPERIORITY if is_table else EFFECTS
    values = truth @ (truth[0].cumsum() - truth[0] / 2) if is_table else shifts
    res, free = (fit(counts, is_table, ordered) for ordered in (True, False))
    found = res.minimum_effective_dose(quantity, reps=REPLICATES, rng=rng).dose or arms
    covered = [
        ((each["lower"] <= values + 1e-9) & (values - 1e-9 <= each["upper"])).all()
        for each in (r.estimate(quantity, simultaneous=True) for r in (res, free))
    ]
    return {
        "region": f"{'superiority' if is_table else 'log odds'}, {size} an arm",
        "too low": found < first,
        "found": float(found == first) if first < arms else np.nan,
        "found by Dunnett": float(dunnett_dose(free, quantity) == first)
        if first < arms
        else np.nan,
        "joint coverage, ordered": covered[0],
        "joint coverage, free": covered[1],
    }


def curves(_, rng):
    shape = rng.choice(["flat", "flat", *CURVES])
    size = int(np.exp(rng.uniform(np.log(30), np.log(2000))))
    x = rng.normal(size=size).round(rng.choice([1, 3]))
    latent = CURVES[shape](x) + rng.logistic(size=size)
    data = pd.DataFrame({"x": x, "y": np.searchsorted(draw_cuts(rng), latent)})
    if data["y"].nunique() < 2:
        return curves(None, rng)
    res = oc.LogitModel.from_formula("y ~ mono(x)", data, link="cumulative").fit()
    test = res.order_test(reps=REPLICATES, rng=rng, progress=False)
    return {
        "region": shape,
        "trend": test.trend.pvalue <= 0.05,
        "violation": test.violation.pvalue <= 0.05,
    }


def sizes(_, rng):
    """The power is simulated afresh, from the true table and with another seed."""
    arms, wanted = rng.integers(2, 5), rng.choice([0.8, 0.9])
    shares = rng.choice([1, 1, 2], arms)
    truth = chances(draw_cuts(rng), np.linspace(0, rng.uniform(0.5, 1.6), arms))
    is_table = rng.random() < 0.5
    res = fit(np.round(10_000 * truth * shares[:, None]), is_table)
    cases = res.sample_size(wanted, rng=rng)
    gap = res.power(cases, 4000, rng)["power"].iloc[0] - wanted
    return {
        "region": "table" if is_table else "cumulative logit",
        "cases": cases,
        "mean gap": gap,
        "within 3 points": abs(gap) <= 0.03,
    }


def figures(part):
    return {"trials": len(part), **part.drop(columns="region").astype(float).mean()}


def main():
    arguments = running.options(__doc__, 8, 3000)
    for part, share in ((doses, 1), (curves, 1), (sizes, 1 / 30)):
        if arguments.only in part.__name__:
            ((_, trials),) = running.simulate(
                part,
                {"trials": None},
                int(np.ceil(share * arguments.samples)),
                arguments.jobs,
            )
            running.show(
                part.__name__,
                ((name, figures(rows)) for name, rows in trials.groupby("region")),
            )


if __name__ == "__main__":
    main()
