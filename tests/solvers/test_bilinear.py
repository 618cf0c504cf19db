"""The bilinear engine on RC tables, sparse ones too."""

import numpy as np
import pytest
from scipy import special

from ordcat.solvers.bilinear import search
from ordcat.solvers.bilinear.cones import cone_for
from ordcat.solvers.bilinear.coordinates import Gaps
from ordcat.solvers.bilinear.model import main_effects, row_column_model
from tests import peers
from tests.helpers import close, random_table

ROWS, COLS = 4, 5
DESIGN = main_effects(ROWS, COLS)


def scores_cone(size, sign):
    """Scores that are free, or for a sign of 1 or -1, increasing or decreasing."""
    rows = sign * np.diff(np.eye(size), axis=0)[: None if sign else 0]
    return cone_for(rows, np.zeros(len(rows), dtype=bool))


def model(sign):
    return row_column_model(scores_cone(ROWS, sign), scores_cone(COLS, sign))


def tables(cases, count=6):
    return np.array(
        [random_table(k, (ROWS, COLS), cases).ravel() for k in range(count)], float
    )


@pytest.mark.parametrize("sign", [0, 1])
@pytest.mark.parametrize("cases", [40, 2000])
def test_a_batch_equals_its_members(sign, cases):
    counts = tables(cases)
    found = search.maximise(model(sign), counts)
    alone = np.vstack(
        [search.maximise(model(sign), row[None]).log_prob for row in counts]
    )
    assert found.converged.all()
    close((counts * (found.log_prob - alone)).sum(axis=1), 0, 1e-4)


def test_the_likelihood_equations_hold():
    counts = tables(2000)
    found = search.maximise(model(0), counts)
    excess = counts / 2000 - np.exp(found.log_prob)
    close(excess @ DESIGN, 0, 1e-8)
    close(
        np.einsum("bij,bj->bi", excess.reshape(-1, ROWS, COLS), found.values[:, ROWS:]),
        0,
        1e-8,
    )


def by_slsqp(table, starts):
    """The best ordered fit, with the gaps between the scores as parameters."""
    design, counts = main_effects(*table.shape), table.ravel()
    size = design.shape[1]

    def llf(x):
        effects, *gaps = np.split(x, [size, size + len(table)])
        eta = design @ effects + np.outer(*map(np.cumsum, gaps)).ravel()
        return counts @ special.log_softmax(eta)

    bounds = [(None, None)] * size + [(0, None)] * sum(table.shape)
    return peers.slsqp(llf, starts, bounds=bounds)


@pytest.mark.parametrize("counts", tables(60, 3))
def test_slsqp_finds_no_better_ordered_fit(counts):
    starts = np.random.default_rng(0).uniform(0, 0.6, (4, 17))
    best = by_slsqp(counts.reshape(ROWS, COLS), starts)
    assert counts @ search.maximise(model(1), counts[None]).log_prob[0] > best - 1e-5


def test_a_table_far_from_the_model_gets_further_starts():
    """The usual starts all agree here, on a maximum that is lower by 35."""
    table = np.array(
        [
            [14, 26, 27, 1, 16],
            [68, 81, 0, 44, 10],
            [0, 155, 2, 6, 1],
            [49, 34, 0, 1, 0],
            [16, 4, 706, 3, 0],
            [3, 0, 279, 6, 5],
            [3, 91, 1275, 18, 1],
            [1, 0, 23, 2, 29],
        ],
        float,
    )
    ordered = row_column_model(scores_cone(8, 1), scores_cone(5, 1))
    found = search.maximise(ordered, table.reshape(1, -1))
    start = np.zeros(25)
    start[[16, 19, 22, 24]] = 1, 4, 4, 1
    close(table.ravel() @ found.log_prob[0], by_slsqp(table, [start]), 1e-3)


@pytest.mark.parametrize("ranked", [False, True])
def test_the_derivatives_in_the_gaps(ranked):
    rng, rc = np.random.default_rng(0), model(0)
    values = rc.centring @ rng.normal(size=(ROWS + COLS, 3))
    gaps, excess = Gaps.at(rc, values, ranked), rng.normal(size=(ROWS, COLS, 3))
    # Without margins, the excess cannot tell centred scores from others.
    excess -= excess.mean(axis=0)
    excess = (excess - excess.mean(axis=1, keepdims=True)).reshape(-1, 3)
    close(gaps.values(rc, gaps.z), values, 1e-12)

    def weighed(step):
        return (excess * rc.interaction(gaps.values(rc, gaps.z + step))).sum(axis=0)

    step = rng.normal(size=gaps.z.shape)
    jacobian, second_order = (
        gaps.jacobian(rc, values, [0, 1]),
        gaps.second_order(rc, values, excess),
    )
    slope = np.einsum("cb,czb,zb->b", excess, jacobian, step)
    curve = np.einsum("yb,yzb,zb->b", step, second_order, step)
    close(weighed(step) - weighed(0), slope + curve / 2, 1e-10)  # it is quadratic
