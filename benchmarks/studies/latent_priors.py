"""ML, its bootstrap and four priors in a 3-class, 5-item model.

The design is that of Galindo-Garre (2004, chapter 3). The thesis does not list its
item probabilities; these are the fit to gender_roles, with the extremes it names.
"""

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc
from benchmarks.studies import running
from ordcat import priors

SIZES = np.array([0.11, 0.43, 0.46])
YES = np.array(
    [
        [0.10, 0.50, 0.80],
        [0.05, 0.72, 0.99],
        [0.01, 0.24, 0.90],
        [0.58, 0.95, 0.99],
        [0.01, 0.40, 0.86],
    ]
)
# An item's logit in a class less its logit in class 1.
STUDIED = {"moderate": (0, 1), "extreme": (2, 2)}
PRIORS = {
    "Jeffreys": priors.Jeffreys(),
    "normal 10": priors.Normal(10),
    "one case, even": priors.MarginPreserving(keep_margins=False),
    "one case, margins": priors.MarginPreserving(),
}
REPLICATES = 400


def trial(cases, rng):
    classes = rng.choice(3, cases, p=SIZES)
    answers = pd.DataFrame(1 * (rng.random((cases, 5)) < YES.T[classes])).add_prefix(
        "y"
    )
    model = oc.LatentClassModel(answers, n_classes=3)
    fits = {"ML": model.fit()} | {name: model.fit_map(p) for name, p in PRIORS.items()}
    boot = fits["ML"].bootstrap(REPLICATES, rng, progress=False)
    found = {}
    for kind, (item, k) in STUDIED.items():
        name = f"y{item}[1] [class={k + 1}]"
        found[kind, "bootstrap"] = [
            boot.replicates[name].mean(),
            *boot.conf_int().loc[name],
        ]
        for method, res in fits.items():
            found[kind, method] = [res.params[name], *res.conf_int().loc[name]]
    return found


def main():
    arguments = running.options(__doc__, 3, 1000)
    truths = {
        kind: np.diff(special.logit(YES[item, [0, k]]))[0]
        for kind, (item, k) in STUDIED.items()
    }
    with running.workers(arguments):
        found = running.simulate(
            trial, {100: 100, 1000: 1000}, arguments.samples, arguments.jobs
        )
        rows = {
            (cases, round(truths[kind], 2), method): running.accuracy(
                *np.stack(values).T, truths[kind]
            )
            for cases, frame in found
            for (kind, method), values in frame.items()
        }
    running.show(f"Logit parameters, {arguments.samples} samples", rows.items())


if __name__ == "__main__":
    main()
