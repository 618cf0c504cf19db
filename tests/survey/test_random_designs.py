"""Random designs and domains, against the frozen results of R's survey 4.1.1."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from tests.survey import designs

PEER = pd.read_csv(Path(__file__).with_name("random_results.csv"), index_col="number")


def fit(model, formula, number):
    kind, data = designs.sample(number)
    options = {"survey": designs.design(kind, data), "subset": data["inside"] == 1}
    return model.from_formula(formula, data, **options).fit()


@pytest.mark.parametrize("number", range(designs.COUNT))
def test_agreement_or_a_documented_difference(number):
    peer, (_, data) = PEER.loc[number], designs.sample(number)
    if data.loc[data["inside"] == 1, "psu"].nunique() == 1:
        # R gives an error of 0, or that of the second stage alone.
        assert peer["df"] == 0
        with pytest.raises(oc.exceptions.DataError, match="no degrees of freedom"):
            fit(oc.ProbabilityModel, "b ~ 1", number)
        return
    shares, logit = (
        fit(oc.ProbabilityModel, "b ~ 1", number),
        fit(oc.LogitModel, "b ~ x", number),
    )
    assert shares.df_design == peer["df"]
    found = [
        shares.params.iloc[1],
        shares.bse.iloc[1],
        logit.params["x"],
        logit.bse["x"],
    ]
    np.testing.assert_allclose(found, peer.iloc[1:], rtol=1e-4)
