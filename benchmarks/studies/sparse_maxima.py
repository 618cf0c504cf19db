"""The default search against a far longer one, in tables of 1 to 3 cases a cell."""

import numpy as np

import ordcat as oc
from benchmarks.studies import running
from tests import sweep

TITLE = "The log-likelihood against that of 200 starts"
RISING = {"constraints": oc.scores().increasing()}
STRENGTH = {"layer_effect": "strength"}
DESIGNS = {
    "ordered RC, 5 x 5": ((5, 5), RISING),
    "ordered RC, 7 x 7": ((7, 7), RISING),
    "RC, 5 x 3": ((5, 3), {}),
    "RC, 7 x 7": ((7, 7), {}),
    "RC(2), 7 x 6": ((7, 6), {"dimensions": 2}),
    "ordered strength by layer, 5 x 4 x 3": ((5, 4, 3), RISING | STRENGTH),
    "strength by layer, 5 x 4 x 3": ((5, 4, 3), STRENGTH),
    "unidiff, 4 x 4 x 3": ((4, 4, 3), {"kind": "unidiff"}),
}


def sparse_table(shape, rng):
    while True:
        full = sweep.table(rng, np.array(shape))
        cases = int(full.size * rng.uniform(1, 2.5)) + 10
        table = rng.multinomial(cases, full.ravel() / full.sum()).reshape(full.shape)
        if all(
            len(set(levels)) == n
            for levels, n in zip(table.nonzero(), shape, strict=True)
        ):
            return table


def trial(design, rng):
    shape, options = design
    model = oc.AssociationModel(sparse_table(shape, rng), **options)
    return shortfall(model)


def shortfall(model):
    default = model.fit()
    return model.fit(n_starts=200).llf - default.llf, default.converged


def figures(trial, designs, arguments):
    designs = {name: d for name, d in designs.items() if arguments.only in name}
    for name, frame in running.simulate(
        trial, designs, arguments.samples, arguments.jobs
    ):
        gaps = frame[0]
        yield (
            name,
            {
                "samples": len(gaps),
                "lower by 0.01": (gaps > 0.01).sum(),
                "lower by 0.5": (gaps > 0.5).sum(),
                "higher by 0.01": (gaps < -0.01).sum(),
                "not converged": np.sum(~frame[1]),
            },
        )


def main():
    arguments = running.options(__doc__, 2, 300)
    running.show(TITLE, figures(trial, DESIGNS, arguments))


if __name__ == "__main__":
    main()
