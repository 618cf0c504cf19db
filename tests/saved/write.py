"""Write the files that every later version must open: python -m tests.saved.write.

Run it for each new format or kind of object. It never replaces a file.
"""

import json
import pickle
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.formula.api import ols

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


def _respondents():
    rows = CASES["latent"].frame
    return rows.loc[rows.index.repeat(rows["n"])].reset_index(drop=True)


def _survey_outcome():
    rows = _respondents()
    design = oc.SurveyDesign(weights="weight", clusters="psu")
    rows = rows.assign(weight=1 + rows.index % 3, psu=rows.index % 20)
    model = oc.LatentClassModel.from_formula("w + x + y ~ 1", rows, survey=design)
    return model.fit().distal("z")


def _direct_effect():
    return oc.LatentClassModel.from_formula(
        "w + x + y ~ C(z)", _respondents(), direct={"w": "C(z)"}
    ).fit()


def _class_means():
    rows = _respondents()
    rows["income"] = np.random.default_rng(0).exponential(size=len(rows))
    res = oc.LatentClassModel.from_formula("w + x + y ~ 1", rows).fit()
    return res.distal("income", continuous=True)


def _trial(formula="pain ~ dose", **options):
    data = oc.datasets.load("pain_trial", long=True)
    return oc.LogitModel.from_formula(formula, data, link="cumulative", **options)


def _sandwich():
    patients = oc.datasets.load("pain_trial", long=True)["patient"]
    return _trial().fit(cov_type="cluster", cov_kwds={"groups": patients})


def _smooth():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=200), "known": rng.random(200)})
    frame["y"] = np.digitize(frame["x"] + rng.logistic(size=200), [-1, 1])
    return oc.LogitModel.from_formula(
        "y ~ mono(x)", frame, link="cumulative", offset="known"
    ).fit()


def _least_squares():
    data = pd.DataFrame({"dose": [0, 1, 2] * 2, "y": [1, 4, 3, 2, 5, 4]})
    return oc.constrain(ols("y ~ C(dose)", data).fit(), oc.coef("C(dose)").increasing())


def _pooled():
    return oc.pool(oc.LogitModel([[30, 20], [20 + k, 30 - k]]).fit() for k in range(5))


def _lowest_dose():
    effects = oc.coef("dose")
    res = _trial(constraints=effects.decreasing()).fit()
    return res.minimum_effective_dose(effects, rng=1)


def objects():
    """A function that makes each kind of object that can be saved."""
    ml, eap = partial(fitted, "probability", "ml"), partial(fitted, "logit", "eap")
    return {
        **{f"{n}-{e}": partial(fitted, n, e) for n in CASES for e in ESTIMATORS},
        "logit-formula": _logit_formula,
        "survey-outcome": _survey_outcome,
        "association-layers": _layers,
        "probability-missing": _missing_answers,
        "latent-direct": _direct_effect,
        "class-means": _class_means,
        "logit-sandwich": _sandwich,
        "logit-smooth": _smooth,
        "least-squares": _least_squares,
        "pooled": _pooled,
        "lowest-dose": _lowest_dose,
        "calibration": lambda: _smooth().calibration_test(),
        "bootstrap": lambda: fitted("association", "ml").bootstrap(20, rng=1),
        "lr-test": lambda: ml().lr_test(method="double-bootstrap", reps=20, rng=1),
        "order-test": lambda: ml().order_test(rng=1),
        "predictive-check": lambda: eap().posterior_predictive(reps=20, rng=1),
        "bayes-factor": lambda: oc.bayes_factor(eap().model, draws=500, rng=1),
    }


def fingerprint(stored):
    if isinstance(stored, oc.ConstrainedResults):
        return [*stored.params, *stored.bse]
    if isinstance(stored, oc.Results):
        return figures(stored)
    if isinstance(stored, oc.MinimumEffectiveDose):
        return np.ravel(stored.table.astype(float))
    if isinstance(stored, oc.CalibrationTest):
        return [stored.statistic, stored.pvalue]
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
    folder.mkdir(exist_ok=True)
    index = folder / "expected.json"
    expected = json.loads(index.read_text()) if index.exists() else {}
    for name, make in objects().items():
        if name in expected:
            continue
        made = make()
        made.save(folder / f"{name}.ordcat")
        if name == "logit-formula":
            (folder / f"{name}.pkl").write_bytes(pickle.dumps(made))
        expected[name] = list(map(float, fingerprint(made)))
    index.write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
