"""The 5 x 3 populations of Galindo-Garre and Vermunt (2004)."""

import numpy as np

SCORES = {
    "equal spacing": ([1, 2, 3, 4, 5], [1, 2, 3]),
    "one tie": ([2, 2, 3, 4, 5], [1, 2, 3]),
    "two ties": ([2, 2, 3, 4, 5], [1, 2, 2]),
}
# Orders that are false, for power.
VIOLATED = {
    "rows 2 and 4 swapped": ([1, 4, 3, 2, 5], [1, 2, 3]),
    "columns 1 and 2 swapped": ([1, 2, 3, 4, 5], [2, 1, 3]),
}


def population(phi, rows, cols):
    def unit(scores):
        centred = np.subtract(scores, np.mean(scores))
        return centred / np.linalg.norm(centred)

    cells = np.exp(phi * np.outer(unit(rows), unit(cols)))
    return cells / cells.sum()


def true_orders():
    conditions = {}
    for cases in (1000, 100):
        conditions[cases, 0.0, "independence"] = (
            cases,
            population(0, *SCORES["one tie"]),
        )
        for phi in (0.3, 3.0):
            for name, scores in SCORES.items():
                conditions[cases, phi, name] = cases, population(phi, *scores)
    return conditions


def false_orders():
    return {
        (cases, phi, name): (cases, population(phi, *scores))
        for cases, phi in ((1000, 1.0), (100, 3.0))
        for name, scores in VIOLATED.items()
    }


def draw(condition, rng):
    cases, cells = condition
    return rng.multinomial(cases, cells.ravel()).reshape(cells.shape)
