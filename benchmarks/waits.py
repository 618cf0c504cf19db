"""Default calls on ordinary data, in fits of statsmodels' OrderedModel to 900 cases."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ordcat as oc
from benchmarks import data as benchmark_data
from benchmarks.timing import Row, seconds

QUIET = {"rng": 1, "progress": False}
PATIENCE = 200  # yardsticks, about 25 s


@cache
def yardstick():
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    rng = np.random.default_rng(1)
    x = rng.normal(size=(900, 6))
    y = pd.qcut(0.3 * x.sum(axis=1) + rng.logistic(size=900), 5, labels=False)
    model = OrderedModel(y, x, distr="logit")
    return seconds(lambda: model.fit(method="bfgs", disp=0))


def wait(job, call, most=PATIENCE):
    taken = seconds(call, 1)
    return Row(job, f"{taken:.1f} s", taken / yardstick(), most, ceiling=True)


def respondents(cases, seed=1):
    """A response of five levels, by five grades of education, sex and age."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {"education": rng.integers(5, size=cases), "sex": rng.integers(2, size=cases)}
    )
    data["age"] = rng.normal(45, 15, cases)
    latent = 0.15 * data.education - 0.02 * data.age + rng.logistic(size=cases)
    return data.assign(y=pd.qcut(latent, 5, labels=False))


def regression(cases, seed=1, **options):
    defaults = {
        "link": "cumulative",
        "constraints": oc.coef("C(education)").increasing(),
    }
    return oc.LogitModel.from_formula(
        "y ~ C(education) + sex + age", respondents(cases, seed), **defaults | options
    )


def answers(seed=1):
    """Of 1,500 cases to eight items of four levels, from three ordered classes."""
    rng = np.random.default_rng(seed)
    trait = rng.integers(3, size=(1500, 1)) - 1
    chance = expit(trait * rng.uniform(0.7, 1.3, 8) + rng.normal(0, 0.4, 8))
    return pd.DataFrame(rng.binomial(3, chance), columns=[f"y{j}" for j in range(8)])


def classes(n_classes, seed=1, **options):
    items = list(data := answers(seed))
    return oc.LatentClassModel.from_formula(
        " + ".join(items) + " ~ 1",
        data,
        n_classes=n_classes,
        **{"constraints": oc.stochastic_order(items, by="class")} | options,
    )


def waits():
    yield wait("draws, 900 cases", partial(regression(900).fit_eap, **QUIET))
    yield wait(
        "Bayes factor, 900 cases", partial(oc.bayes_factor, regression(900), **QUIET)
    )
    yield wait(
        "order test after MAP, 300 cases",
        lambda: regression(300).fit_map().order_test(**QUIET),
    )
    yield wait("order test, 3 classes", lambda: classes(3).fit().order_test(**QUIET))
    yield wait(
        "comparison of 2 to 4 classes",
        lambda: oc.compare({k: classes(k).fit() for k in (2, 3, 4)}, **QUIET),
    )


def _models():
    table = oc.datasets.load("mental_health")
    positive = oc.log_odds_ratios() >= 0
    yield "table", oc.ProbabilityModel(table, constraints=positive)
    yield "log-linear", oc.LogLinearModel(table, constraints=positive)
    yield "RC", oc.AssociationModel(table, constraints=oc.scores().increasing())
    for link in ("cumulative", "adjacent", "stereotype"):
        yield link, regression(900, link=link)
    rising = oc.coef("C(education)").increasing("education")
    yield "baseline", regression(900, link="baseline", constraints=rising)
    yield "probit", regression(900, distr="probit")
    peak = oc.coef("C(education)").umbrella()
    yield "unknown peak with scale", regression(900, constraints=peak, scale="sex")
    yield "3 classes", classes(3)
    trial = oc.datasets.load("pain_trial", long=True)
    falling = oc.coef("dose").decreasing()
    yield (
        "mixed",
        oc.MixedLogitModel.from_formula(
            "pain ~ dose + week + (1 | patient)", trial, constraints=falling
        ),
    )


def every_default():
    """Each call that simulates or refits, for each model."""
    for name, model in _models():
        res = model.fit()
        calls = {
            "fit_map": model.fit_map,
            "fit_eap": partial(model.fit_eap, **QUIET),
            "bayes_factor": partial(oc.bayes_factor, model, **QUIET),
            "order_test": partial(res.order_test, **QUIET),
            "lr_test": partial(res.lr_test, **QUIET),
            "bootstrap": partial(res.bootstrap, **QUIET),
            "power": partial(res.power, 500, **QUIET),
            "profile": partial(res.conf_int, method="profile"),
        }
        for what, call in calls.items():
            try:
                yield wait(f"{name}: {what}", call)
            except oc.exceptions.InferenceError:  # it does not apply to this model
                continue


def estimates():
    rng = np.random.default_rng(1)
    values = pd.Series(rng.normal(size=20)).rename_axis("level")
    order = oc.coef("level").increasing()
    yield wait(
        "constrain and test, 20 parameters",
        lambda: oc.constrain(values, order, cov=np.eye(20)).order_test(),
        10,
    )
    data = pd.DataFrame(rng.integers(5, size=(1000, 501))).add_prefix("y")
    few, many = (
        seconds(
            partial(
                oc.screen,
                data.iloc[:, : n + 1],
                data.columns[1 : n + 1],
                by="y0",
                **QUIET,
            ),
            1,
        )
        for n in (50, 500)
    )
    yield Row(
        "screen 500 outcomes, over 50",
        f"{many:.1f} s; {few:.1f} s",
        many / few,
        13,
        ceiling=True,
    )


def trials():
    data = respondents(1000)
    res = regression(1000).fit()
    curved = oc.LogitModel.from_formula(
        "y ~ education + mono(age, direction='decreasing')", data, link="cumulative"
    )
    chance = oc.superiority("y", by="education", standardize=True)
    calls = {
        "simultaneous superiority": partial(res.estimate, chance, simultaneous=True),
        "minimum effective dose": partial(res.minimum_effective_dose, chance, **QUIET),
        "sample size": partial(res.sample_size, **QUIET),
        "effective doses": lambda: curved.fit().effective_dose("education"),
        "mono(), fit and tests": lambda: curved.fit().order_test(**QUIET),
        "residuals and calibration": lambda: (
            res.surrogate_residuals(),
            res.calibration_test(),
        ),
        "subgroups": partial(
            oc.subgroups,
            "y ~ C(education) + age",
            data,
            treatment="education",
            by="sex",
        ),
    }
    for job, call in calls.items():
        yield wait(f"1,000 patients: {job}", call, 50)


def class_covariates():
    data = benchmark_data.answers(5000, 10, 3).assign(sex=np.arange(5000) % 2)
    model = partial(
        oc.LatentClassModel.from_formula,
        " + ".join(data.columns[:-1]) + " ~ sex",
        data,
        n_classes=3,
    )
    plain, direct = (
        seconds(lambda d=d: model(direct=d).fit(), 3) for d in (None, {"y0": "sex"})
    )
    yield Row(
        "a direct effect, over none",
        f"{direct:.2f} s; {plain:.2f} s",
        direct / plain,
        3,
        ceiling=True,
    )
    yield wait(
        "invariance, 10 items, 5,000 cases",
        partial(model().fit().invariance_test, "sex", progress=False),
    )


GROUPS = [waits, every_default, estimates, trials, class_covariates]
