"""Ordered RC in the logs of the gaps, against SciPy and against the general search."""

import numpy as np
import pytest
from scipy import optimize

from ordcat.solvers.bilinear import search
from ordcat.solvers.bilinear.model import row_column_model
from ordcat.solvers.bilinear.ordered.likelihood import Fitted, Tables, newton_system
from ordcat.solvers.bilinear.ordered.starts import OrderedStarts
from tests import peers
from tests.helpers import close, random_table
from tests.solvers.test_bilinear import by_slsqp, scores_cone

BANDED = np.array(
    [[6, 3, 1, 0], [4, 5, 3, 1], [0, 3, 6, 2], [0, 0, 3, 5], [0, 0, 2, 4]]
)


def fitted(table, signs=(1, 1), **options):
    """The log-likelihood, and all that the search returns."""
    model = row_column_model(*map(scores_cone, np.shape(table), signs))
    counts = 1.0 * np.ravel(table)
    found = search.maximise(model, counts[None], **options)
    return counts @ found.log_prob[0], found


def local_log_odds(logs):
    return np.diff(np.diff(logs, axis=0), axis=1)


@pytest.mark.parametrize("steep", [0, 5])
def test_the_system_has_the_derivatives_of_the_likelihood(steep):
    """With ``steep``, some odds ratios are cut although their corners have cases."""
    tables = Tables.of(BANDED[..., None] / BANDED.sum())
    point = np.random.default_rng(0).normal(0, 0.5, 10)
    point[3] += steep

    def at(point):
        return Fitted.at(tables, point[:, None])

    def slope(point):
        steps = 1e-4 * np.eye(10)
        return (
            np.array([at(point + h).llf[0] - at(point - h).llf[0] for h in steps])
            / 2e-4
        )

    system = newton_system(tables, at(point), 0)[..., 0]
    # The system is in the first row's logits, which the odds ratios above it lower.
    moved, change = (tables.above * at(point).moving)[..., 0], np.eye(10)
    change[:3, 3:] = np.hstack([moved.T, np.diag(moved.sum(axis=0))])
    hessian = change.T @ optimize.approx_fprime(point, slope, 1e-6) @ change
    assert at(point).burden.any() == bool(steep)
    close(system[-1], slope(point) @ change, 1e-5)
    close(np.tril(system[:-1] + hessian), 0, 2e-2 if steep else 1e-4)


def test_a_closed_form_is_the_fit_with_one_gap_open():
    table = np.array([[5, 1, 2], [2, 4, 0], [4, 1, 3], [1, 2, 6]])
    shares = table[..., None] / table.sum()
    starts = OrderedStarts(shares, Tables.of(shares), table.sum()[None])
    for gap, gain in enumerate(starts.cols.gain[:, 0]):
        pair = np.column_stack(
            [part.sum(axis=1) for part in np.hsplit(table, [gap + 1])]
        )
        independent = np.outer(pair.sum(axis=1), pair.sum(axis=0)) / pair.sum()
        drop = peers.deviance(pair, independent) - peers.cvxpy_odds_ratios(pair)
        close(2 * gain * table.sum(), drop, 1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_slsqp_finds_nothing_higher(seed):
    table = random_table(seed, (4, 5), 40)
    starts = np.random.default_rng(seed).uniform(0, 0.6, (4, 17))
    assert not table.all()
    assert fitted(table)[0] > by_slsqp(table, starts) - 1e-6


@pytest.mark.parametrize("shape", [(5, 4), (3, 6), (2, 4)])
@pytest.mark.parametrize("signs", [(1, 1), (1, -1), (-1, 1)])
def test_the_general_search_ends_there_too(shape, signs):
    model = row_column_model(*map(scores_cone, shape, signs))
    counts = np.array([random_table(k, shape, 15).ravel() for k in range(12)], float)
    found, general = (search.maximise(model, counts, n_starts=n) for n in (None, 100))
    assert found.converged.all()
    close((counts * (found.log_prob - general.log_prob)).sum(axis=1), 0, 1e-4)


def test_the_scores_give_the_cells_at_infinity_too():
    drawn = np.random.default_rng(0).multinomial(50, BANDED.ravel() / BANDED.sum(), 60)
    model = row_column_model(scores_cone(5, 1), scores_cone(4, 1))
    found = search.maximise(model, 1.0 * drawn, tol=1e-6)
    assert abs(found.values).max() > 1e3
    for values, log_prob in zip(found.values, found.log_prob, strict=True):
        odds = np.outer(np.diff(values[:5]), np.diff(values[5:]))
        assert odds.min() > -1e-4
        close(local_log_odds(log_prob.reshape(5, 4)), odds, 1e-3)


def test_levels_without_cases_change_nothing():
    padded = np.insert(np.insert(BANDED, [0, 2], 0, axis=0), [1, 4], 0, axis=1)
    close(fitted(padded)[0], fitted(BANDED)[0], 1e-6)


def test_a_table_that_falls_apart_is_fitted_exactly():
    table = np.array([[5, 2, 0, 0], [1, 4, 0, 0], [0, 0, 3, 1], [0, 0, 2, 6]])
    close(np.exp(fitted(table)[1].log_prob[0]) * table.sum(), table.ravel(), 1e-6)


def test_too_few_steps_are_no_convergence():
    assert not fitted(BANDED, maxiter=1)[1].converged[0]


@pytest.mark.parametrize(
    "table",
    [
        # The only gain is slight, and every other gap pulls towards independence.
        [
            [0, 6, 2, 9, 5],
            [1, 3, 1, 3, 0],
            [1, 0, 0, 1, 0],
            [4, 1, 2, 2, 0],
            [4, 5, 2, 3, 2],
        ],
        # The maximum is a closed form, whose blurred start leads elsewhere.
        [
            [2, 12, 77, 34, 11, 89, 40],
            [2, 14, 80, 32, 9, 85, 37],
            [0, 11, 40, 16, 5, 46, 26],
            [0, 13, 69, 33, 7, 106, 34],
            [2, 10, 55, 24, 6, 78, 34],
            [0, 10, 35, 22, 8, 29, 18],
        ],
        # The association is so strong that every closed form is far behind.
        [
            [5, 2, 0, 0, 0, 0, 0],
            [14, 32, 6, 9, 0, 0, 0],
            [7, 8, 8, 20, 0, 0, 0],
            [0, 0, 0, 47, 0, 0, 0],
            [0, 2, 12, 78, 3, 10, 0],
            [0, 0, 0, 8, 0, 0, 0],
            [0, 0, 0, 52, 6, 56, 5],
        ],
    ],
)
def test_hard_tables(table):
    close(fitted(table)[0], fitted(table, n_starts=200)[0], 1e-4)
