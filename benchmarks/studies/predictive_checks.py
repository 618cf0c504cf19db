"""How often posterior predictive p values reject an order, beside the bootstrap."""

import numpy as np

from benchmarks.studies import families, running

SLOPES = {"true, all ties": 0.0, "true, strict": 0.8, "false": -0.6}


def trial(slope, rng):
    expected = families.by_rows(slope * np.linspace(0, 1, 3), 3, 50)
    population = families.Population(
        expected, 1, families.probability(families.POSITIVE)
    )
    model, run = population.model(population.draw(rng)), {"rng": rng, "progress": False}
    draws = model.fit_eap(draws=25, **run)
    tests = {
        'predictive, "deviance"': draws.posterior_predictive(**run),
        'predictive, "g2"': draws.posterior_predictive("g2", **run),
        "bootstrap": model.fit().lr_test(method="bootstrap", reps=400, **run),
    }
    return {name: test.pvalue <= 0.05 for name, test in tests.items()}


def main():
    arguments = running.options(__doc__, 2, 1000)
    found = running.simulate(trial, SLOPES, arguments.samples, arguments.jobs)
    running.show(
        f"Rejections in {arguments.samples} tables",
        ((name, frame.mean()) for name, frame in found),
    )


if __name__ == "__main__":
    main()
