"""Each pair of calls on the page for R users gives the same number."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from tests.helpers import allowing, close
from tests.tables.test_survey import DATA, LEVELS

PEER = pd.read_csv(Path(__file__).parents[1] / "from_r/results.csv", index_col=0)[
    "value"
]
_ROWS = DATA.dropna()
_A, _Y = (_ROWS[name].map(LEVELS[name].index) for name in ("education", "health"))
D = pd.DataFrame(
    {
        "a": _A,
        "b": _Y,
        "y": _Y,
        "c": np.digitize(_ROWS["age"], [40, 60]),
        "x": _ROWS["age"] / 10,
        "w": _ROWS["well"],
    }
)
TWO, THREE = (D.value_counts(list(names)) for names in ("ab", "abc"))


def association(table=TWO, **options):
    return oc.AssociationModel(table, **options).fit().deviance


def regression(link="cumulative", **options):
    return oc.LogitModel.from_formula("y ~ C(a) + x", D, link=link, **options).fit()


def exact():
    res = oc.AssociationModel.from_formula(
        "w ~ a", D[:24], kind="U", constraints="phi >= 0", levels={"a": range(4)}
    ).fit()
    return res.lr_test("equality", "exact").pvalue


CALLS = {
    "rc": association,
    "row_effects": lambda: association(kind="R"),
    "rc2": lambda: association(dimensions=2),
    "homogeneous": lambda: association(homogeneous=True, diagonal=True),
    "strength": lambda: association(THREE, layer_effect="strength"),
    "unidiff": lambda: association(THREE, kind="unidiff"),
    "partial": lambda: (
        oc.LogLinearModel(THREE, "a + b*c + rc(a, b) + rc(a, c)").fit().deviance
    ),
    "clm": lambda: regression().llf,
    "polr": lambda: regression(distr="probit").llf,
    "nominal": lambda: regression(nonparallel="x").llf,
    "scale": lambda: regression(scale="x").llf,
    "nominal_test": lambda: regression().parallel_test().loc["x", "statistic"],
    "confint": lambda: regression().conf_int(method="profile").loc["x", 0],
    "predict": lambda: regression().get_prediction({"a": 3, "x": 5}).se[0],
    "acat": lambda: regression("adjacent").llf,
    "cratio": lambda: regression("continuation").llf,
    "stereotype": lambda: regression("stereotype").llf,
    "firth": lambda: oc.LogitModel.from_formula("w ~ x", D).fit_map().params["x"],
    "exact": exact,
    "polca": lambda: oc.LatentClassModel.from_formula("a + b + c ~ 1", D).fit().llf,
}


@pytest.mark.parametrize("name", PEER.index)
def test_the_same_number(name):
    with allowing():
        close(CALLS[name](), PEER[name], 1e-4)
