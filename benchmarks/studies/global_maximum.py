"""How often each algorithm misses the ordered RC maximum (the paper's Table 1)."""

import ordcat as oc
from benchmarks.studies import rc_design, running

METHODS = {"default": None, "active-set": "active-set", "ritov-gilula": "ritov-gilula"}


def trial(condition, rng):
    table = rc_design.draw(condition, rng)
    model = oc.AssociationModel(table, constraints=oc.scores().increasing())
    best = model.fit(method="exhaustive").deviance
    return {
        name: model.fit(method=m).deviance > best + 1e-6 for name, m in METHODS.items()
    }


def main():
    arguments = running.options(__doc__, 10, 1000)
    samples = arguments.samples
    with running.workers(arguments):
        found = running.simulate(
            trial, rc_design.true_orders(), samples, arguments.jobs
        )
        running.show(
            f"Share of {samples} tables where G² exceeds the exhaustive one",
            ((name, frame.mean()) for name, frame in found),
        )


if __name__ == "__main__":
    main()
