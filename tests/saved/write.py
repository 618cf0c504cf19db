"""Write the files that every later version must open: python -m tests.saved.write.

Run it once for each new format. It never replaces the files of an existing one.
"""

import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ordcat as oc
from ordcat.storage import FORMAT
from tests.battery import CASES, ESTIMATORS, figures, fitted
from tests.helpers import load, random_table


def _logit_formula():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"age": rng.integers(20, 70, 60), "group": ["a", "b"] * 30})
    frame["y"] = np.digitize(frame["age"] + rng.normal(0, 15, 60), [35, 55])
    formula = "y ~ center(age) + C(group, Sum)"
    return oc.LogitModel.from_formula(formula, frame, link="adjacent").fit()


def _layers():
    table = random_table(1, (3, 3, 2), 600)
    options = {"layer_effect": "strength", "constraints": oc.strength().decreasing()}
    return oc.AssociationModel(table, **options).fit_map()


def _missing_answers():
    order = oc.marginal_homogeneity("t1", "t2")
    return oc.ProbabilityModel(load("employment_panel"), constraints=order).fit()


def _survey_outcome():
    rows = CASES["latent"].frame
    rows = rows.loc[rows.index.repeat(rows["n"])].reset_index(drop=True)
    design = oc.SurveyDesign(weights="weight", clusters="psu")
    rows = rows.assign(weight=1 + rows.index % 3, psu=rows.index % 20)
    model = oc.LatentClassModel.from_formula("w + x + y ~ 1", rows, survey=design)
    return model.fit().distal("z")


def objects():
    """A function that makes each kind of object that can be saved."""
    ml, eap = partial(fitted, "probability", "ml"), partial(fitted, "logit", "eap")
    return {
        **{f"{n}-{e}": partial(fitted, n, e) for n in CASES for e in ESTIMATORS},
        "logit-formula": _logit_formula,
        "survey-outcome": _survey_outcome,
        "association-layers": _layers,
        "probability-missing": _missing_answers,
        "bootstrap": lambda: fitted("association", "ml").bootstrap(20, rng=1),
        "lr-test": lambda: ml().lr_test(method="double-bootstrap", reps=20, rng=1),
        "order-test": lambda: ml().order_test(rng=1),
        "predictive-check": lambda: eap().posterior_predictive(reps=20, rng=1),
        "bayes-factor": lambda: oc.bayes_factor(eap().model, draws=500, rng=1),
    }


def fingerprint(stored):
    if isinstance(stored, oc.Results):
        return figures(stored)
    if isinstance(stored, oc.BootstrapResults):
        return np.ravel(stored.replicates)
    if isinstance(stored, oc.OrderTest):
        return [*fingerprint(stored.trend), *fingerprint(stored.violation)]
    if isinstance(stored, oc.LRTest):
        return [stored.statistic, stored.pvalue, stored.critical_value()]
    if isinstance(stored, oc.PredictiveCheck):
        return [stored.pvalue, *stored.replicates]
    return [stored.against_complement, stored.prior_mass, stored.posterior_mass]


def main():
    folder = Path(__file__).with_name(f"format{FORMAT}")
    folder.mkdir()
    made = {name: make() for name, make in objects().items()}
    for name, each in made.items():
        each.save(folder / f"{name}.ordcat")
    (folder / "logit-formula.pkl").write_bytes(pickle.dumps(made["logit-formula"]))
    expected = {name: list(map(float, fingerprint(x))) for name, x in made.items()}
    (folder / "expected.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
