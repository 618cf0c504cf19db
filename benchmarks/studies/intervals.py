"""Coverage and width of the 95% intervals under an order, by family."""

import numpy as np

import ordcat as oc
from benchmarks.studies import families, running
from benchmarks.studies.families import Population, steps

RISK = oc.probabilities("col", given="row").sel(col=1)
ANSWERS = oc.probabilities(["y0", "y1", "y2", "y3", "y4"], given="class").sel(level=1)


def conditions():
    for truth in ("flat", "gentle", "jump"):
        effects = steps(truth, 4, 0.12, 0.5)
        table = Population(
            families.by_rows(effects, 4, 225),
            0,
            families.probability(families.POSITIVE, ()),
        )
        yield (
            "odds ratios, 4 x 4",
            truth,
            table,
            {"log odds ratios": oc.log_odds_ratios()},
        )
        for size in (5, 10):
            table = Population(
                families.doses(steps(truth, size, 0.13, 1.2), 60),
                1,
                families.probability(families.RISING),
            )
            yield f"{size} doses", truth, table, {"steps": RISK.diff(), "risks": RISK}
        # The first step is large, so that the scores exist.
        effects = np.append(-0.7, steps(truth, 4, 0.08, 0.4))
        table = Population(families.by_rows(effects, 4, 200), 0, families.association)
        yield (
            "RC, 5 x 4",
            truth,
            table,
            {"scores": oc.scores("row"), "steps": oc.scores("row").diff()},
        )
        table = Population(
            families.adjusted(steps(truth, 5, 0.13, 1.0), 60), 2, families.logit
        )
        effect = oc.coef("C(row)")
        yield (
            "cumulative logit",
            truth,
            table,
            {"effects": effect.sel(row=[1, 2, 3, 4]), "steps": effect.diff()},
        )
        last = 0.4 + steps(truth, 2, 0.04, 0.4)
        chances = np.column_stack([np.tile([[0.2], [0.8]], 4), last])
        yield (
            "2 latent classes",
            truth,
            Population(families.items(chances, 500), 0, families.latent),
            {"answers": ANSWERS},
        )
    for truth, step in (("gentle", 0.075), ("flat", 0.0)):
        table = Population(
            families.by_rows(step * np.arange(3), 3, 50), 0, families.association
        )
        quantities = {"phi": oc.strength(), "log odds ratios": oc.log_odds_ratios()}
        yield "weak RC, 3 x 3", truth, table, quantities


def trial(condition, rng):
    population, quantities, truths = condition
    table, found = population.draw(rng), {}
    res, free = population.model(table).fit(), population.model(table, False).fit()
    for name, quantity in quantities.items():
        frames = {
            "default": res.estimate(quantity),
            "conditional": res.estimate(quantity, method="conditional"),
            "unconstrained": free.estimate(quantity),
        }
        for method, frame in frames.items():
            lower, upper = frame[["lower", "upper"]].to_numpy().T
            found[name, method, "covers"] = (lower - 1e-6 <= truths[name]) & (
                truths[name] <= upper + 1e-6
            )
            found[name, method, "width"] = upper - lower
    return found


def figures(arguments):
    chosen = {}
    for family, truth, population, quantities in conditions():
        if arguments.only in family:
            exact = population.model(population.expected * 1000).fit()
            truths = {
                k: exact.estimate(q)["estimate"].to_numpy()
                for k, q in quantities.items()
            }
            chosen[family, truth] = population, quantities, truths
    for name, frame in running.simulate(
        trial, chosen, arguments.samples, arguments.jobs
    ):
        for quantity in chosen[name][1]:

            def mean(method, what, frame=frame, quantity=quantity):
                return np.mean(frame[quantity, method, what].tolist(), axis=0)

            worst = mean("default", "covers").min()
            yield (
                (*name, quantity),
                {
                    "worst coverage": worst,
                    "MC error": np.sqrt(worst * (1 - worst) / len(frame)),
                    "width": np.mean(
                        mean("default", "width") / mean("unconstrained", "width")
                    ),
                    "conditional": mean("conditional", "covers").min(),
                },
            )


def main():
    arguments = running.options(__doc__, 3, 1000)
    with running.quietly():
        running.show(f"Intervals in {arguments.samples} tables", figures(arguments))


if __name__ == "__main__":
    main()
