"""Draw the pictures of the README and the manual."""

from pathlib import Path

import pandas as pd

import ordcat as oc

DOCS = Path(__file__).parent
data = pd.read_csv(DOCS / "survey.csv")
options = {
    "levels": {
        "education": ["primary", "secondary", "vocational", "degree"],
        "health": ["poor", "fair", "good", "excellent"],
    },
    "survey": oc.SurveyDesign(weights="weight", strata="stratum", clusters="psu"),
    "missing": "drop",
}
order, rising = (
    oc.stochastic_order("health", by="education"),
    oc.coef("education").increasing(),
)
crude = oc.ProbabilityModel.from_formula(
    "health ~ education", data, constraints=order, **options
).fit()
adjusted = oc.LogitModel.from_formula(
    "health ~ education + age", data, link="cumulative", constraints=rising, **options
).fit()
table, jobs, roles = map(
    oc.datasets.load, ["mental_health", "job_satisfaction", "gender_roles"]
)
scored = oc.AssociationModel(table, constraints=oc.scores().increasing()).fit()
positive = oc.ProbabilityModel(jobs, constraints=oc.log_odds_ratios() >= 0).fit()
doses = pd.DataFrame(
    [[22, 20, 12, 6], [19, 21, 13, 7], [12, 17, 18, 13], [13, 13, 19, 15]],
    pd.Index([0, 10, 20, 40], name="dose"),
    pd.Index([0, 1, 2, 3], name="outcome"),
)
visits = oc.datasets.load("pain_trial", long=True)
figures = {
    "images/shares": oc.ProbabilityModel(doses).fit().plot_shares(),
    "images/subgroups": oc.subgroups(
        "pain ~ dose + (1 | patient)", visits, treatment="dose", by="week"
    ).plot(),
    "scores": scored.plot(),
    "images/order": crude.plot(),
    "images/effects": adjusted.plot(),
    "images/predictions": adjusted.plot_predictions("age"),
    "images/odds_ratios": adjusted.plot_odds_ratios(),
    "images/heat_map": positive.plot(),
    "images/power": positive.plot_power([200, 400, 600, 900, 1200, 1600], rng=1),
    "images/classes": oc.LatentClassModel(roles, n_classes=3).fit_map().plot(),
    "images/bootstrap": adjusted.bootstrap(rng=1).plot(),
}
for name, figure in figures.items():
    figure.savefig(DOCS / f"{name}.png", dpi=90)
