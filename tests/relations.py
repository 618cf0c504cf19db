"""Relations that hold whatever the data: random analyses in forms that say the same.

Estimates and intervals are compared only where no fit warned.
"""

import io
import types
import warnings

import numpy as np
import pandas as pd

import ordcat as oc

WORDS = ["none", "slight", "some", "fair", "much", "most", "all"]
ITEMS = ["i0", "i1", "i2", "i3", "i4"]


def frame(rng, n, sizes):
    """Answers cut from one trait: g is the ordered factor, and y the response."""

    def cut(values, k):
        shares = np.cumsum(rng.dirichlet(np.full(k, 8)))[:-1]
        return np.digitize(values, np.quantile(values, shares))

    strata, per = rng.integers(2, 9), rng.integers(2, 7)
    psu = rng.permutation(n) % (strata * per)
    trait, slope = (
        rng.normal(size=n) + rng.normal(size=strata * per)[psu] * 0.3,
        rng.choice([0, 0.4, 0.8, 1.5]),
    )
    data = pd.DataFrame(
        {
            name: cut(trait * (1.3 if name in ITEMS else slope) + rng.normal(size=n), k)
            for name, k in sizes.items()
        }
    )
    data["x"] = (0.3 * trait + rng.normal(size=n)).round(rng.choice([0, 1, 3]))
    data["stratum"], data["psu"], data["w"] = (
        psu // per,
        psu % per,
        rng.lognormal(3, 0.5, n).round(1),
    )
    data["N"] = per * 5
    replicates = {
        f"rep{j}": data["w"] * (psu != j) * strata * per / (strata * per - 1)
        for j in range(strata * per)
    }
    return data.assign(**replicates)


def shaped(quantity, shape, labels, flip):
    """A shape along g as it is, or reversed; ``labels`` are in the original order."""
    return {
        "increasing": lambda: (
            quantity.decreasing("g") if flip else quantity.increasing("g")
        ),
        "umbrella": lambda: quantity.umbrella("g", peak=labels[-2]),
        "any peak": lambda: quantity.umbrella("g"),
        "tree": lambda: quantity.tree("g", root=labels[0]),
        "convex": lambda: quantity.convex("g"),
        "concave": lambda: quantity.concave("g"),
    }[shape]()


def case(rng):
    """A frame, a model, a quantity, and a constraint for (labels of g, flip)."""

    def pick(*options):
        return options[rng.integers(len(options))]

    family = pick(
        "logit",
        "logit",
        "logit",
        "stereotype",
        "trials",
        "rc",
        "rc",
        "shape",
        "order",
        "latent",
    )
    sizes = {"g": pick(3, 4, 4, 5, 6), "h": pick(2, 3, 4), "y": pick(2, 3, 4, 4, 5, 7)}
    shape = pick(
        "increasing",
        "increasing",
        "increasing",
        "umbrella",
        "any peak",
        "tree",
        "convex",
        "concave",
    )
    c = types.SimpleNamespace(
        model=oc.LogitModel,
        formula="y ~ C(g) + C(h) + x",
        options={},
        quantity=oc.coef("C(g)"),
        family=family,
    )
    c.constraint = lambda labels, flip: shaped(c.quantity, shape, labels, flip)
    if family == "logit":
        c.options = {
            "link": pick(
                "cumulative",
                "cumulative",
                "cumulative",
                "adjacent",
                "continuation",
                "baseline",
            )
        }
        if c.options["link"] in ("cumulative", "continuation"):
            c.options["distr"] = pick(
                "logit", "logit", "probit", "cloglog", "loglog", "cauchit"
            )
        if c.options["link"] != "baseline":
            sizes["y"] = max(sizes["y"], 3)
            c.options |= pick(
                {},
                {"nonparallel": pick("x", "C(h)", "C(g)")},
                {"scale": "C(h)"} if c.options["link"] == "cumulative" else {},
            )
        if (
            "scale" not in c.options
            and "nonparallel" not in c.options
            and rng.random() < 0.3
        ):
            c.quantity = oc.mean("y", given="g", standardize=True)
    elif family == "stereotype":
        sizes["y"], c.options, c.quantity, shape = (
            max(sizes["y"], 3),
            {"link": "stereotype"},
            oc.scores(),
            "scores",
        )
        c.constraint = lambda labels, flip: oc.scores().increasing()
    elif family == "trials":
        c.options = {"trials": "m", "distr": pick("logit", "probit", "cloglog")}
    elif family == "rc":
        sizes["y"], c.model, c.quantity, shape = (
            max(sizes["y"], 3),
            oc.LogLinearModel,
            oc.strength(),
            "scores",
        )
        c.formula = pick(
            "~ g*h + y*h + rc(g, y)",
            "~ g*h + y*h + rc(g, y, strength=h)",
            "~ g*h + y + rc(g, y) + rc(h, y)",
            "~ g*h + y*h + rc(g, y):h",
        )

        def of(name):
            return (
                oc.scores(name, term="rc(g, y)")
                if "rc(h" in c.formula
                else oc.scores(name)
            )

        c.constraint = lambda labels, flip: [
            shaped(of("g"), "increasing", labels, flip),
            of("y").increasing("y"),
        ]
    elif family in ("shape", "order"):
        c.model, c.formula, c.quantity = (
            oc.ProbabilityModel,
            "y ~ g",
            oc.mean("y", given="g"),
        )
        if family == "order":
            shape = "stochastic"
            c.constraint = lambda labels, flip: oc.stochastic_order(
                "y", by="g", direction="decreasing" if flip else "increasing"
            )
    else:
        sizes |= dict.fromkeys(ITEMS, pick(2, 3, 4))
        kind = pick(None, "U", "R", "C", "RC")
        c.model, c.formula, shape = (
            oc.LatentClassModel,
            " + ".join(ITEMS) + " ~ " + pick("1", "1", "x"),
            "classes",
        )
        c.options, c.quantity = (
            {"n_classes": pick(2, 2, 3), "association": kind},
            oc.mean("i0", given="class"),
        )
        order = {
            None: oc.stochastic_order(ITEMS, by="class"),
            "U": oc.strength() >= 0,
        }.get(kind, oc.scores().increasing())
        c.constraint = lambda labels, flip: order
    c.data = frame(
        rng, pick(300, 600) if family == "latent" else pick(120, 300, 800, 2000), sizes
    )
    c.data["m"], c.labels = sizes["y"] - 1, list(range(sizes["g"]))
    clustered = {"weights": "w", "strata": "stratum", "clusters": "psu"}
    c.design = pick(
        None,
        None,
        None,
        None,
        {"weights": "w"},
        clustered,
        clustered | {"fpc": "N"},
        {
            "weights": "w",
            "replicate_weights": r"rep\d+",
            "replicate_method": "jackknife",
        },
    )
    return c


def heard(call):
    """The value of a call, and whether ordcat warned of trouble in it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = call()
    return value, any(
        issubclass(w.category, oc.exceptions.OrdcatWarning) for w in caught
    )


def fit(c, data=None, labels=None, flip=False, **options):
    """The fit, its estimates of the quantity, and whether either warned."""
    options = (
        {
            "constraints": c.constraint(labels or c.labels, flip),
            "survey": c.design and oc.SurveyDesign(**c.design),
        }
        | c.options
        | options
    )
    res, warned = heard(
        lambda: c.model.from_formula(
            c.formula, c.data if data is None else data, **options
        ).fit(progress=False)
    )
    table, again = heard(lambda: res.estimate(c.quantity))
    return types.SimpleNamespace(res=res, table=table, warned=warned or again)


def differs(a, b, tolerance):
    return not np.allclose(
        np.asarray(a, float),
        np.asarray(b, float),
        rtol=tolerance,
        atol=tolerance,
        equal_nan=True,
    )


def same(one, other, columns=("estimate", "std_err", "lower", "upper")):
    """A complaint if two fits that should agree do not."""
    if abs(one.res.llf - other.res.llf) > 1e-3:
        return "llf differs"
    if one.warned or other.warned:
        return None
    for column in columns:
        if differs(
            one.table[column],
            other.table[column],
            2e-2 if column in ("lower", "upper") else 2e-3,
        ):
            return f"{column} differs"


def outside(table):
    slack = 1e-5 * (1 + table["estimate"].abs())
    return (
        (table["estimate"] < table["lower"] - slack)
        | (table["estimate"] > table["upper"] + slack)
    ).any()


def steps(c, rng):
    """Named calls; each returns a complaint, or nothing."""
    data, base, simple = (
        c.data,
        types.SimpleNamespace(),
        c.family not in ("rc", "latent", "stereotype"),
    )

    def first():
        vars(base).update(vars(fit(c)))
        res = base.res
        if not res.converged:
            return "did not converge"
        if not np.isfinite(res.llf):
            return "llf is not finite"
        if (
            res.constraints.loc[res.constraints["kind"] == "inequality", "value"]
            < -1e-6
        ).any():
            return "a constraint does not hold"
        if not base.warned and not (
            np.isfinite(res.bse).all() and np.isfinite(base.table).all(axis=None)
        ):
            return "an error or a limit is not finite, with no warning"

    def intervals():
        table = (
            base.res.conf_int()
            .set_axis(["lower", "upper"], axis=1)
            .assign(estimate=base.res.params)
        )
        if outside(base.table) or outside(table):
            return "an estimate is outside its interval"

    def profile():
        if c.family != "latent" and not c.design:
            table, warned = heard(
                lambda: base.res.estimate(c.quantity, method="profile")
            )
            if outside(table):
                return "an estimate is outside its interval"
            if not (warned or base.warned) and table[["lower", "upper"]].isna().any(
                axis=None
            ):
                return "a limit is NaN, with no warning"

    def nested():
        if base.res.llf > fit(c, constraints=None).res.llf + 1e-3:
            return "the free fit is worse than the constrained one"
        flat = oc.probabilities("y", given="g") if c.family == "order" else c.quantity
        if (
            simple
            and fit(c, constraints=flat.constant("g")).res.llf > base.res.llf + 1e-3
        ):
            return "the constrained fit is worse than the constant one"

    def shuffled():
        return same(base, fit(c, data.sample(frac=1, random_state=1)))

    def relabelled():
        names = (
            ["g"]
            if c.family == "trials"
            else ITEMS
            if c.family == "latent"
            else ["g", "y"]
        )
        words = data.assign(**{name: np.array(WORDS)[data[name]] for name in names})
        levels = {name: WORDS[: data[name].max() + 1] for name in names}
        return same(base, fit(c, words, WORDS[: len(c.labels)], levels=levels))

    def reversed_():
        if c.family != "latent":
            return same(
                base,
                fit(c, data.assign(g=c.labels[-1] - data["g"]), c.labels[::-1], True),
                (),
            )

    def counted():
        if not c.design:
            times = rng.integers(1, 4, len(data))
            return same(
                fit(c, data.loc[data.index.repeat(times)]),
                fit(c, data.assign(n=times), freq_weights="n"),
            )

    def rescaled():
        if c.formula.endswith("x"):
            return same(
                base,
                fit(c, data.assign(x=data["x"] * rng.choice([1e-4, 1e-2, 100, 1e5]))),
            )

    def shifted():
        if c.formula.endswith("x"):
            return same(base, fit(c, data.assign(x=data["x"] + rng.choice([50, 2000]))))

    def reweighted():
        if c.design:
            columns = data.filter(regex="^w|^rep")
            return same(base, fit(c, data.assign(**columns * rng.choice([1e-4, 1e4]))))

    def renumbered():
        if c.design and "clusters" in c.design:
            return same(
                base,
                fit(
                    c,
                    data.assign(
                        psu="c" + (data["stratum"] * 100 - data["psu"]).astype(str),
                        stratum=-data["stratum"],
                    ),
                ),
            )

    def equal_weights():
        if not c.design and c.family != "trials":
            other = fit(c, data.assign(w=7.0), survey=oc.SurveyDesign(weights="w"))
            return same(base, other, ["estimate"])

    def predicted():
        if c.model is oc.LogitModel and not base.warned:
            own, new = (
                np.asarray(base.res.predict()),
                np.asarray(base.res.predict(data)),
            )
            if differs(own, new, 1e-7) or own.min() < -1e-9:
                return "predictions for the frame are not the fitted probabilities"
            table = base.res.get_prediction(data[:30]).summary_frame()
            if outside(
                table.set_axis(["estimate", "std_err", "lower", "upper"], axis=1)
            ) or table.isna().any(axis=None):
                return "a prediction is outside its interval, or NaN"
            slopes = base.res.get_margeff().summary_frame().loc["x", "dy/dx"]
            step = np.asarray(base.res.predict(data.assign(x=data["x"] + 1e-6))) - new
            step = (
                np.average(step, axis=0, weights=data["w"] if c.design else None) / 1e-6
            )
            if (
                np.size(slopes) == np.size(step)
                and "nonparallel" not in c.options
                and differs(slopes, step, 1e-4)
            ):
                return "a marginal effect is not the slope of the predictions"

    def saved():
        base.res.save(file := io.BytesIO())
        loaded = oc.load(io.BytesIO(file.getvalue()))
        if str(loaded.summary()) != str(base.res.summary()) or differs(
            loaded.estimate(c.quantity), base.table, 1e-9
        ):
            return "the loaded fit differs"

    def tested():
        if c.family != "latent":
            options = {"reps": 20, "rng": 1, "progress": False}
            one, two = (base.res.order_test(**options).table for _ in range(2))
            if (
                not one["pvalue"].between(0, 1).all()
                or (one["statistic"] < -1e-6).any()
            ):
                return "p is NaN, or a statistic negative"
            if differs(one["pvalue"], two["pvalue"], 0):
                return "the same rng gives another p"
            if simple and not base.warned and c.formula.endswith("x"):
                moved = fit(c, data.assign(x=data["x"] * 12 + 2000)).res
                other = moved.order_test(**options).table
                if differs(one["statistic"], other["statistic"], 2e-3):
                    return "the statistics depend on the unit of x"

    def replicates():
        if (
            c.family != "latent"
            and not base.warned
            and base.res.bootstrap(10, rng=1, progress=False).n_failed > 1
        ):
            return "replicates failed"

    def domain():
        if c.design:
            inside, columns = data.index % 4 > 0, data.filter(regex="^w|^rep")
            return same(
                fit(c, subset=inside),
                fit(c, data.assign(**columns.mul(inside, axis=0))),
            )

    def exact():
        if c.family == "order" and not c.design:
            other = fit(c, data.assign(g=c.labels[-1] - data["g"]), flip=True).res
            p, q = (
                res.lr_test(
                    "equality", method="exact", reps=400, rng=1, progress=False
                ).pvalue
                for res in (base.res, other)
            )
            if not abs(p - q) < 0.15:
                return "the exact p changes when g is reversed"

    def power():
        if simple and not c.design:
            found = base.res.power([200, 1000], reps=20, rng=1, progress=False)["power"]
            if not found.between(0, 1).all():
                return "power is NaN"

    def distal():
        if c.family == "latent" and not base.warned:
            shares = oc.probabilities("y", given="class")
            one, warned = heard(lambda: base.res.distal("y").estimate(shares))
            if outside(one) or not warned and one.isna().any(axis=None):
                return "an estimate is outside its interval, or NaN"
            if differs(
                one,
                base.res.distal(data["y"].sample(frac=1, random_state=1)).estimate(
                    shares
                ),
                1e-6,
            ):
                return "the order of the outcome's rows matters"

    return [
        first,
        intervals,
        profile,
        nested,
        shuffled,
        relabelled,
        reversed_,
        counted,
        rescaled,
        shifted,
        reweighted,
        renumbered,
        equal_weights,
        predicted,
        saved,
        tested,
        replicates,
        domain,
        exact,
        power,
        distal,
    ]


def faults(seed, skipped=()):
    """What fails in one random analysis."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", oc.exceptions.OrdcatWarning)
        chosen = (s for s in steps(case(rng), rng) if s.__name__ not in skipped)
        found = ((step.__name__, step()) for step in chosen)
        return [f"{name}: {complaint}" for name, complaint in found if complaint]
