"""Newton's method with dense matrices, against the sweeps and against SciPy."""

import math

import numpy as np
import pytest

import ordcat as oc
from ordcat.solvers.bilinear import dense, search
from ordcat.solvers.bilinear.model import row_column_model
from tests.helpers import RISING, close, random_table
from tests.solvers.test_bilinear import COLS, ROWS, by_slsqp, model, scores_cone, tables

PAIRS = "row + col + layer + rc(row, col) + rc(row, layer) + rc(col, layer)"
LAYERS = "row*layer + col*layer + "


@pytest.fixture
def arrivals(monkeypatch):
    found, ascended = [], dense.ascended

    def recorded(*args):
        found.append(ascended(*args))
        return found[-1]

    monkeypatch.setattr(dense, "ascended", recorded)
    return found


@pytest.mark.parametrize("counts", tables(100, 3) + 1)
def test_slsqp_finds_the_same_ordered_fit(counts, arrivals):
    starts = np.random.default_rng(0).uniform(0, 0.6, (4, 17))
    found = search.maximise(model(1), counts[None])
    assert any(arrivals)
    close(
        counts @ found.log_prob[0], by_slsqp(counts.reshape(ROWS, COLS), starts), 1e-5
    )


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 4), {}),
        ((5, 4), {"constraints": RISING}),
        ((5, 4), {"constraints": oc.scores("row").umbrella(peak=2)}),
        ((5, 4), {"kind": "R", "constraints": RISING}),
        ((5, 4), {"kind": "R+C"}),
        ((4, 4, 3), {"terms": PAIRS}),
        ((4, 4, 3), {"terms": PAIRS, "constraints": RISING}),
        ((4, 4, 3), {"terms": LAYERS + "rc(row, col, strength=layer)"}),
        ((4, 3, 2), {"terms": LAYERS + "rc(row, col):layer"}),
    ],
)
def test_it_ends_where_the_sweeps_do(shape, options, seed, arrivals, monkeypatch):
    count = math.prod(shape[2:])
    layers = [random_table(seed + k, shape[:2], 600) + 1 for k in range(count)]
    table, options = np.stack(layers, -1).reshape(shape), dict(options)
    if terms := options.pop("terms", None):
        specified = oc.LogLinearModel(table, terms, **options)
    else:
        specified = oc.AssociationModel(table, **options)
    res = specified.fit()
    assert any(arrivals)
    assert res.kkt_residual < 1e-9
    monkeypatch.setattr(dense, "suits", lambda *args: False)
    close(res.llf, specified.fit().llf, 1e-7)


def test_too_few_steps_are_no_convergence():
    assert not search.maximise(model(0), tables(2000, 1), maxiter=1).converged[0]


@pytest.mark.parametrize(
    "table",
    [
        [
            [37, 36, 30, 88, 61, 57],
            [55, 57, 65, 75, 83, 73],
            [37, 66, 89, 51, 32, 33],
            [101, 38, 59, 31, 33, 38],
            [39, 62, 39, 40, 25, 21],
        ],
        np.transpose(
            [
                [4, 10, 4, 2, 3, 1, 2],
                [5, 5, 6, 4, 1, 5, 2],
                [4, 6, 2, 2, 7, 2, 2],
                [1, 5, 1, 3, 1, 1, 4],
            ]
        ),
    ],
)
def test_no_start_leaps_to_a_lower_hill(table, monkeypatch):
    """Unguarded steps end at independence in the first, and at a rival in the other."""
    ordered = row_column_model(*(scores_cone(size, 1) for size in np.shape(table)))
    counts = 1.0 * np.ravel(table)
    found = search.maximise(ordered, counts[None])
    monkeypatch.setattr(dense, "suits", lambda *args: False)
    best = search.maximise(ordered, counts[None], n_starts=200)
    close(counts @ found.log_prob[0], counts @ best.log_prob[0], 1e-7)
