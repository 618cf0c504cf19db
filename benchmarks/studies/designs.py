"""Whole designs drawn at random: a response, an ordered exposure and covariates."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special, stats

import ordcat as oc

LAWS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "loglog": stats.gumbel_r,
    "cauchit": stats.cauchy,
}
MODELS = ["binary", "cumulative", "adjacent", "continuation", "baseline", "table"]
CHANCES = [0.25, 0.3, 0.1, 0.1, 0.1, 0.15]
SMALL_TABLE = 60  # cells; a table's own probabilities need several cases in most


def log_uniform(rng, low, high):
    return int(round(np.exp(rng.uniform(np.log(low), np.log(high)))))


@dataclass
class Design:
    model: str
    distr: str
    data: pd.DataFrame  # the exposure g, the covariates x0, x1, ... and any design
    slopes: np.ndarray
    margin: np.ndarray  # of the response, where the linear predictor is 0
    design_df: int  # 0 without a survey

    @property
    def levels(self):
        return self.data["g"].nunique()

    @property
    def facts(self):
        return {
            "model": self.model,
            "distr": self.distr,
            "cases": len(self.data),
            "levels": self.levels,
            "covariates": len(self.slopes),
            "rarest": self.margin.min(),
            "imbalance": len(self.data)
            / self.levels
            / np.bincount(self.data["g"]).min(),
            "design_df": self.design_df,
        }

    def chances(self, eta):
        """Of each level of the response, (cases, levels)."""
        eta, margin, law = eta[:, None], self.margin, LAWS[self.distr]
        if self.model in ("adjacent", "baseline"):
            return special.softmax(np.log(margin) + eta * self.loadings, axis=1)
        if self.model == "binary":
            top = law.cdf(law.ppf(margin[1]) + eta)
            return np.hstack([1 - top, top])
        if self.model == "continuation":
            stopping = law.cdf(
                law.ppf((margin / margin[::-1].cumsum()[::-1])[:-1]) - eta
            )
            reaching = np.cumprod(np.hstack([np.ones_like(eta), 1 - stopping]), axis=1)
            return reaching * np.hstack([stopping, np.ones_like(eta)])
        below = law.cdf(law.ppf(margin.cumsum()[:-1]) - eta)
        return np.diff(below, prepend=0, append=1)

    @property
    def loadings(self):
        steps = np.arange(len(self.margin))
        return steps if self.model == "adjacent" else steps / steps[-1]

    def eta(self, effects):
        covariates = self.data.filter(regex=r"^x\d").to_numpy()
        return effects[self.data["g"]] + covariates @ self.slopes

    def effects(self, shape, rng):
        """Flat, a slope, rising steps, or a fall; a step is about 3.5 errors high."""
        group = self.data["g"].to_numpy()
        if shape == "flat":
            return np.zeros(self.levels)
        if shape == "slope":
            return np.linspace(-1, 1, self.levels) * rng.uniform(0.3, 2)
        cuts = np.unique(np.quantile(group, rng.uniform(0.15, 0.85, 2), method="lower"))
        cuts = np.unique(cuts.clip(max=self.levels - 2))
        steps = 1.0 * (np.arange(self.levels)[:, None] > cuts)
        if shape == "fall":
            steps[:, -1] *= -1
        values = steps.sum(axis=1)
        values -= values[group].mean()
        null = self.chances(self.eta(0 * values))

        def surplus(size):
            moved = self.chances(self.eta(size * values))
            return 2 * special.rel_entr(moved, null).sum() - 3.5**2 * len(cuts)

        most = 3 / abs(values).max()
        return values * (
            most if surplus(most) < 0 else optimize.brentq(surplus, 0, most)
        )

    def sample(self, effects, rng):
        """In a survey, a cluster's cases share luck, but each keeps its own chances."""
        luck = rng.normal(size=len(self.data))
        if self.design_df:
            shared = rng.normal(size=len(self.data))[self.data["psu"]]
            luck = np.sqrt(0.95) * luck + np.sqrt(0.05) * shared
        below = self.chances(self.eta(effects)).cumsum(axis=1)[:, :-1]
        return self.data.assign(y=(special.ndtr(luck)[:, None] > below).sum(axis=1))

    def fit(self, data):
        survey = None
        if self.design_df:
            survey = oc.SurveyDesign(weights="w", strata="stratum", clusters="psu")
        if self.model == "table":
            order = oc.stochastic_order("y", by="g")
            model = oc.ProbabilityModel.from_formula(
                "y ~ g", data, constraints=order, survey=survey
            )
            return model.fit(progress=False)
        terms = " + ".join(["C(g)", *data.filter(regex=r"^x\d")])
        return oc.LogitModel.from_formula(
            f"y ~ {terms}",
            data,
            link="baseline" if self.model == "binary" else self.model,
            distr=self.distr,
            constraints=oc.coef("C(g)").increasing("g"),
            survey=survey,
        ).fit(progress=False)


def _survey(rng, cases):
    """The df, and each case's stratum, cluster and weight."""
    df, per_stratum = log_uniform(rng, 5, 60), rng.choice([2, 2, 3])
    strata = -(-df // (per_stratum - 1))
    count = strata * per_stratum
    psu = rng.choice(count, cases, p=rng.dirichlet(np.full(count, 10)))
    psu[:count] = np.arange(count)
    columns = {
        "stratum": psu // per_stratum,
        "psu": psu,
        "w": rng.lognormal(0, 0.4, cases),
    }
    return count - strata, columns


def draw(rng):
    model = str(rng.choice(MODELS, p=CHANCES))
    is_survey = rng.random() < 0.25
    cases = log_uniform(rng, 200 if is_survey else 30, 5000)
    size = 2 if model == "binary" else rng.integers(3, 5 if model == "baseline" else 8)
    most = {"table": SMALL_TABLE // size, "baseline": 20}.get(model, 100)
    levels = log_uniform(rng, 1.5, min(most, cases // 2))
    shares = rng.dirichlet(np.full(levels, rng.choice([1, 20])))
    group = np.append(np.arange(levels), rng.choice(levels, cases - levels, p=shares))
    count = 0 if model == "table" else rng.choice([0, 0, 1, 2, 3, 4, 6, 8])
    x = rng.normal(size=(cases, count)) + 0.5 * (group / levels - 0.5)[:, None]
    x[:, 1::3] = (x[:, 1::3] > 0) - 0.5
    data = pd.DataFrame(x).add_prefix("x").assign(g=group)
    margin = rng.dirichlet(np.full(size, 6))
    if rng.random() < 0.3:  # rare events, but some
        margin[-1] = max(np.exp(rng.uniform(np.log(0.005), np.log(0.1))), 6 / cases)
        margin[:-1] *= (1 - margin[-1]) / margin[:-1].sum()
    distr = "logit"
    if model in ("binary", "cumulative", "continuation") and rng.random() < 0.4:
        distr = str(rng.choice(list(LAWS)[1:]))
    unit = 0.6 if distr in ("probit", "cloglog", "loglog") or model == "adjacent" else 1
    slopes = rng.normal(0, 0.7 * unit / np.sqrt(max(count, 1)), count)
    df, columns = _survey(rng, cases) if is_survey else (0, {})
    data = data.sample(frac=1, random_state=rng.integers(2**31)).reset_index(drop=True)
    return Design(model, distr, data.assign(**columns), slopes, margin, df)
