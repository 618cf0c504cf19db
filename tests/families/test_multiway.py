"""rc() terms, against the association models and a general optimiser."""

import numpy as np
import pytest
from scipy import optimize, special

import ordcat as oc
from ordcat.exceptions import SpecificationError
from tests.helpers import RISING, close, load
from tests.sweep import answers

_STEPS = np.linspace(-1, 1, 4)
TABLE = np.random.default_rng(0).poisson(
    40
    * np.exp(
        0.7 * np.outer(_STEPS, _STEPS)[..., None]
        + 0.5 * np.outer(_STEPS**3, [-1, 0.4, 1])[:, None]
    )
)
PARTIAL = "row + col + layer + rc(row, col) + rc(row, layer)"


@pytest.mark.parametrize("order", [None, RISING])
def test_one_term_is_the_rc_model(order):
    table = load("mental_health")
    res = oc.LogLinearModel(
        table, "health + ses + rc(health, ses)", constraints=order
    ).fit()
    peer = oc.AssociationModel(table, constraints=order).fit()
    for quantity in (oc.scores(), oc.strength()):
        close(
            res.estimate(quantity).iloc[:, :2],
            peer.estimate(quantity).iloc[:, :2],
            1e-6,
        )
    close(res.conf_int()[-10:], peer.conf_int()[2:12], 1e-5)
    assert (res.df_resid, res.n_active) == (peer.df_resid, peer.n_active)


@pytest.mark.parametrize(
    ("term", "effect"),
    [("rc(row, col, strength=layer)", "strength"), ("rc(row, col):layer", "separate")],
)
def test_conditional_association(term, effect):
    res = oc.LogLinearModel(TABLE, f"row*layer + col*layer + {term}").fit()
    peer = oc.AssociationModel(TABLE, layer_effect=effect).fit()
    close([res.deviance, res.df_resid], [peer.deviance, peer.df_resid], 1e-7)


@pytest.mark.parametrize("shared", [False, True])
def test_partial_association_with_own_or_shared_scores(shared):
    def cost(x):
        a, b, c, u, other, v, w = np.split(x, [4, 8, 11, 15, 19, 23])
        eta = (a[:, None] + b + np.outer(u, v))[..., None] + (
            c + np.outer(u if shared else other, w)
        )[:, None]
        return -TABLE.ravel() @ special.log_softmax(eta.ravel())

    same = oc.scores("row", term="rc(row, col)") == oc.scores(
        "row", term="rc(row, layer)"
    )
    res = oc.LogLinearModel(TABLE, PARTIAL, constraints=same if shared else None).fit()
    close(
        res.llf,
        -optimize.minimize(cost, np.random.default_rng(0).normal(0, 0.3, 26)).fun,
        1e-5,
    )
    assert res.df_resid == 30 + 2 * shared
    spread = res.bootstrap(12, rng=1).bse / res.bse
    assert spread.max() < 2.5  # no replicate has its scores turned over


def test_phi_has_a_two_sided_interval_under_an_order():
    found = (
        oc.LogLinearModel(TABLE, PARTIAL, constraints=RISING)
        .fit()
        .estimate(oc.strength())
    )
    close((found["upper"] - found["estimate"]) / found["std_err"], 1.96, 0.01)


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize("seed", [7, 9, 11, 29, 33])
def test_missing_answers_do_not_hide_a_maximum_at_infinity(seed):
    """Beside the term a*c, cases that lack b say nothing of b given a and c."""
    rng = np.random.default_rng(seed)
    data = answers(rng, 3, 5)[: rng.choice([80, 200, 600])]
    data["b"] = data["b"].mask(rng.random(len(data)) < 0.12)
    formula = "~ a*c + b*c + rc(a, b, strength=c)"
    kept, dropped = (
        oc.LogLinearModel.from_formula(formula, data, missing=missing).fit()
        for missing in ("keep", "drop")
    )
    assert kept.converged
    close(kept.deviance, dropped.deviance, 0.01)  # as near as valleys are followed


def test_missing_answers_enter_the_likelihood():
    cells = load("dreams", long=True)
    partial = cells[:4].assign(
        age=cells["age"][:4].mask([True] * 4), count=[9, 2, 2, 1]
    )
    data = cells.reindex(range(24)).fillna(partial.set_axis(range(20, 24)))
    free, scored = (
        oc.LogLinearModel.from_formula(f"count ~ age + severity + {term}", data).fit()
        for term in ("linear(age):linear(severity)", "rc(age, severity)")
    )
    assert scored.nobs == cells["count"].sum() + 14
    assert scored.converged and 0 < scored.deviance < free.deviance


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("row*col + rc(row, col)", r"rc\(row, col\) cannot be identified"),
        ("row + rc(row, col)", "needs the term col"),
        ("row + rc(row)", "cannot be read"),
    ],
)
def test_a_bad_term_is_named(formula, cause):
    with pytest.raises(SpecificationError, match=cause):
        oc.LogLinearModel(TABLE, formula)


@pytest.mark.parametrize("order", [RISING, oc.scores("row").umbrella(peak=2)])
def test_scores_of_each_layer_are_ordered_along_their_levels(order):
    trend = np.exp(np.outer(*[np.linspace(-1, 1, 4)] * 2))
    table = np.random.default_rng(0).poisson(6 * trend[..., None], (4, 4, 3)) + 1
    alone = [oc.AssociationModel(table[..., k], constraints=order) for k in range(3)]
    expected = sum(model.fit().deviance for model in alone)
    terms = "row*layer + col*layer + rc(row, col):layer"
    for model in (
        oc.AssociationModel(table, layer_effect="separate", constraints=order),
        oc.LogLinearModel(table, terms, constraints=order),
    ):
        res = model.fit()
        assert res.n_active > 0
        close(res.deviance, expected, 1e-6)


def test_a_term_that_grew_from_rounding_error_is_reported():
    """The winning start ends with row scores of 1e-23 and layer scores of 1e21."""
    table = [
        [
            [45, 32, 14, 29, 27, 18],
            [9, 6, 6, 6, 3, 6],
            [24, 10, 7, 11, 16, 25],
            [20, 7, 5, 22, 7, 8],
            [6, 7, 1, 3, 13, 8],
            [7, 1, 1, 4, 5, 4],
        ],
        [
            [25, 7, 3, 12, 5, 12],
            [8, 1, 1, 13, 5, 1],
            [19, 8, 7, 33, 9, 12],
            [28, 4, 4, 24, 4, 14],
            [16, 10, 11, 42, 19, 10],
            [54, 10, 9, 33, 25, 31],
        ],
        [
            [1, 3, 3, 1, 1, 1],
            [1, 1, 1, 2, 4, 1],
            [3, 2, 2, 12, 3, 7],
            [4, 2, 2, 5, 4, 3],
            [4, 3, 1, 9, 9, 6],
            [7, 4, 8, 13, 6, 21],
        ],
    ]
    model = oc.LogLinearModel(
        table, f"{PARTIAL} + rc(col, layer)", constraints=oc.scores("row").increasing()
    )
    res = model.fit()
    close(res.params["rc(row, layer) phi"], 0.162, 1e-3)
    close(model.loglike(res.params), res.llf, 1e-7)
    assert res.kkt_residual < 1e-7


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.BoundaryWarning")
def test_one_start_does_not_settle_that_an_ordered_term_vanishes():
    table = [
        [[6, 20, 4, 27], [5, 5, 3, 12], [8, 15, 1, 15]],
        [[7, 9, 3, 15], [5, 1, 1, 6], [3, 6, 6, 9]],
        [[12, 5, 6, 10], [28, 28, 12, 44], [14, 9, 7, 17]],
    ]
    formula = f"{PARTIAL} + rc(col, layer)"
    res = oc.LogLinearModel(table, formula, constraints=RISING).fit()
    assert res.params["rc(row, layer) phi"] > 0.003


@pytest.mark.parametrize(
    "model",
    [
        lambda table, order: oc.AssociationModel(table, constraints=order),
        lambda table, order: oc.LogLinearModel(
            table, "row + col + rc(row, col)", constraints=order
        ),
    ],
)
def test_an_order_on_two_levels_that_holds_leaves_the_intervals_alone(model):
    table = [[40, 12], [22, 30], [25, 27], [10, 44]]
    both, rows = (
        model(table, order).fit() for order in (RISING, oc.scores("row").increasing())
    )
    assert both.n_active == 1
    close(both.conf_int(), rows.conf_int(), 1e-7)


def test_intervals_of_tied_scores_do_not_hang_on_rounding_error():
    table = np.array([[[21, 14], [11, 6]], [[74, 27], [21, 23]], [[59, 41], [30, 26]]])
    found = [
        oc.AssociationModel(
            table * (1 + k * 1e-13), layer_effect="separate", constraints=RISING
        )
        .fit()
        .conf_int()
        for k in range(6)
    ]
    for each in found[1:]:
        close(each, found[0], 1e-6)


def test_a_faint_association_in_the_direction_of_the_order_is_found():
    """Only the last column has more than its share of the second row."""
    table = np.array([[1, 6, 6, 4], [7, 5, 4, 5]])
    merged = np.column_stack([table[:, :3].sum(axis=1), table[:, 3]])
    gain = oc.LogLinearModel(merged, "row + col").fit().deviance
    free = oc.LogLinearModel(table, "row + col").fit()
    res = oc.LogLinearModel(table, "row + col + rc(row, col)", constraints=RISING).fit()
    close(free.deviance - res.deviance, gain, 1e-9)


@pytest.mark.filterwarnings("ignore::ordcat.exceptions.BoundaryWarning")
@pytest.mark.parametrize("order", [None, RISING])
def test_scores_by_year_reach_the_maximum_of_every_year(order):
    table = np.random.default_rng(4).poisson(30, (5, 5, 20))
    table[..., 7] = 0
    formula = "row*layer + col*layer + rc(row, col):layer"
    res = oc.LogLinearModel(table, formula, constraints=order).fit()
    years = (table[..., k] for k in range(20) if k != 7)
    apart = [oc.AssociationModel(t, constraints=order).fit().deviance for t in years]
    close(res.deviance, sum(apart), 1e-6)


def test_a_phi_that_diverges_through_a_structural_zero_is_named():
    table = np.array([[0, 7641, 4776], [7346, 6019, 3861], [5929, 5007, 3175]])
    options = {"structural_zeros": table == 0, "constraints": RISING}
    with pytest.warns(oc.exceptions.BoundaryWarning, match="single out cells.*phi"):
        oc.LogLinearModel(table, "row + col + rc(row, col)", **options).fit()
