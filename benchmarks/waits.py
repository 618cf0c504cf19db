"""Default calls on ordinary data, in fits of statsmodels' OrderedModel to 900 cases."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import expit

import ordcat as oc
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
    for link in ("cumulative", "adjacent", "baseline", "stereotype"):
        yield link, regression(900, link=link)
    yield "probit", regression(900, distr="probit")
    peak = oc.coef("C(education)").umbrella()
    yield "unknown peak with scale", regression(900, constraints=peak, scale="sex")
    yield "3 classes", classes(3)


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


GROUPS = [waits, every_default]
