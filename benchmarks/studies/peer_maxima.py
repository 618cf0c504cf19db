"""Association fits against gnm's best of 10 starts, and ordered ones against SLSQP."""

import numpy as np
import pandas as pd
from scipy import special

import ordcat as oc
from benchmarks import r
from benchmarks.studies import running
from tests import peers, sweep

# The variables, ordcat's options and gnm's terms.
MODELS = {
    "RC": (2, {}, "a + b + Mult(a, b)"),
    "RC(2)": (2, {"dimensions": 2}, "a + b + instances(Mult(a, b), 2)"),
    "strength by layer": (3, {"layer_effect": "strength"}, "a*c + b*c + Mult(c, a, b)"),
    "unidiff": (3, {"kind": "unidiff"}, "a*c + b*c + Mult(Exp(c), a:b)"),
}


def tables(variables, count):
    rng = np.random.default_rng(variables)
    for _ in range(count):
        shape = rng.integers([4, 4, 2], [12, 12, 6])[:variables]
        yield sweep.table(rng, shape)


def gnm_deviances(found, terms):
    frame = pd.concat([r.cells(table).assign(table=k) for k, table in enumerate(found)])
    code = f"""library(gnm); set.seed(1)
    for (d in split(d, d$table)) cat(min(replicate(10, {{
      fit <- try({r.gnm_call(terms)[:-1]}, iterMax = 60), TRUE)
      if (inherits(fit, "gnm")) deviance(fit) else Inf
    }})), "")"""
    return np.array(r.run(f"options(digits = 12)\n{code}", frame).split(), dtype=float)


def slsqp_deviance(table, starts=10):
    (rows, cols), shares = table.shape, table.ravel() / table.sum()

    def llf(x):
        a, b, u, v = np.split(x, np.cumsum([rows, cols, rows]))
        return shares @ special.log_softmax(
            (a[:, None] + b + np.outer(u.cumsum(), v.cumsum())).ravel()
        )

    bounds = [(None, None)] * (rows + cols) + [(0, None)] * (rows + cols)
    best = peers.slsqp(
        llf,
        np.random.default_rng(0).gamma(0.5, 0.4, (starts, len(bounds))),
        bounds=bounds,
    )
    return 2 * table.sum() * (special.xlogy(shares, shares).sum() - best)


def figures(count, only):
    ordered = {"ordered RC": (2, {"constraints": oc.scores().increasing()}, None)}
    for name, (variables, options, terms) in (MODELS | ordered).items():
        if only not in name:
            continue
        found = list(tables(variables, count))
        peer = (
            gnm_deviances(found, terms) if terms else list(map(slsqp_deviance, found))
        )
        gaps = (
            np.array([oc.AssociationModel(t, **options).fit().deviance for t in found])
            - peer
        )
        yield (
            name,
            {
                "tables": count,
                "worse": (gaps > 1e-3).sum(),
                "better": (gaps < -1e-3).sum(),
                "largest excess": max(gaps.max(), 0),
            },
        )


def main():
    arguments = running.options(__doc__, 2, 40)
    with running.quietly():
        running.show(
            "G² against the peer's", figures(arguments.samples, arguments.only)
        )


if __name__ == "__main__":
    main()
