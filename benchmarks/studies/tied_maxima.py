"""Scores under constraints that the bilinear engine cannot take, in sparse tables."""

import ordcat as oc
from benchmarks.studies import running, sparse_maxima

SHARED = oc.scores("row", term="rc(row, col)") == oc.scores(
    "row", term="rc(row, layer)"
)
DESIGNS = {
    "RC, global odds ratios, 5 x 5": ((5, 5), oc.log_odds_ratios(kind="global") >= 0),
    "RC, stochastic order, 5 x 5": ((5, 5), oc.stochastic_order("col", by="row")),
    "shared rc() scores, 4 x 3 x 3": ((4, 3, 3), SHARED),
}


def trial(design, rng):
    table, constraints = sparse_maxima.sparse_table(design[0], rng), design[1]
    if table.ndim == 2:
        model = oc.AssociationModel(table, constraints=constraints)
    else:
        terms = "row + col + layer + rc(row, col) + rc(row, layer)"
        model = oc.LogLinearModel(table, terms, constraints=constraints)
    return sparse_maxima.shortfall(model)


def main():
    arguments = running.options(__doc__, 1, 50)
    running.show(sparse_maxima.TITLE, sparse_maxima.figures(trial, DESIGNS, arguments))


if __name__ == "__main__":
    main()
