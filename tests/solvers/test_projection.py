"""Projections onto cones, against SciPy."""

import numpy as np
import pytest
from scipy import optimize

from ordcat.solvers.projection import cone_multipliers, isotonic, projected_squares
from tests.helpers import close

pytestmark = pytest.mark.parametrize("size", [2, 5, 11])


def test_isotonic_regression(size):
    values, weights = np.random.default_rng(size).uniform(0.1, 3, (2, size, 60))
    right = [
        optimize.isotonic_regression(y, weights=w).x
        for y, w in zip(values.T, weights.T, strict=True)
    ]
    close(isotonic(values, weights).T, right, 1e-12)


def test_multipliers_are_complementary(size):
    rng = np.random.default_rng(size)
    rows, values = rng.normal(size=(size, size + 2)), rng.normal(size=(40, size))
    found = cone_multipliers(rows @ rows.T, values, np.zeros(size, dtype=bool))
    close(np.minimum(values + found @ rows @ rows.T, found), 0, 1e-8)


def test_the_projection_onto_an_orthant(size):
    points = np.random.default_rng(size).normal(size=(30, size))
    close(projected_squares(np.eye(size), points), (points.clip(0) ** 2).sum(1), 1e-10)
