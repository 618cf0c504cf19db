"""Ways to state one order give one fit, whose predictions do what its sentence says."""

import re

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from ordcat.exceptions import MeaningWarning, SpecificationError
from tests.helpers import close

CODINGS = ["C(g)", "C(g, Sum)", "C(g, Helmert)", "C(g, Poly)", "C(g, Treatment(5))"]
DOSES = [0, 1, 5, 20]


def cases(seed, size=3, n=400):
    rng = np.random.default_rng(seed)
    level = rng.integers(4, size=n)
    data = pd.DataFrame({"g": np.take(DOSES, level), "h": rng.integers(2, size=n)})
    data["x"] = (rng.normal(size=n) + level / 2).round(1)
    latent = rng.normal(0, 0.5, 4)[level] + 0.5 * (data["x"] + data["h"])
    return data.assign(y=pd.qcut(latent + rng.logistic(size=n), size, labels=False))


def fit(terms, data, order, **options):
    model = oc.LogitModel.from_formula(
        f"y ~ {terms}", data, constraints=order, **options
    )
    return model.fit()


@pytest.mark.parametrize("seed", range(12))
def test_equivalent_statements_give_one_fit_that_does_what_is_printed(seed):
    rng = np.random.default_rng(seed)
    data = cases(seed, rng.integers(2, 5))
    link = rng.choice(["cumulative", "adjacent", "continuation"])
    rest, coding = rng.choice(["", " + x", " + x + C(h)"]), rng.choice(CODINGS)
    way, back = rng.permutation(["increasing", "decreasing"])
    sign, effect = (1 if way == "increasing" else -1), oc.coef("g")
    statements = [
        (coding, getattr(effect, way)()),
        (rng.choice(CODINGS), sign * effect.diff() >= 0),
        ("C(20 - g)", getattr(effect, back)()),
        (f"C(g, levels={DOSES[::-1]})", getattr(effect, back)()),
        (coding, oc.stochastic_order("y", "g", direction=way, standardize=True)),
        (coding, getattr(oc.mean("y", given="g", standardize=True), way)()),
    ]
    fits = [fit(term + rest, data, order, link=link) for term, order in statements]
    close([res.llf for res in fits], fits[0].llf, 1e-5)
    for res in fits[:1] + fits[2:]:
        said = res.order_test(reps=9, rng=1).conclusion
        name, levels = re.search(
            r"(?:Here|;) (g|C\(.*\)) runs ([\d |]+)", said
        ).groups()
        printed = np.array(levels.split("|"), dtype=int)
        doses = 20 - printed if name == "C(20 - g)" else printed
        shares = res.predict(data[:1].iloc[[0] * 4].assign(g=doses)).to_numpy()
        means = shares @ np.arange(shares.shape[1]) if shares.ndim == 2 else shares
        rises = bool(re.search(" rises |stochastically increasing", said))
        assert ((2 * rises - 1) * np.diff(means) > -1e-7).all(), said
        assert ("x" in rest) == bool(re.search("x.* held fixed|adjusted for x", said))


@pytest.mark.parametrize("coding", ["C(h)", "C(h, Sum)", "C(h, Treatment(1))"])
def test_a_main_effect_plus_its_interaction_is_ordered_in_every_group(coding):
    data, whole = cases(1), oc.coef("g") + oc.coef("g:h")
    res = fit(f"C(g) * {coding} + x", data, whole.increasing("g"), link="cumulative")
    adjusted = oc.stochastic_order("y", by="g", given="h", standardize=True)
    close(res.llf, fit("C(g) * C(h) + x", data, adjusted, link="cumulative").llf, 1e-5)


@pytest.mark.parametrize(
    ("terms", "order", "warning", "claim"),
    [
        ("C(g) * C(h)", oc.coef("g").increasing(), "interaction", "where h = 0"),
        ("C(g) * x", oc.coef("g").increasing(), "interaction", "where x = 0"),
        ("x * C(h, Sum)", oc.coef("x") >= 0, "interaction", "on average over"),
        ("x * C(h)", "x >= 0", "interaction", "where h = 0"),
        ("x + I(x ** 2)", oc.coef("x") >= 0, "origin", "apart from I(x ** 2)"),
        ("C(g) * C(h)", oc.coef("g:h").increasing("g"), "reference", "from h = 0"),
        ("C(g, Helmert)", oc.coef("g") >= 0, "sum to 0", "from their mean"),
        ("cr(x, df=3) - 1", oc.coef("x").increasing(), "basis", "one coefficient"),
        (
            "C(g) + x",
            oc.mean("y", given="g").increasing(),
            "crude",
            "not adjusted for x",
        ),
        ("C(g) + h", oc.log_odds_ratios("g", "y") >= 0, "crude", "not adjusted for h"),
        ("C(g)", oc.coef("g").concave(), "labels", "evenly spaced"),
    ],
)
def test_a_meaning_that_turns_on_the_coding_is_named(terms, order, warning, claim):
    with pytest.warns(MeaningWarning, match=warning):
        res = fit(terms, cases(2, 2), order)
    assert claim in " ".join(str(res.summary()).split())


@pytest.mark.parametrize(
    ("terms", "order"),
    [
        ("C(g) + x", oc.coef("g") >= 0),
        ("C(g, Sum)", oc.coef("g").tree(root=0)),
        ("C(h) + C(g):C(h)", oc.coef("g:h").increasing("g")),
        ("C(g) * C(h)", oc.coef("g:h").diff("h").increasing("g")),
        ("x + I(x ** 2)", oc.coef("I(x ** 2)") <= 0),
        ("C(g) + x", oc.stochastic_order("y", by="g", standardize=False)),
        ("C(g)", oc.coef("g").concave(scores="labels")),
    ],
)
def test_a_plain_meaning_draws_no_warning(terms, order):
    res = fit(terms, cases(2, 2), order)
    assert (res.constraints["value"] > -1e-7).all()


def test_the_labels_own_numbers_as_scores():
    data = cases(3)
    res = oc.ProbabilityModel.from_formula("g ~ h", data).fit()
    found = res.estimate(oc.mean("g", given="h", scores="labels"))["estimate"]
    close(found, data.groupby("h")["g"].mean(), 1e-8)


def test_a_table_is_standardized_directly():
    data = cases(4, 2)
    with pytest.warns(MeaningWarning, match="not adjusted for h"):
        oc.ProbabilityModel.from_formula(
            "y ~ g + h", data, constraints=oc.stochastic_order("y", by="g")
        )
    res = oc.ProbabilityModel.from_formula("y ~ g + h", data).fit()
    risks = data.pivot_table("y", "g", "h") @ data["h"].value_counts(normalize=True)
    found = res.estimate(oc.probabilities("y", given="g", standardize=True).sel(y=1))
    close(found["estimate"], risks, 1e-8)
    ratios = res.estimate(oc.log_odds_ratios("g", "y", standardize=True))
    close(ratios["estimate"], np.diff(np.log(risks / (1 - risks))), 1e-7)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("I(x^2 / 100)", "I(x * x / 100)"),
        ("(x + h)^2", "x * h"),
        ("log(g + 1, 2)", "np.log2(g + 1)"),
        ("I((g > 0) + (g > 1))", "I(np.digitize(g, [1, 5]))"),
    ],
)
def test_idioms_of_r_with_one_meaning_are_read(typed, meant):
    data = cases(5, 2)
    close(fit(typed, data, None).params, fit(meant, data, None).params, 1e-8)


@pytest.mark.parametrize(
    ("typed", "cure"),
    [
        ("(x | g)", "random effect"),
        ("x + (1 + x || g)", "random effect"),
        ("I(g ^ h)", r"write \*\*"),
        ("factor(g)", r"C\(x\)"),
        (".", "list the columns"),
        ("poly(x, 2)", r"I\(x \*\* 2\)"),
        ("C(g, contr.sum)", "Sum"),
    ],
)
def test_other_idioms_of_r_are_refused_with_their_cure(typed, cure):
    with pytest.raises(SpecificationError, match=cure):
        fit(typed, cases(5, 2), None)


def test_a_bare_power_is_not_silently_dropped():
    with pytest.warns(MeaningWarning, match=r"I\(x \*\* 2\)"):
        fit("x + x^2", cases(5, 2), None)
