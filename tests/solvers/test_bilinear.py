"""The bilinear engine on RC tables, sparse ones too."""

import numpy as np
import pytest
from scipy import special

from ordcat.solvers.bilinear import search
from ordcat.solvers.bilinear.cones import scores_cone
from ordcat.solvers.bilinear.model import main_effects, row_column_model
from tests import peers
from tests.helpers import close, random_table

ROWS, COLS = 4, 5
DESIGN = main_effects(ROWS, COLS)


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


@pytest.mark.parametrize("counts", tables(60, 3))
def test_slsqp_finds_no_better_ordered_fit(counts):
    def llf(x):
        eta = DESIGN @ x[:8] + np.outer(x[8:12].cumsum(), x[12:].cumsum()).ravel()
        return counts @ special.log_softmax(eta)

    starts = np.random.default_rng(0).uniform(0, 0.6, (4, 17))
    best = peers.slsqp(llf, starts, bounds=[(None, None)] * 8 + [(0, None)] * 9)
    assert counts @ search.maximise(model(1), counts[None]).log_prob[0] > best - 1e-5
