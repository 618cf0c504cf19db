"""RC(M): its axes, an order on the first, and replicates matched to the fit."""

import numpy as np
import pytest
from scipy import special

import ordcat as oc
from ordcat.solvers.bilinear.model import main_effects
from tests import peers
from tests.helpers import allowing, close

FIRST_RISES = oc.scores().sel(dimension=1).increasing()
LINE = np.linspace(-1, 1, 5)
BEND = LINE**2 - 0.5


def table_with(*patterns):
    eta = np.stack(patterns, axis=-1).squeeze()
    counts = np.random.default_rng(0).multinomial(5000, special.softmax(eta).ravel())
    return counts.reshape(eta.shape)


def interaction(res):
    """The sum of phi times the scores, from the reported parameters."""
    rows, cols = (
        res.params.filter(regex=f"^({side}|score)").to_numpy().reshape(2, -1)
        for side in ("row", "col")
    )
    return (rows.T * res.params.filter(like="phi").to_numpy()) @ cols, rows, cols


def assert_reproduces(res):
    found = interaction(res)[0]
    local = np.diff(np.diff(np.log(np.asarray(res.fittedvalues)), axis=0))
    close(np.diff(np.diff(found, axis=0)), local, 1e-7)


@pytest.mark.parametrize("swap", [[0, 1, 2, 3, 4], [0, 2, 1, 3, 4], [3, 1, 0, 4, 2]])
def test_an_order_on_the_first_dimension(swap):
    table = table_with(np.outer(LINE[swap], LINE) + np.outer(BEND, BEND))
    res = oc.AssociationModel(table, dimensions=2, constraints=FIRST_RISES).fit()
    _, rows, cols = interaction(res)
    assert min(np.diff(rows[0]).min(), np.diff(cols[0]).min()) > -1e-8
    assert_reproduces(res)
    design, counts = main_effects(5, 5), table.ravel() / table.sum()

    def llf(x):
        gaps, free = x[9:19].reshape(2, 5), x[19:].reshape(2, 5)
        both = np.outer(*gaps.cumsum(axis=1)) + np.outer(*free)
        return counts @ special.log_softmax(design @ x[:9] + both.ravel())

    starts = np.random.default_rng(0).uniform(0, 0.5, (4, 29))
    bounds = [(None, None)] * 9 + [(0, None)] * 10 + [(None, None)] * 10
    own = counts @ np.log(np.ravel(res.fittedvalues) / table.sum())
    assert own > peers.slsqp(llf, starts, bounds=bounds) - 1e-8


def test_an_order_that_holds_leaves_the_principal_axes():
    table = table_with(1.5 * np.outer(LINE, LINE) + np.outer(BEND, BEND))
    free = oc.AssociationModel(table, dimensions=2).fit()
    held = oc.AssociationModel(table, dimensions=2, constraints=FIRST_RISES).fit()
    close(held.params, free.params, 1e-6)


def test_homogeneous_axes_are_orthonormal_and_may_differ_in_sign():
    table = table_with(1.5 * np.outer(LINE, LINE) - 2 * np.outer(BEND, BEND))
    res = oc.AssociationModel(table, dimensions=2, homogeneous=True).fit()
    scores, weights = interaction(res)[1], (table.sum(0) + table.sum(1)) / 10_000
    close((scores * weights) @ scores.T, np.eye(2), 1e-8)
    assert np.sign(res.params.filter(like="phi")).tolist() == [1, -1]
    assert_reproduces(res)


@pytest.mark.parametrize("layered", [False, True])
def test_replicates_keep_the_axes_of_the_fit(layered):
    first, second = np.outer(LINE, LINE), np.outer(BEND, BEND)
    layers = [first + 3 * second, 2 * first - second][: 1 + layered]
    options = {"layer_effect": "strength"} if layered else {}
    res = oc.AssociationModel(table_with(*layers), dimensions=2, **options).fit()
    with allowing():
        spread = res.bootstrap(100, rng=1).bse
    shown = res.params.filter(regex="^(row|col|phi)").index
    assert (spread[shown] < 1.4 * res.bse[shown]).all()
