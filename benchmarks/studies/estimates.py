"""Size and coverage after constrain() and pool(), over designs drawn at random."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import ordcat as oc
from benchmarks.studies import running

FORMULA = "y ~ C(dose) + x"
KINDS = [
    "least squares",
    "HC3",
    "Poisson",
    "Cox",
    "GEE",
    "pooled least squares",
    "pooled logit",
]
EFFECTS = oc.coef("C(dose)")


def imputed(data, is_binary, rng):
    """A proper imputation of y: from a draw of the regression's posterior."""
    seen = data.dropna()
    design = pd.get_dummies(data["dose"]).assign(x=data["x"]).to_numpy(float)
    if is_binary:
        fit = sm.Logit(seen["y"].to_numpy(), design[seen.index]).fit(disp=0)
        logits = design @ rng.multivariate_normal(fit.params, fit.cov_params())
        drawn = 1.0 * (rng.random(len(data)) < special.expit(logits))
    else:
        fit = sm.OLS(seen["y"].to_numpy(), design[seen.index]).fit()
        scale = fit.ssr / rng.chisquare(fit.df_resid)
        slopes = rng.multivariate_normal(fit.params, scale * fit.normalized_cov_params)
        drawn = rng.normal(design @ slopes, scale**0.5)
    return data.assign(y=data["y"].fillna(pd.Series(drawn)))


def pooled(data, is_binary, rng):
    """Five imputations of up to half the responses, most of them at one end."""
    most = rng.uniform(0.1, 0.5)
    lost = most * (data["dose"] / data["dose"].max()) ** rng.choice([0, 2])
    data = data.assign(y=data["y"].mask(rng.random(len(data)) < lost))
    complete = [imputed(data, is_binary, rng) for _ in range(5)]
    model = oc.LogitModel.from_formula if is_binary else smf.ols
    return oc.pool(
        [model(FORMULA, each).fit() for each in complete], EFFECTS.increasing()
    )


def fitted(kind, data, mean, rng):
    noise = rng.normal(size=len(data))
    if kind == "pooled logit":
        return pooled(
            data.assign(y=1.0 * (mean + rng.logistic(size=len(data)) > 0)), True, rng
        )
    if kind == "pooled least squares":
        return pooled(data.assign(y=mean + noise), False, rng)
    if kind == "Poisson":
        fit = smf.poisson(FORMULA, data.assign(y=rng.poisson(2 * np.exp(mean)))).fit(
            disp=0
        )
    elif kind == "Cox":
        fit = smf.phreg(FORMULA, data.assign(y=rng.exponential(np.exp(-mean)))).fit()
    elif kind == "GEE":  # three visits of each case
        visits = data.assign(y=mean + noise, id=data.index).loc[data.index.repeat(3)]
        visits = visits.assign(
            y=visits["y"] + rng.normal(size=len(visits))
        ).reset_index()
        fit = smf.gee(FORMULA, "id", visits).fit(cov_type="bias_reduced")
    else:
        spread = 1 + (kind == "HC3") * data["dose"] / data["dose"].max()
        fit = smf.ols(FORMULA, data.assign(y=mean + spread * noise)).fit(
            cov_type="HC3" if kind == "HC3" else "nonrobust"
        )
    return oc.constrain(fit, EFFECTS.increasing())


def trial(_, rng):
    kind, flat = rng.choice(KINDS), rng.random() < 0.8
    least = 3 if kind == "least squares" else 50 if kind == "pooled logit" else 20
    sizes = np.exp(rng.uniform(np.log(least), np.log(4 * least), rng.integers(2, 7)))
    data = pd.DataFrame({"dose": np.arange(len(sizes)).repeat(sizes.astype(int))})
    data["x"] = rng.normal(size=len(data))
    truth = np.linspace(0, 0.6, len(sizes)) * (not flat)
    res = fitted(kind, data, truth[data["dose"]] + 0.3 * data["x"], rng)
    test = res.order_test(rng=rng)
    lower, upper = res.estimate(EFFECTS).to_numpy()[1:, 2:].T
    slope = res.conf_int().loc["x"]
    return {
        "kind": kind,
        "flat": flat,
        "trend": test.trend.pvalue <= 0.05,
        "violation": test.violation.pvalue <= 0.05,
        "effects": np.mean((lower <= truth[1:] + 1e-9) & (truth[1:] - 1e-9 <= upper)),
        "slope": slope[0] <= 0.3 <= slope[1],
    }


def figures(part):
    flat = part[part["flat"]]
    return {
        "flat designs": len(flat),
        "size, trend": flat["trend"].mean(),
        "size, violation": flat["violation"].mean(),
        "power": part.loc[~part["flat"], "trend"].mean(),
        "coverage, effects": part["effects"].mean(),
        "coverage, slope": part["slope"].mean(),
    }


def main():
    arguments = running.options(__doc__, 20, 10_000)
    ((_, trials),) = running.simulate(
        trial, {"designs": None}, arguments.samples, arguments.jobs
    )
    running.show(
        "An order on any estimate",
        ((name, figures(part)) for name, part in trials.groupby("kind")),
    )


if __name__ == "__main__":
    main()
