"""Mobility and layered models against frozen gnm output and general solvers."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from scipy.optimize import isotonic_regression as isotonic

import ordcat as oc
from tests import peers
from tests.helpers import POSITIVE, RISING, allowing, close, load

FOLDER = Path(__file__).parents[1] / "gnm"
CELLS = pd.read_csv(FOLDER / "tables.csv").set_index(["table", "i", "j", "k"])["count"]
SQUARE, LAYERED = CELLS["square"].droplevel("k").unstack(), CELLS["layered"]
ZEROS = np.tri(6, k=-4, dtype=bool)
OPTIONS = {
    "R+C": {"kind": "R+C"},
    "RC(2)": {"dimensions": 2},
    "quasi": {"kind": "independence", "diagonal": True},
    "U, diagonal": {"kind": "U", "diagonal": True},
    "RC, diagonal": {"diagonal": True},
    "homogeneous": {"homogeneous": True},
    "homogeneous, diagonal": {"homogeneous": True, "diagonal": True},
    "RC, zeros": {"structural_zeros": ZEROS},
    "U, zeros": {"kind": "U", "structural_zeros": ZEROS},
    "constant": {},
    "strength": {"layer_effect": "strength"},
    "separate": {"layer_effect": "separate"},
    "U, strength": {"kind": "U", "layer_effect": "strength"},
    "R, strength": {"kind": "R", "layer_effect": "strength"},
    "C, separate": {"kind": "C", "layer_effect": "separate"},
    "unidiff": {"kind": "unidiff"},
}
RESULTS = pd.read_csv(FOLDER / "results.csv").set_index("model")


def build(name, **more):
    table = SQUARE if RESULTS["table"][name] == "square" else LAYERED
    table = table.mask(ZEROS, 0) if "zeros" in name else table
    return oc.AssociationModel(table, **OPTIONS[name], **more)


@pytest.mark.parametrize("name", OPTIONS)
def test_against_gnm(name):
    res = build(name).fit()
    close(
        [res.deviance, res.df_resid],
        RESULTS.loc[name, ["deviance", "df"]].astype(float),
        1e-5,
    )
    close(res.model.loglike(res.params), res.llf, 1e-6)
    assert res.kkt_residual < 1e-7
    assert np.isfinite(res.bse).all()


@pytest.mark.parametrize(
    "name", ["RC(2)", "homogeneous, diagonal", "strength", "separate", "unidiff"]
)
def test_aligned_replicates_agree_with_the_delta_method(name):
    res = build(name).fit()
    boot, names = res.bootstrap(100, rng=1, progress=False), res._shown
    assert boot.n_failed == 0
    assert 0.75 < (boot.bse[names] / res.bse[names]).median() < 1.3
    assert (
        abs(boot.replicates[names].mean() - res.params[names]) < 2 * res.bse[names]
    ).all()


@pytest.mark.parametrize(
    "name",
    [
        "R+C",
        "RC, diagonal",
        "homogeneous",
        "RC, zeros",
        "constant",
        "strength",
        "separate",
        "R, strength",
    ],
)
def test_order_holds_and_can_be_tested(name):
    res = build(
        name,
        constraints=oc.scores("i").increasing("i")
        & (RISING if name == "R+C" else None),
    ).fit()
    assert (np.diff(res.row_scores, axis=0) > -1e-8).all()
    assert res.kkt_residual < 1e-7
    assert res.df_resid == RESULTS["df"][name]
    test = res.lr_test("unconstrained", "chibar")
    close(test.statistic, res.deviance - RESULTS["deviance"][name], 1e-5)


def test_ordered_r_plus_c_is_nonnegative_odds_ratios():
    table = load("siblings_happiness")
    by_scores, by_ratios = (
        oc.AssociationModel(table, kind="R+C", constraints=c).fit()
        for c in (RISING, POSITIVE)
    )
    close(by_scores.deviance, by_ratios.deviance, 1e-6)
    assert by_scores.n_active == by_ratios.n_active > 0


def test_ordered_strength_and_scores_match_a_general_solver():
    counts = LAYERED.sort_index().to_numpy().reshape(4, 4, 3)[:, :, [1, 0, 2]]

    def llf(x):
        main = x[:12].reshape(4, 1, 3) + x[12:24].reshape(1, 4, 3)
        eta = main + x[24:28, None, None] * x[28:32, None] * x[32:]
        return (counts / counts.sum() * eta - np.exp(eta)).sum() + 1

    def order(x):
        return np.concatenate(
            [np.diff(x[24:28]), np.diff(x[28:32]), -np.diff(x[32:]), x[32:]]
        )

    starts = np.random.default_rng(0).normal(0, 0.3, (6, 35)) - 2 * (np.arange(35) < 24)
    weakening = [RISING, oc.strength().decreasing("layer")]
    res = oc.AssociationModel(
        counts, layer_effect="strength", constraints=weakening
    ).fit()
    close(res.llf, peers.slsqp(llf, starts, order) * counts.sum(), 1e-4)
    assert "phi: 0 >= 1" in res.active_constraints["label"].tolist()
    assert res.lr_test("unconstrained", reps=20, rng=1).n_failed == 0


def test_dimensions_are_orthogonal():
    res = build("RC(2)").fit()
    weights = SQUARE.sum(axis=1) / SQUARE.sum().sum()
    close(res.row_scores.T * weights.to_numpy() @ res.row_scores, np.eye(2), 1e-9)
    assert res.phi[1] > res.phi[2] > 0


def test_the_analysis_of_association_table():
    table = oc.analysis_of_association(load("siblings_happiness"), reps=2000)
    close(table.loc["ordered C", ["deviance", "phi"]], [8.8366, 0.6271], 1e-4)
    close(table.loc[["ordered C", "ordered RC"], "pvalue"], [0.22, 0.072], 0.04)


def test_an_empty_corner_of_one_layer_can_beat_all_other_fits():
    layers = np.array(
        [
            [[3, 0, 6, 1], [1, 1, 3, 4], [0, 0, 2, 0], [0, 2, 1, 0], [0, 0, 3, 0]],
            [[0, 2, 2, 3], [4, 0, 3, 2], [1, 0, 7, 7], [3, 0, 2, 0], [1, 0, 2, 1]],
            [[1, 1, 4, 11], [5, 1, 11, 9], [1, 0, 1, 9], [0, 4, 1, 1], [2, 0, 7, 7]],
        ]
    )
    # In that limit the other layers are independent. In the first, the shares of the
    # corner's column and row are isotonic regressions, and the rest is independent.
    limit = np.array([np.outer(t.sum(1), t.sum(0)) / t.sum() for t in layers])
    first, rows, cols = layers[0], layers[0].sum(1)[:-1], layers[0].sum(0)[1:]
    side = rows * isotonic(first[:-1, 0] / rows, weights=rows, increasing=False).x
    base = cols * isotonic(first[-1, 1:] / cols, weights=cols).x
    rest = np.outer(rows - side, cols - base) / (rows - side).sum()
    limit[0] = np.block([[side[:, None], rest], [0, base]])
    with allowing():
        res = oc.AssociationModel(
            layers.transpose(1, 2, 0), layer_effect="strength", constraints=RISING
        ).fit()
    close(res.deviance, peers.deviance(layers, limit), 1e-4)


def homogeneous_by_slsqp(layers, lowest_gap):
    """The best of some starts, with a phi for each of (layers, rows, columns)."""
    count, size, _ = layers.shape

    def llf(x):
        scores, (phi, effects) = x[:size].cumsum(), np.split(x[size:], [count])
        rows, cols = effects.reshape(2, count, size)
        eta = (
            rows[..., None]
            + cols[:, None]
            + np.multiply.outer(phi, np.outer(scores, scores))
        )
        return layers.ravel() @ special.log_softmax(eta.ravel())

    starts = np.random.default_rng(0).uniform(
        -0.5, 0.5, (20, size + count * (1 + 2 * size))
    )
    starts[:, :size] = (
        abs(starts[:, :size]) if lowest_gap == 0 else 3 * starts[:, :size]
    )
    bounds = [(lowest_gap, None)] * size + [(None, None)] * (starts.shape[1] - size)
    return peers.slsqp(llf, starts, bounds=bounds)


def test_shared_scores_find_the_better_sign_of_phi():
    table = np.array(
        [
            [57, 80, 49, 31, 40],
            [39, 59, 30, 40, 46],
            [21, 43, 60, 24, 14],
            [43, 95, 39, 24, 18],
            [38, 44, 19, 21, 26],
        ]
    )
    res = oc.AssociationModel(table, homogeneous=True, constraints=RISING).fit()
    close(res.llf, homogeneous_by_slsqp(table[None], 0), 1e-4)


def test_one_start_is_not_trusted_where_the_layers_leave_much_unexplained():
    """The likeliest start ends 34 lower, and the surface is flat enough there."""
    layers = np.array(
        [
            [
                [40, 90, 122, 126],
                [145, 109, 130, 81],
                [62, 70, 109, 110],
                [175, 58, 55, 88],
            ],
            [
                [120, 127, 115, 149],
                [54, 106, 73, 73],
                [86, 221, 60, 96],
                [142, 44, 59, 164],
            ],
            [
                [143, 166, 96, 89],
                [78, 103, 95, 152],
                [141, 44, 72, 94],
                [153, 135, 114, 66],
            ],
        ]
    )
    res = oc.AssociationModel(
        layers.transpose(1, 2, 0), homogeneous=True, layer_effect="strength"
    ).fit()
    close(res.llf, homogeneous_by_slsqp(layers, None), 1e-3)


def test_unidiff_keeps_the_starts_that_are_slow_to_show_promise():
    layers = [
        [[0, 1, 0, 1], [4, 0, 1, 1], [4, 0, 0, 1], [0, 0, 0, 2]],
        [[5, 2, 0, 3], [2, 0, 3, 6], [0, 1, 3, 2], [0, 0, 0, 1]],
        [[3, 0, 1, 3], [2, 1, 2, 8], [1, 1, 4, 3], [2, 4, 1, 3]],
    ]
    with allowing():
        res = oc.AssociationModel(np.transpose(layers, (1, 2, 0)), kind="unidiff").fit()
    close(res.deviance, 15.740, 1e-3)  # as from 500 starts; a lower maximum has 21.9
