"""Priors in 2 x 2 x 2 logit models (Galindo-Garre 2004, tables 2.5 to 2.8).

The posterior mode is studied on all samples, and the mean on one in a hundred.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc
from benchmarks.studies import running
from ordcat import priors
from ordcat.bayes.penalty import Penalty
from ordcat.likelihood.specification import Fitting
from ordcat.models.specified import family_of
from ordcat.solvers.functions import Point
from ordcat.solvers.jacobian import assemble
from ordcat.solvers.problem import WeightedSum

# The formula, and the position of the parameter that is studied.
CASES = {
    "interaction": ("C(row, Sum) * C(col, Sum)", 3),
    "main effect": ("C(row, Sum) + C(col, Sum)", 1),
}
PRIORS = {
    "ML (add 0.001)": priors.PseudoCounts(0.001),
    "Jeffreys": priors.Jeffreys(),
    "Clogg-Eliason": priors.CloggEliason(),
    **{f"add {c}": priors.PseudoCounts(c) for c in (0.1, 0.33, 0.5)},
    **{f"normal {v}": priors.Normal(v) for v in (4, 10, 25)},
}
FOR_THE_MEAN = ("Jeffreys", "Clogg-Eliason", "add 0.5", "normal 4")


def draw(case, cases, beta, rng, size=None):
    """From the log-linear model with these logits and no other terms."""
    x1, x2 = np.array([[1, 1, -1, -1], [1, -1, 1, -1]])
    logits = beta * (x1 * x2 if case == "interaction" else x1 + x2)
    cells = special.softmax(np.outer(logits, [-0.5, 0.5]))
    return rng.multinomial(cases, cells.ravel(), size)


def prior_for(case, name):
    """In the saturated model Jeffreys adds 0.5, also where a pattern has no cases."""
    return PRIORS["add 0.5" if (case, name) == ("interaction", "Jeffreys") else name]


def modes(case, prior, tables):
    """Estimates and errors; for speed, the tables are fitted as one stack."""
    formula, k = CASES[case]
    model = oc.LogitModel(np.ones((2, 2, 2)), formula)
    if prior == priors.Jeffreys():  # it depends on each table's totals
        distinct, where = np.unique(tables, axis=0, return_inverse=True)
        fits = (oc.LogitModel(t.reshape(2, 2, 2), formula).fit_map() for t in distinct)
        return np.array([(f.params.iloc[k], f.bse.iloc[k]) for f in fits])[
            where.ravel()
        ].T
    parameterization, penalty = (
        family_of(model).parameterization,
        family_of(model).penalty(prior),
    )
    if prior == priors.CloggEliason():
        shares = tables.reshape(-1, 4, 2).sum(axis=1) / tables[0].sum()
        tables, penalty = (
            tables + np.tile(shares, 4) * parameterization.n / 4,
            Penalty(),
        )
    x = parameterization.solve(
        tables, np.zeros((len(tables), 1, parameterization.n)), Fitting(penalty=penalty)
    ).x
    terms = WeightedSum(
        parameterization.minus_log_posterior(tables, penalty)
    ).curvature(Point(x), slice(None))
    row = parameterization.params.slope.array[k]
    return x @ row, np.sqrt(row @ np.linalg.pinv(assemble(terms, *x.shape)) @ row)


def mean_trial(condition, rng):
    formula, k = CASES[condition[0]]
    model, found = oc.LogitModel(draw(*condition, rng).reshape(2, 2, 2), formula), {}
    for name in FOR_THE_MEAN:
        prior = prior_for(condition[0], name)
        res = model.fit_eap(prior, draws=30, chains=32, rng=rng, progress=False)
        found[name] = [res.params.iloc[k], *res.conf_int().iloc[k]]
    return found


def mode_trials(samples, condition, rng):
    case, _, beta = condition
    tables, found = draw(*condition, rng, samples).astype(float), {}
    for name in PRIORS:
        mode, error = modes(case, prior_for(case, name), tables)
        found[name] = running.accuracy(
            mode, mode - 1.96 * error, mode + 1.96 * error, beta
        )
    return found


def main():
    arguments = running.options(__doc__, 200, 5000)
    samples, jobs = arguments.samples, arguments.jobs
    conditions = {
        key: key for key in pd.MultiIndex.from_product([CASES, (20, 100), (0, 1, 2)])
    }
    with running.workers(arguments):
        if arguments.only in "mode":
            found = running.simulate(partial(mode_trials, samples), conditions, 1, jobs)
            rows = {
                (*key, name): frame[name][0] for key, frame in found for name in frame
            }
            running.show(f"Posterior mode, {samples} samples", rows.items())
        if arguments.only in "mean":
            rows = {
                (*key, name): running.accuracy(*np.stack(frame[name]).T, key[2])
                for key, frame in running.simulate(
                    mean_trial, conditions, samples // 100, jobs
                )
                for name in frame
            }
            running.show(f"Posterior mean, {samples // 100} samples", rows.items())


if __name__ == "__main__":
    main()
