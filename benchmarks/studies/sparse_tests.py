"""Size and power of ``order_test()`` at the 5% level in small tables, by family."""

import numpy as np

import ordcat as oc
from benchmarks.studies import families, running
from benchmarks.studies.families import Population, by_rows, probability

REPLICATES = 99
GLOBAL = oc.log_odds_ratios(kind="global") >= 0
SHIFT = oc.cumulative(["row", "col"]).decreasing("variable")


def shifted(effect, size, cases):
    """Two correlated waves, of which the second lies higher."""
    scores = np.linspace(-1, 1, size)
    cells = np.exp(np.outer(scores, scores) + effect * np.add.outer(-scores, scores))
    return cases * cells / cells.sum()


def designs():
    """A name, the population as a function of its effect, and an effect that shows."""

    def rows(size, columns, cases, model):
        ranks = np.linspace(0, 1, size)
        return lambda effect: Population(
            by_rows(effect * ranks, columns, cases), 1, model
        )

    for cases in (15, 35):
        for name, order in (
            ("local odds ratios", families.POSITIVE),
            ("stochastic order", families.RISING),
            ("global odds ratios", GLOBAL),
        ):
            yield (
                f"{name}, 7 x 7, {cases} a row",
                rows(7, 7, cases, probability(order)),
                0.5,
            )
    for cases in (15, 25):
        yield (
            f"8 doses, {cases} a dose",
            lambda e, n=cases: Population(
                families.doses(e * np.linspace(0, 1, 8), n),
                1,
                probability(families.RISING),
            ),
            1.5,
        )
    yield (
        "local odds ratios, 2 x 7, 15 a row",
        rows(2, 7, 15, probability(families.POSITIVE)),
        0.5,
    )
    yield (
        "stochastic order, 2 x 7, 15 a row",
        rows(2, 7, 15, probability(families.RISING)),
        0.5,
    )
    for cases in (75, 125):
        yield (
            f"margins, 5 x 5, {cases} cases",
            lambda e, n=cases: Population(shifted(e, 5, n), 0, probability(SHIFT, ())),
            0.3,
        )
    for cases in (16, 30):
        yield (
            f"cumulative logit, 6 doses, {cases} a dose",
            lambda e, n=cases: Population(
                families.adjusted(e * np.linspace(0, 1, 6), n), 2, families.logit
            ),
            1.3,
        )
    yield "RC, 5 x 3, 15 a row", rows(5, 3, 15, families.association), 1.0
    yield "RC, 7 x 7, 15 a row", rows(7, 7, 15, families.association), 0.5

    def classes(effect):
        chances = (
            0.5 + effect * np.outer([-1, 1], [1, 1, 1, 1])
            if effect >= 0
            else 0.5 + effect * np.outer([1, -1], [1, 1, -1, -1])
        )
        return Population(families.items(chances, 100), 0, families.latent)

    yield "2 latent classes, 4 items, 100 cases", classes, 0.2


def trial(population, rng):
    res = population.model(population.draw(rng)).fit()
    return (
        res.order_test(reps=REPLICATES, rng=rng, progress=False)
        .table["pvalue"]
        .to_numpy()
        <= 0.05
    )


def figures(arguments):
    for name, population, effect in designs():
        if arguments.only not in name:
            continue
        # The families that need bootstraps get fewer tables.
        samples = max(
            arguments.samples // (4 if name.startswith(("RC", "2 latent")) else 1), 1
        )
        null = {"null": population(0)}
        others = {"true": population(effect), "false": population(-effect)}
        rates = {
            key: frame.mean()
            for conditions, count in ((null, samples), (others, max(samples // 5, 1)))
            for key, frame in running.simulate(trial, conditions, count, arguments.jobs)
        }
        yield (
            name,
            {
                "tables": samples,
                "size, trend": rates["null"][0],
                "size, violation": rates["null"][1],
                "MC error": np.sqrt(0.05 * 0.95 / samples),
                "size, violation of a strict order": rates["true"][1],
                "power, trend": rates["true"][0],
                "power, violation": rates["false"][1],
            },
        )


def main():
    arguments = running.options(__doc__, 1, 1000)
    running.show("The default tests of an order", figures(arguments))


if __name__ == "__main__":
    main()
