"""Each route of the algebra on stacks, against NumPy's."""

import numpy as np
import pytest

from ordcat.solvers.bilinear import stacks
from ordcat.solvers.matrices import triangle_with_ones
from tests.helpers import close


@pytest.mark.parametrize(("n", "batch"), [(4, 1), (4, 600), (30, 3)])
def test_products_roots_and_solutions(n, batch):
    rng = np.random.default_rng(0)
    left, rhs = rng.normal(size=(n, 2 * n, batch)), rng.normal(size=(n, batch))
    gram = stacks.times(left, left.swapaxes(0, 1))
    close(gram, np.einsum("ikb,jkb->ijb", left, left), 1e-10)
    inverse = np.linalg.inv(gram.T).T
    roots = stacks.inverse_roots(gram)
    close(stacks.times(roots.swapaxes(0, 1), roots), inverse, 1e-9)
    gram[..., 0] *= -1
    solution, positive = stacks.solve(gram, rhs)
    assert positive.tolist() == [False] + [True] * (batch - 1)
    close(solution, stacks.times(inverse, rhs) * positive, 1e-9)


@pytest.mark.parametrize("rows", [7, 10_000])
def test_the_triangle_of_a_tall_matrix(rows):
    matrix = np.random.default_rng(0).normal(3, 1, (rows, 4))
    triangle, whole = triangle_with_ones(matrix), np.c_[matrix, np.ones(rows)]
    close(triangle.T @ triangle / rows, whole.T @ whole / rows, 1e-10)
