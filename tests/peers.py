"""Independent solvers that the tests and benchmarks compare with."""

import cvxpy as cp
import numpy as np
from scipy import optimize, special


def deviance(counts, fitted):
    return 2 * special.xlogy(counts, counts / np.maximum(fitted, 1e-300)).sum()


def _solved(objective, constraints, precise):
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    problem = cp.Problem(cp.Maximize(objective), constraints)
    problem.solve(solver=cp.CLARABEL, **(tight if precise else {}))
    return problem.value


def cvxpy_odds_ratios(counts, precise=True):
    """G² under local log odds ratios >= 0."""
    shares = counts / counts.sum()
    eta = cp.Variable(counts.shape)
    ratios = eta[1:, 1:] + eta[:-1, :-1] - eta[1:, :-1] - eta[:-1, 1:]
    llf = cp.sum(cp.multiply(shares, eta)) - cp.sum(cp.exp(eta)) + 1
    best = _solved(llf, [ratios >= 0], precise)
    return 2 * counts.sum() * (special.xlogy(shares, shares).sum() - best)


def cvxpy_linear(counts, restrict, by_row=False, precise=True):
    """G² under constraints that are linear in the probabilities."""
    p, seen = cp.Variable(counts.shape, nonneg=True), np.nonzero(counts)
    totals = counts.sum(axis=1, keepdims=True) if by_row else counts.sum()
    sums = cp.sum(p, axis=1) if by_row else cp.sum(p)
    llf = (counts[seen] / counts.sum()) @ cp.log(p[seen])
    best = _solved(llf, [sums == 1, *restrict(p)], precise)
    saturated = special.xlogy(counts, counts / np.maximum(totals, 1)).sum()
    return 2 * (saturated - counts.sum() * best)


def rising_rows(p):
    """Each row is stochastically at least the one before."""
    below = p @ np.triu(np.ones((p.shape[1], p.shape[1] - 1)))
    return [below[:-1] >= below[1:]]


def slsqp(llf, starts, inequalities=None, equalities=None, bounds=None):
    """The best feasible maximum from several starts."""
    kinds = {"ineq": inequalities, "eq": equalities}
    rules = [{"type": kind, "fun": fun} for kind, fun in kinds.items() if fun]
    best = -np.inf
    for start in starts:
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda x: -llf(x),
                start,
                method="SLSQP",
                constraints=rules,
                bounds=bounds,
                options={"maxiter": 500, "ftol": 1e-14},
            )
            inside = not inequalities or inequalities(found.x).min() > -1e-8
            if inside and (not equalities or abs(equalities(found.x)).max() < 1e-8):
                best = max(best, -found.fun)
    return best
