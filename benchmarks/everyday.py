"""Speed on the work that users bring: large, sparse, weighted or with covariates."""

import ordcat as oc
from benchmarks import data, r, waits
from benchmarks.timing import Row, seconds, speed_up
from tests import peers

RISING, POSITIVE = oc.scores().increasing(), oc.log_odds_ratios() >= 0


def _replicate(res, reps, repeats=3):
    """The time for one replicate of a test of fit."""
    options = {"method": "bootstrap", "reps": reps, "rng": 1, "progress": False}
    return seconds(lambda: res.lr_test(**options), repeats) / reps


def tables():
    table = data.vocabulary_by_year()
    own = seconds(
        lambda: oc.AssociationModel(
            table, layer_effect="strength", constraints=RISING
        ).fit()
    )
    peer = r.gnm_seconds(table, "a*c + b*c + Mult(c, a, b)", 1)
    yield speed_up("ordered RC by year, 11 x 5 x 20", own, "gnm", peer, 5)

    res = oc.AssociationModel(data.SPARSE, constraints=RISING).fit()
    peer = r.gnm_seconds(data.SPARSE, repeats=30)
    yield speed_up(
        "ordered RC, sparse 5 x 5, a replicate", _replicate(res, 1000), "gnm", peer, 100
    )

    table = data.vocabulary_by_age()
    terms = "row + col + layer + rc(row, col) + rc(row, layer) + rc(col, layer)"
    own = seconds(lambda: oc.LogLinearModel(table, terms).fit())
    peer = r.gnm_seconds(table, "a + b + c + Mult(a, b) + Mult(a, c) + Mult(b, c)", 12)
    yield speed_up("three rc() terms, 5 x 5 x 5", own, "gnm", peer, 10)

    table = data.square_table(30)
    own = seconds(lambda: oc.LogLinearModel(table, constraints=POSITIVE).fit())
    peer = seconds(lambda: peers.cvxpy_odds_ratios(table, precise=False))
    yield speed_up("log-linear, odds ratios >= 0, 30 x 30", own, "cvxpy", peer, 2)

    table = data.square_table(7)
    local, pooled = (
        oc.ProbabilityModel(table, constraints=oc.log_odds_ratios(kind=kind) >= 0).fit()
        for kind in ("local", "global")
    )
    own, peer = _replicate(pooled, 200), _replicate(local, 1000)
    detail = f"{own * 1e3:.2f} ms; {peer * 1e3:.2f} ms"
    yield Row(
        "global against local odds ratios, a replicate", detail, own / peer, 8, True
    )
    own = seconds(lambda: local.lr_test("unconstrained", "chibar", rng=1), 3)
    yield speed_up("chibar, 36 constraints", own, "1,000 replicates", 1000 * peer, 1)


def regression():
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    frame, terms = data.regression(5000, 4), "x0 + x1 + x2 + x3"
    order = oc.coef("C(dose)").increasing()
    res = oc.LogitModel.from_formula(
        f"y ~ C(dose) + {terms}", frame, link="cumulative", constraints=order
    ).fit()
    own = seconds(lambda: res.bootstrap(100, rng=1, progress=False), 2) / 100
    peer = r.seconds(
        "ordinal", f"clm(factor(y) ~ factor(dose) + {terms}, data = d)", frame, 9
    )
    yield speed_up("cumulative logit, 5,000 cases, a replicate", own, "clm", peer, 30)

    frame = waits.respondents(5400).assign(age=lambda d: (d.age / 0.55).round())
    res = oc.LogitModel.from_formula(
        "y ~ C(education) + sex + age",
        frame,
        link="cumulative",
        constraints=oc.coef("C(education)").increasing(),
    ).fit()
    own = seconds(lambda: res.bootstrap(100, rng=1, progress=False), 2) / 100
    peer = r.seconds(
        "ordinal", "clm(factor(y) ~ factor(education) + sex + age, data = d)", frame, 9
    )
    yield speed_up("the same, 5,400 cases in 1,300 patterns", own, "clm", peer, 30)

    frame = data.regression(100_000, 19)
    formula = "y ~ " + " + ".join(frame.columns[:-1])
    own = seconds(
        lambda: oc.LogitModel.from_formula(formula, frame, link="cumulative").fit().bse,
        2,
    )
    peer = r.seconds(
        "ordinal", f"summary(clm(factor(y){formula[1:]}, data = d))", frame, 2
    )
    yield speed_up("cumulative logit, 100,000 x 20", own, "clm", peer, 2)
    rival = OrderedModel(frame["y"], frame.iloc[:, :-1], distr="logit")
    peer = seconds(lambda: rival.fit(method="bfgs", disp=0).bse, 1)
    yield speed_up("the same", own, "OrderedModel", peer, 20)


def surveys():
    frame = data.replicate_survey(500_000, 100, 80)
    own = seconds(lambda: data.shares_by_group(frame).bse, 2)
    call = """svyby(~factor(y), ~x, svrepdesign(data = d, weights = ~w,
        repweights = "r[0-9]+", type = "bootstrap"), svymean)"""
    yield speed_up(
        "shares by group, 500,000 cases, 80 replicates",
        own,
        "survey",
        r.seconds("survey", call, frame, 1),
        5,
    )


def classes():
    from stepmix import StepMix

    answers = r.dataset("psychTools::bfi").filter(regex=r"^A\d").dropna().astype(int)
    answers["A1"] = 7 - answers["A1"]  # this item is worded the other way
    order = oc.stochastic_order(list(answers), by="class")
    res = oc.LatentClassModel(answers, n_classes=4, constraints=order).fit()
    rival = StepMix(
        4, measurement="categorical", n_init=3, random_state=0, progress_bar=0
    )
    peer = seconds(lambda: rival.fit(answers - 1), 1) / 3
    yield speed_up(
        "4 ordered classes, 5 items of 6, a replicate",
        _replicate(res, 8, 1),
        "stepmix",
        peer,
        5,
    )


GROUPS = [tables, regression, surveys, classes]
