"""Whole analyses of random survey-like tables, and what goes wrong in them."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import ordcat as oc
from tests.helpers import POSITIVE, RISING, lacks_numbers

GLOBAL = oc.log_odds_ratios(kind="global") >= 0
MIXED = oc.log_odds_ratios(kind=("local", "global")) >= 0
STRONGER = oc.strength().increasing()
SHIFT = oc.stochastic_order("b", by="a")
SLOPES = oc.coef("C(a)").increasing("a")
CLASSES = oc.stochastic_order(list("abcd"), by="class")
DESIGN = oc.SurveyDesign(weights="w", clusters="psu")


class _Distal:
    """The model of the outcome d, given the classes of some items."""

    @staticmethod
    def from_formula(formula, frame, constraints):
        classes = oc.LatentClassModel.from_formula(formula, frame).fit()
        return classes.distal(frame["d"], constraints=constraints).model


def _logit(**options):
    return 3, oc.LogitModel, "c ~ C(a) + b", SLOPES, {"link": "cumulative", **options}


# The variables, the model, its formula, its order and its options.
KINDS = {
    "RC": (2, oc.AssociationModel, "b ~ a", RISING, {}),
    "R+C": (2, oc.AssociationModel, "b ~ a", RISING, {"kind": "R+C"}),
    "local odds ratios": (2, oc.ProbabilityModel, "a + b ~ 1", POSITIVE, {}),
    "global odds ratios": (2, oc.ProbabilityModel, "a + b ~ 1", GLOBAL, {}),
    "mixed odds ratios": (2, oc.ProbabilityModel, "a + b ~ 1", MIXED, {}),
    "missing answers": (2, oc.ProbabilityModel, "a + gaps ~ 1", POSITIVE, {}),
    "layers": (
        3,
        oc.AssociationModel,
        "b ~ a + c",
        RISING,
        {"layer_effect": "strength"},
    ),
    "unidiff": (3, oc.AssociationModel, "b ~ a + c", STRONGER, {"kind": "unidiff"}),
    "stochastic order": (2, oc.ProbabilityModel, "b ~ a", SHIFT, {}),
    "survey": (2, oc.ProbabilityModel, "b ~ a", SHIFT, {"survey": DESIGN}),
    "rc terms": (3, oc.LogLinearModel, "~ a + b*c + rc(a, b) + rc(a, c)", RISING, {}),
    "rc by layer": (
        3,
        oc.LogLinearModel,
        "~ a*c + b*c + rc(a, b, strength=c)",
        RISING,
        {},
    ),
    "cumulative": _logit(),
    "probit": _logit(distr="probit"),
    "cloglog": _logit(link="continuation", distr="cloglog"),
    "nonparallel": _logit(nonparallel="b"),
    "scale": _logit(scale="b"),
    "stereotype": (3, oc.LogitModel, "c ~ C(a) + b", RISING, {"link": "stereotype"}),
    "mixed": (3, oc.MixedLogitModel, "c ~ C(a) + b + (1 | psu)", SLOPES, {}),
    "random slopes": (
        3,
        oc.MixedLogitModel,
        "c ~ C(a) + (1 + w | psu)",
        SLOPES,
        {"link": "continuation"},
    ),
    "monotone curve": (
        3,
        oc.LogitModel,
        "c ~ C(a) + mono(w, df=3)",
        SLOPES,
        {"link": "cumulative"},
    ),
    "superiority": (
        2,
        oc.ProbabilityModel,
        "b ~ a",
        oc.superiority("b", by="a").increasing(),
        {},
    ),
    "direct effects": (
        4,
        oc.LatentClassModel,
        "a + b + c + d ~ w",
        CLASSES,
        {"direct": {"a": "w"}},
    ),
    "latent": (4, oc.LatentClassModel, "a + b + c + d ~ 1", CLASSES, {}),
    "latent scores": (
        4,
        oc.LatentClassModel,
        "a + b + c + d ~ 1",
        RISING,
        {"association": "C"},
    ),
    "latent RC": (
        4,
        oc.LatentClassModel,
        "a + b + c + d ~ 1",
        RISING,
        {"association": "RC"},
    ),
    "distal": (4, _Distal, "a + b + c ~ 1", oc.stochastic_order("d", by="class"), {}),
}


def _frame(rng, sizes):
    """Answers that share a trait, cut unevenly, at 2 to 50 cases a cell."""
    cases = int(sizes.prod() * rng.choice([2, 8, 50])) + 40
    trait, frame = rng.choice([0, 0.5, 1.2]) * rng.normal(size=cases), {}
    for name, size in zip("abcd", sizes, strict=False):
        shares = rng.dirichlet(np.full(size, 6)).cumsum()[:-1]
        values = trait + rng.normal(size=cases)
        frame[name] = np.digitize(values, np.quantile(values, shares))
    return pd.DataFrame(frame)


def table(rng, sizes):
    return stats.contingency.crosstab(*_frame(rng, sizes).to_numpy().T).count


def answers(rng, variables, most_levels):
    frame = _frame(
        rng, rng.integers(3, min(most_levels, (11, 6, 3)[variables - 2]) + 1, variables)
    )
    return frame.assign(
        w=rng.uniform(1, 3, len(frame)),
        psu=rng.integers(30, size=len(frame)),
        gaps=frame["b"].mask(rng.random(len(frame)) < 0.15),
    )


def with_unused_level(frame, name, rng):
    """The questionnaire offered one more answer, which nobody chose."""
    size = frame[name].max() + 2
    codes = frame[name] + (frame[name] >= rng.choice([0, 1, size - 1]))
    return frame.assign(**{name: pd.Categorical(codes, range(size), ordered=True)})


def faults(kind, seed, most_levels=11, reps=30, unused=False):
    """The complaints about one analysis."""
    variables, model, formula, order, options = KINDS[kind]
    frame = answers(rng := np.random.default_rng(seed), variables, most_levels)
    if unused:
        names = ["a", "b" if variables == 2 else "c"]
        frame = with_unused_level(frame, rng.choice(names), rng)
    run = {"reps": reps, "rng": 1, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oc.exceptions.OrdcatWarning)
        ordered, free = (
            model.from_formula(formula, frame, constraints=c, **options)
            for c in (order, None)
        )
        res, mode = ordered.fit(), ordered.fit_map()
        test, boot = res.order_test(**run), res.bootstrap(**run)
        checks = {
            "the fit did not converge": res.converged,
            "the mode did not converge": mode.converged,
            "the free fit is worse": free.fit().llf > res.llf - 1e-4,
            "a summary has NaN": not (lacks_numbers(res) or lacks_numbers(mode)),
            "a p value is NaN": test.table["pvalue"].between(0, 1).all(),
            "replicates failed": not (
                test.trend.n_failed + test.violation.n_failed + boot.n_failed
            ),
        }
    return [complaint for complaint, passed in checks.items() if not passed]
