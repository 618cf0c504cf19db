"""Speed as ratios to peers, timed in the same run."""

import subprocess
import sys

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc
from benchmarks import data, r
from benchmarks.timing import Row, seconds, speed_up
from tests import peers

POSITIVE = oc.log_odds_ratios() >= 0


def _bootstrap(res, repeats=20):
    return seconds(
        lambda: res.lr_test(method="bootstrap", reps=1000, rng=1, progress=False),
        repeats,
    )


def association():
    def fit(table):
        return oc.AssociationModel(table, constraints=oc.scores().increasing()).fit()

    small, large = oc.datasets.load("siblings_happiness"), data.square_table(50)
    peer = r.gnm_seconds(np.asarray(small), repeats=100)
    yield speed_up(
        "ordered RC, 5 x 3, 1,000 replicates",
        _bootstrap(fit(small)),
        "gnm",
        1000 * peer,
        250,
    )
    yield speed_up(
        "ordered RC, 5 x 3, one fit", seconds(lambda: fit(small), 100), "gnm", peer, 5
    )
    yield speed_up(
        "ordered RC, 50 x 50, one fit",
        seconds(lambda: fit(large), 20),
        "gnm",
        r.gnm_seconds(np.asarray(large), repeats=3),
        30,
    )


def convex():
    table = oc.datasets.load("job_satisfaction").to_numpy()
    solve = seconds(lambda: peers.cvxpy_odds_ratios(table, precise=False), 30)
    res = oc.ProbabilityModel(table, constraints=POSITIVE).fit()
    yield speed_up(
        "odds ratios >= 0, 4 x 4, 1,000 replicates",
        _bootstrap(res),
        "cvxpy",
        1000 * solve,
        150,
    )

    steps = np.diff(np.eye(4), axis=0)
    cov = np.kron(*((steps / table.sum(axis=k)) @ steps.T for k in (1, 0)))
    own = seconds(lambda: oc.ChiBarSquare.from_covariance(cov), 20)
    yield speed_up(
        "chi-bar weights, 9 constraints", own, "20 cvxpy solves", 20 * solve, 1
    )

    table = oc.datasets.load("siblings_happiness").to_numpy()
    solve = seconds(
        lambda: peers.cvxpy_linear(table, peers.rising_rows, True, precise=False), 30
    )
    res = oc.ProbabilityModel(
        table, given="row", constraints=oc.stochastic_order("col", "row")
    ).fit()
    yield speed_up(
        "stochastic order, 5 x 3, 1,000 replicates",
        _bootstrap(res),
        "cvxpy",
        1000 * solve,
        100,
    )

    table = data.square_table(30)
    own = seconds(lambda: oc.ProbabilityModel(table, constraints=POSITIVE).fit())
    solve = seconds(lambda: peers.cvxpy_odds_ratios(table, precise=False))
    yield speed_up("odds ratios >= 0, 30 x 30, one fit", own, "cvxpy", solve, 1)


def bayes():
    from firthmodels import FirthLogisticRegression
    from firthmodels.adapters.statsmodels import FirthLogit

    model = oc.ProbabilityModel(
        oc.datasets.load("premarital_sex"), constraints=POSITIVE
    )
    rates, sizes = {}, {}
    for method, draws in (("hmc", 500), ("metropolis", 10_000)):
        fits = []
        options = {"method": method, "draws": draws, "rng": 1, "progress": False}
        spent = seconds(
            lambda f=fits, o=options: f.append(model.fit_eap(oc.priors.Flat(), **o)), 1
        )
        sizes[method], rates[method] = fits[0].ess.min(), fits[0].ess.min() / spent
    detail = f"{rates['hmc']:,.0f} a second; metropolis {rates['metropolis']:,.0f}"
    yield Row(
        "effective draws, premarital_sex",
        detail,
        rates["hmc"] / rates["metropolis"],
        20,
    )
    yield Row("least effective size, default call", "", sizes["hmc"], 1000)

    for cases, width in ((79, 3), (5000, 10)):
        rng = np.random.default_rng(0)
        x = rng.normal(size=(cases, width))
        y = 1 * (rng.random(cases) < special.expit(x.sum(axis=1)))
        frame = pd.DataFrame(x).add_prefix("x").assign(y=y)
        formula = "y ~ " + " + ".join(frame.columns[:-1])

        def build(formula=formula, frame=frame):
            return oc.LogitModel.from_formula(formula, frame)

        peer = seconds(lambda x=x, y=y: FirthLogisticRegression().fit(x, y), 50)
        job, built = f"Jeffreys logit, {cases:,} x {width}", build()
        yield speed_up(
            f"{job}, fit", seconds(built.fit_map, 50), "firthmodels", peer, 1
        )
        own = seconds(lambda build=build: build().fit_map(), 50)
        peer = seconds(
            lambda f=formula, d=frame: FirthLogit.from_formula(f, d).fit(), 50
        )
        yield speed_up(f"{job}, formula and fit", own, "firthmodels", peer, 1)


def latent():
    from stepmix import StepMix

    answers, fits = data.answers(1785, 12, 3), []
    options = {
        "measurement": "categorical",
        "n_init": 20,
        "random_state": 0,
        "progress_bar": 0,
    }
    rival = StepMix(3, **options)
    peer = seconds(lambda: rival.fit(answers), 1)
    own = seconds(
        lambda: fits.append(oc.LatentClassModel(answers, n_classes=3).fit(n_starts=20))
    )
    yield speed_up("3 classes, 12 items, 20 starts", own, "stepmix", peer, 40)
    gap = rival.score(answers) * len(answers) - fits[0].llf
    yield Row("stepmix's log-likelihood less ours", "", gap, 1e-3, ceiling=True)

    answers = data.answers(1000, 3, 4)
    order = oc.stochastic_order(list(answers), by="class")
    res = oc.LatentClassModel(answers, n_classes=4, constraints=order).fit()
    yield speed_up(
        "4 ordered classes, 1,000 replicates",
        _bootstrap(res, 1),
        "100 stepmix starts",
        5 * peer,
        1,
    )


def importing():
    code = (
        "import time; import statsmodels.base.model, statsmodels.iolib.summary, patsy; "
        "a = time.process_time(); import ordcat; print(a, time.process_time() - a)"
    )
    runs = [
        subprocess.check_output([sys.executable, "-c", code]).split() for _ in range(3)
    ]
    base, own = np.array(runs, dtype=float).min(axis=0)
    yield Row(
        "import, as a share of statsmodels'",
        f"{own:.2f} s after {base:.2f} s",
        own / base,
        0.25,
        True,
    )


GROUPS = [association, convex, bayes, latent, importing]
