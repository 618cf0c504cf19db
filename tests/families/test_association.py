"""Two-way association models against the published tables and exhaustive search."""

import numpy as np
import pytest
from scipy import stats

import ordcat as oc
from ordcat.exceptions import (
    BoundaryWarning,
    ConstraintError,
    ConvergenceWarning,
    LimitError,
    SpecificationError,
)
from tests import peers
from tests.helpers import POSITIVE, RISING, allowing, close, load, random_table

SIBLINGS, HEALTH = load("siblings_happiness"), load("mental_health")
NEGATIVE = oc.scores("siblings").increasing() & oc.scores("happiness").decreasing()
AGES = [6, 8.5, 10.5, 12.5, 14.5]
TIED = [-0.4082, -0.4082, 0.8165]


@pytest.mark.parametrize(
    ("kind", "order", "deviance", "df", "active", "phi", "rows", "cols"),
    [
        ("independence", None, 26.2685, 8, 0, 0, None, None),
        ("U", None, 20.2055, 7, 0, 0.3246, None, None),
        ("R", None, 17.5229, 4, 0, 0.4060,
         [-0.5919, -0.2523, -0.1032, 0.7252, 0.2223], None),
        ("C", None, 8.3634, 6, 0, 0.6228, None, [-0.3334, -0.4788, 0.8122]),
        ("RC", None, 7.3320, 3, 0, 0.6264,
         [-0.6711, -0.2372, 0.1269, 0.0976, 0.6839], [-0.2672, -0.5345, 0.8018]),
        ("R", RISING, 18.6002, 4, 1, 0.3722,
         [-0.6379, -0.2676, -0.1050, 0.5052, 0.5052], None),
        ("C", RISING, 8.8366, 6, 1, 0.6271, None, TIED),
        ("RC", RISING, 8.3587, 3, 1, 0.6600,
         [-0.7134, -0.2366, 0.0959, 0.2522, 0.6019], TIED),
        ("RC", POSITIVE, 8.3587, 3, 1, 0.6600, None, TIED),
        ("RC", NEGATIVE, 25.3046, 3, 4, 0.1010,
         [-0.2236] * 4 + [0.8944], [0.8165, -0.4082, -0.4082]),
    ],
)  # fmt: skip
def test_siblings_and_happiness(kind, order, deviance, df, active, phi, rows, cols):
    res = oc.AssociationModel(
        SIBLINGS, kind=kind, constraints=order, scaling="unit"
    ).fit()
    close([res.deviance, res.phi], [deviance, phi], 1e-4)
    assert (res.df_resid, res.n_active, res.converged) == (df, active, True)
    assert res.kkt_residual < 1e-8
    if rows:
        close(res.row_scores, rows, 1e-4)
    if cols:
        close(res.col_scores, cols, 1e-4)


@pytest.mark.parametrize("method", ["pav", "active-set", "exhaustive", "ritov-gilula"])
@pytest.mark.parametrize(
    ("kind", "deviance"), [("R", 18.6002), ("C", 8.8366), ("RC", 8.3587)]
)
def test_published_algorithms(method, kind, deviance):
    res = oc.AssociationModel(SIBLINGS, kind=kind, constraints=RISING).fit(
        method=method
    )
    if (method, kind) == ("ritov-gilula", "RC"):
        close(res.deviance, 8.60, 5e-3)
        assert "stopped short" in str(res.summary())
    else:
        close(res.deviance, deviance, 1e-4)


def test_ritov_gilula_falls_to_independence_where_the_active_set_does_not():
    model = oc.AssociationModel(SIBLINGS, constraints=NEGATIVE)
    close(model.fit(method="active-set").deviance, 25.3046, 1e-4)
    with pytest.warns(BoundaryWarning, match="default method may find"):
        close(model.fit(method="ritov-gilula").deviance, 26.2685, 1e-4)


def test_exhaustive_search_is_refused_on_a_large_table():
    with pytest.raises(LimitError, match="exhaustive"):
        oc.AssociationModel(np.ones((9, 9)), constraints=RISING).fit(
            method="exhaustive"
        )


def test_dreams():
    def fit(kind, **options):
        return oc.AssociationModel(
            load("dreams"), kind=kind, scaling="raw", **options
        ).fit()

    close(fit("independence").deviance, 32.4571, 1e-4)
    close(fit("U", row_scores=AGES).deviance, 14.6056, 1e-4)
    free = fit("C", row_scores=AGES)
    close(
        [free.deviance, *free.col_scores],
        [9.7491, 0.1894, -0.0606, -0.0083, -0.1206],
        1e-4,
    )
    falling = fit("C", row_scores=AGES, constraints=oc.scores().decreasing())
    close(
        [falling.deviance, *falling.col_scores],
        [10.1263, 0.1894, -0.0346, -0.0346, -0.1202],
        1e-4,
    )
    close(falling.row_scores, AGES, 0)
    spaced = fit("C", constraints=oc.scores().decreasing())
    close(spaced.fittedvalues.iloc[0, :2], [4.06, 5.15], 1e-2)
    close(spaced.deviance, 9.4368, 1e-4)


def test_mental_health():
    for kind, deviance, df in [
        ("independence", 47.4178, 15),
        ("U", 9.8951, 14),
        ("RC", 3.5706, 8),
    ]:
        res = oc.AssociationModel(HEALTH, kind=kind).fit()
        close([res.deviance, res.df_resid], [deviance, df], 1e-4)
    close([res.phi, res.bse["phi"]], [0.16649, 0.02585], 1e-5)
    close([res.rho, *res.row_scores], [0.1621, -1.6775, -0.1404, 0.1370, 1.4137], 1e-4)
    close(res.col_scores, [-1.1123, -1.1214, -0.3711, 0.0270, 1.0104, 1.8182], 1e-4)
    ordered = oc.AssociationModel(HEALTH, constraints=RISING).fit()
    close(ordered.deviance, 3.5709, 1e-4)
    text = str(ordered.summary())
    assert all(
        part in text for part in ("8 + 1", "ses: A = B", "conditional on the active")
    )
    assert "P>|z|" not in text
    assert ordered.pvalues.isna().all()


@pytest.mark.parametrize("seed", range(10))
def test_theorem_4_of_agresti_chuang_and_kezouh(seed):
    table = random_table(seed, (6, 4), 600, 8) + 1
    table = table if oc.AssociationModel(table, kind="U").fit().phi > 0 else table[::-1]
    ordered = oc.AssociationModel(table, kind="R", constraints=RISING).fit()
    starts = np.flatnonzero(np.diff(ordered.row_scores, prepend=-np.inf) > 1e-7)
    collapsed = np.add.reduceat(table, starts)
    whole, part = (
        peers.deviance(t, stats.contingency.expected_freq(t))
        for t in (table, collapsed)
    )
    free = oc.AssociationModel(collapsed, kind="R").fit()
    close(ordered.deviance, free.deviance + whole - part, 1e-7)


def test_the_unconstrained_fit_avoids_a_local_maximum():
    table = [
        [6, 8, 7, 9, 6],
        [3, 5, 12, 13, 7],
        [6, 9, 8, 3, 10],
        [10, 7, 9, 7, 3],
        [10, 8, 8, 10, 9],
    ]
    res = oc.AssociationModel(table).fit()
    close(res.deviance, 9.351, 1e-3)
    assert 1 <= res.n_best < res.n_starts


@pytest.mark.parametrize("seed", range(36))
def test_the_default_equals_exhaustive_search(seed):
    cases, evenness = [(1000, 1e6), (100, 30), (30, 1)][seed % 3]
    model = oc.AssociationModel(
        random_table(seed, [(5, 3), (4, 4)][seed % 2], cases, evenness),
        constraints=RISING,
    )
    with allowing():
        close(model.fit().deviance, model.fit(method="exhaustive").deviance, 1e-6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("shape", ["umbrella", "equated", "convex"])
def test_other_shapes_match_a_general_solver(seed, shape):
    table, rows = random_table(seed, (5, 3), 400) + 1, oc.scores("row")
    order, matrix = {
        "umbrella": (
            rows.umbrella(peak=2),
            np.diff(np.eye(5), axis=0) * [[1], [1], [-1], [-1]],
        ),
        "equated": (
            rows.sel(row=1) == rows.sel(row=3),
            np.array([[0, 1, 0, -1, 0], [0, -1, 0, 1, 0]]),
        ),
        "convex": (rows.diff().increasing(), np.diff(np.eye(5), 2, axis=0)),
    }[shape]

    def llf(x):
        eta = x[:5, None] + x[5:8] + np.outer(x[8:13], x[13:])
        return (table / table.sum() * eta - np.exp(eta)).sum() + 1

    starts = np.random.default_rng(seed).normal(size=(12, 16)) - 1.3 * (
        np.arange(16) < 8
    )
    best = peers.slsqp(
        llf, starts, lambda x: np.append(matrix @ x[8:13], np.diff(x[13:]))
    )
    with allowing():
        res = oc.AssociationModel(
            table, constraints=[order, oc.scores("col").increasing()]
        ).fit()
    close(res.llf, best * table.sum(), 1e-5)


def test_independence_as_the_best_ordered_fit():
    with pytest.warns(BoundaryWarning, match="best fit is independence"):
        res = oc.AssociationModel(
            [[10, 20, 30], [20, 20, 20], [30, 20, 10]], constraints=RISING
        ).fit()
    assert (res.phi, res.df_resid + res.n_active) == (0, 4)
    assert res.row_scores.isna().all()
    close(res.fittedvalues, 20, 1e-9)
    assert res.estimate(oc.scores()).isna().all().all()


def test_a_maximum_at_infinity_gives_the_limiting_deviance():
    table = np.array([[9, 4, 0], [3, 3, 5], [3, 3, 5]])
    with pytest.warns(BoundaryWarning, match=r"\(row=0, col=2\)"):
        res = oc.AssociationModel(table, constraints=RISING).fit()
    close(res.fittedvalues, table, 1e-6)
    assert res.converged


def test_an_empty_cell_can_beat_every_finite_fit():
    table = np.array([[1, 2, 0, 3], [4, 2, 0, 0], [2, 2, 3, 4], [2, 3, 1, 1]])
    with allowing():
        res = oc.AssociationModel(table).fit()
    for i, j in np.argwhere(table == 0):  # its row and column fit exactly in the limit
        rest = np.delete(np.delete(table, i, 0), j, 1)
        assert (
            res.deviance
            <= peers.deviance(rest, np.outer(rest.sum(1), rest.sum(0)) / rest.sum())
            + 1e-6
        )


def test_a_fit_that_is_cut_short_says_so():
    with pytest.warns(ConvergenceWarning):
        res = oc.AssociationModel(HEALTH).fit(maxiter=1, method="pav")
    assert not res.converged
    assert "NO" in str(res.summary())


@pytest.mark.parametrize("kind", ["U", "R", "C", "R+C", "RC"])
@pytest.mark.parametrize("scaling", ["marginal", "unit", "raw"])
def test_every_scaling_gives_the_same_table_and_true_errors(kind, scaling):
    table = HEALTH.to_numpy() * 50.0
    res = oc.AssociationModel(table, kind=kind, scaling=scaling).fit()
    close(res.model.loglike(res.params), res.llf, 1e-6)
    if kind != "R+C":
        ratios = res.phi * np.outer(np.diff(res.row_scores), np.diff(res.col_scores))
        close(res.estimate(oc.log_odds_ratios())["estimate"], ratios.ravel(), 1e-8)
    names = [name for name in res.params.index if not name.startswith("main")]
    np.testing.assert_allclose(
        res.bootstrap(1000, rng=1).bse[names], res.bse[names], rtol=0.1, atol=1e-9
    )


def test_constraints_that_depend_on_the_scaling_hold_as_reported():
    res = oc.AssociationModel(HEALTH, constraints=[RISING, oc.strength() <= 0.1]).fit()
    close(res.phi, 0.1, 1e-8)
    gap = oc.AssociationModel(
        HEALTH, kind="C", constraints=oc.scores().diff() >= 0.2
    ).fit()
    close(np.diff(gap.col_scores).min(), 0.2, 1e-8)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"kind": "rc"}, SpecificationError, "Did you mean 'RC'"),
        ({"kind": "U", "constraints": RISING}, ConstraintError, "kind='RC'"),
        ({"row_scores": [1, 2, 3, 4]}, SpecificationError, "no fixed scores"),
        ({"kind": "U", "row_scores": [1, 2]}, SpecificationError, "each level"),
        ({"dimensions": 2, "constraints": RISING}, ConstraintError, "rotated"),
        ({"dimensions": 4}, SpecificationError, "dimensions=3"),
        ({"diagonal": True}, SpecificationError, "same categories"),
        ({"kind": "unidiff"}, SpecificationError, "layers"),
        (
            {"kind": "R+C", "constraints": oc.scores("ses").increasing()},
            ConstraintError,
            "restrict nothing",
        ),
    ],
)
def test_bad_options(options, error, words):
    with pytest.raises(error, match=words):
        oc.AssociationModel(HEALTH, **options)


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.OrdcatWarning")
@pytest.mark.parametrize("kind", ["RC", "C"])
@pytest.mark.parametrize("seed", [3, 7, 8, 24])
def test_strengths_by_layer_gain_at_least_what_any_one_layer_does(seed, kind):
    steps = np.arange(4) - 1.5
    against = 30 * np.exp(-0.1 * np.outer(steps, steps))
    table = np.random.default_rng(seed).poisson(against[..., None], (4, 4, 8))

    def gain(counts, **options):
        res = oc.AssociationModel(
            counts, kind=kind, constraints=RISING, **options
        ).fit()
        return res.llf - oc.AssociationModel(counts, kind="independence").fit().llf

    alone = max(gain(table[..., k]) for k in range(8))
    assert gain(table, layer_effect="strength") > alone - 1e-7
