"""On tables full of zeros, a fit is optimal, or warns, or raises an error of ours."""

import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import ordcat as oc
from ordcat.exceptions import ConvergenceWarning, OrdcatError, OrdcatWarning
from tests.helpers import POSITIVE, RISING

ITEMS = ["row", "col", "layer"]
# The number of variables, the model and its options.
MODELS = {
    "RC": (2, oc.AssociationModel, {}),
    "ordered RC": (2, oc.AssociationModel, {"constraints": RISING}),
    "ordered R": (2, oc.AssociationModel, {"kind": "R", "constraints": RISING}),
    "U": (2, oc.AssociationModel, {"kind": "U"}),
    "R+C": (2, oc.AssociationModel, {"kind": "R+C"}),
    "layered": (3, oc.AssociationModel, {"layer_effect": "strength"}),
    "unidiff": (3, oc.AssociationModel, {"kind": "unidiff"}),
    "local odds": (2, oc.ProbabilityModel, {"constraints": POSITIVE}),
    "global odds": (
        2,
        oc.ProbabilityModel,
        {"constraints": oc.log_odds_ratios(kind="global") >= 0},
    ),
    "stochastic order": (
        2,
        oc.ProbabilityModel,
        {"given": "row", "constraints": oc.stochastic_order("col", by="row")},
    ),
    "log-linear": (3, oc.LogLinearModel, {"formula": "(row + col + layer) ** 2"}),
    "baseline logit": (3, oc.LogitModel, {}),
    "cumulative logit": (
        2,
        oc.LogitModel,
        {"link": "cumulative", "constraints": oc.coef("row").increasing()},
    ),
    "latent": (3, oc.LatentClassModel, {"n_classes": 2}),
    "ordered latent": (
        3,
        oc.LatentClassModel,
        {"n_classes": 2, "constraints": oc.stochastic_order(ITEMS, by="class")},
    ),
}


@pytest.mark.parametrize("estimator", ["fit", "fit_map"])
@pytest.mark.parametrize("name", MODELS)
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(data=st.data())
@pytest.mark.slow
def test_no_quiet_failure(name, estimator, data):
    variables, model, options = MODELS[name]
    shape = data.draw(st.tuples(*[st.integers(2, 6 - variables)] * variables))
    counts = st.sampled_from([1, 0, 0, 0, 2, 3, 7, 40])
    table = data.draw(arrays(int, shape, elements=counts, fill=st.nothing()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            res = getattr(model(table, **options), estimator)()
        except OrdcatError:
            return
        res.summary()
    assert all(issubclass(warning.category, OrdcatWarning) for warning in caught)
    assert np.isfinite(
        [res.deviance, res.llf, np.sum(np.asarray(res.fittedvalues))]
    ).all()
    if res.converged:
        assert res.kkt_residual < 1e-5
    else:
        assert any(warning.category is ConvergenceWarning for warning in caught)
