"""One small case of every model, to be fitted by every estimator."""

import functools
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import ordcat as oc
from tests.helpers import POSITIVE, RISING

TWO_WAY = pd.DataFrame(
    [[31, 17, 6], [14, 26, 9], [19, 21, 18], [5, 16, 28]],
    pd.Index(["none", "low", "medium", "high"], name="x"),
    pd.Index(["poor", "fair", "good"], name="y"),
).stack()
_ITEMS = pd.MultiIndex.from_product([["no", "yes"]] * 4, names=list("wxyz"))
FOUR_ITEMS = pd.Series(
    [90, 25, 27, 14, 22, 12, 15, 24, 29, 13, 11, 26, 12, 28, 23, 85], _ITEMS
)


class Case(NamedTuple):
    model: Any
    counts: pd.Series
    formula: str
    options: dict[str, Any]
    terms: tuple[str, ...] = ()  # the formula that goes with a table

    def of_table(self, table):
        return self.model(table, *self.terms, **self.options)

    def of_frame(self, frame, **options):
        return frame.pipe(
            (self.model.from_formula, "data"), self.formula, **self.options, **options
        )

    @property
    def frame(self):
        """A row for each cell, with its count in "n"."""
        frame = self.counts.rename("n").reset_index()
        for name in self.counts.index.names:
            labels = frame[name].unique()
            frame[name] = pd.Categorical(frame[name], labels, ordered=True)
        return frame

    @property
    def table(self):
        return self.frame.set_index(self.counts.index.names)["n"]


class Outcome(Case):
    """The last variable, given the classes of the others."""

    def of_table(self, table):
        counts = table if table.ndim == 1 else table.stack()
        return self.of_frame(counts.rename("n").reset_index(), freq_weights="n")

    def of_frame(self, frame, **options):
        classes = self.model.from_formula(self.formula, frame, **options).fit()
        return classes.distal("z", **self.options).model


_ROWS = "x + y + x:linear(y)"
CASES = {
    "association": Case(oc.AssociationModel, TWO_WAY, "y ~ x", {"constraints": RISING}),
    "probability": Case(
        oc.ProbabilityModel, TWO_WAY, "x + y ~ 1", {"constraints": POSITIVE}
    ),
    "loglinear": Case(
        oc.LogLinearModel, TWO_WAY, f"~ {_ROWS}", {"constraints": POSITIVE}, (_ROWS,)
    ),
    "logit": Case(
        oc.LogitModel,
        TWO_WAY,
        "y ~ x",
        {"link": "cumulative", "constraints": oc.coef("x").increasing()},
    ),
    "latent": Case(
        oc.LatentClassModel,
        FOUR_ITEMS,
        "w + x + y + z ~ 1",
        {"n_classes": 2, "constraints": oc.stochastic_order(list("wxyz"), by="class")},
    ),
}
_RC = "x + y + rc(x, y)"
_SLOPES = CASES["logit"].options
# Further options of the same five classes.
CASES |= {
    "multiway": Case(
        oc.LogLinearModel, TWO_WAY, f"~ {_RC}", {"constraints": RISING}, (_RC,)
    ),
    "probit": Case(oc.LogitModel, TWO_WAY, "y ~ x", _SLOPES | {"distr": "probit"}),
    "scale": Case(oc.LogitModel, TWO_WAY, "y ~ x", _SLOPES | {"scale": "linear(x)"}),
    "nonparallel": Case(
        oc.LogitModel,
        TWO_WAY,
        "y ~ x",
        {
            "link": "cumulative",
            "nonparallel": "x",
            "constraints": oc.coef("x").increasing("x"),
        },
    ),
    "stereotype": Case(
        oc.LogitModel, TWO_WAY, "y ~ x", {"link": "stereotype", "constraints": RISING}
    ),
    "latent-scores": CASES["latent"]._replace(
        options={"association": "U", "constraints": oc.strength() >= 0}
    ),
}
_SITES = pd.concat(
    {
        site: TWO_WAY // 3 + np.tile([k, 1, 6 - k], 4)
        for site, k in zip("pqrs", [0, 6, 2, 5], strict=True)
    },
    names=["site"],
)
_CLUSTERED = "y ~ x + (1 | site)"
CASES["mixed"] = Case(oc.MixedLogitModel, _SITES, _CLUSTERED, _SLOPES, (_CLUSTERED,))
_RISKS = {"constraints": oc.stochastic_order("z", by="class")}
# It has no posterior draws.
OUTCOME = Outcome(oc.LatentClassModel, FOUR_ITEMS, "w + x + y ~ 1", _RISKS)
ALL_CASES = CASES | {"distal": OUTCOME}
ESTIMATORS = {
    "ml": lambda model: model.fit(),
    "map": lambda model: model.fit_map(),
    "eap": lambda model: model.fit_eap(draws=40, chains=8, rng=1, progress=False),
}
# Short chains keep the battery quick, and rightly draw a warning.
SHORT_CHAINS = "ignore:The chains have not mixed"


@functools.cache
def fitted(name, estimator):
    return ESTIMATORS[estimator](ALL_CASES[name].of_table(ALL_CASES[name].table))


def figures(res):
    """Every statistic that must not depend on the form of the data."""
    names = "llf aic bic nobs deviance pearson_chi2 dissimilarity df_resid n_active"
    names += " params bse fittedvalues resid_pearson"
    parts = [
        getattr(res, name, 0) for name in names.split()
    ]  # a mixed model has no table
    return np.concatenate([np.ravel(part) for part in parts])
