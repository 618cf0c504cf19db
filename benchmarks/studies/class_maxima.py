"""The default search against a longer one, for latent classes with scores."""

import ordcat as oc
from benchmarks.studies import running
from benchmarks.studies.sparse_maxima import RISING, TITLE, figures, shortfall
from tests.families.test_latent_maxima import three_classes

DESIGNS = {kind: {"association": kind} for kind in ("U", "R", "C", "RC")}
DESIGNS["ordered RC"] = DESIGNS["RC"] | RISING


def trial(options, rng):
    return shortfall(oc.LatentClassModel(three_classes(rng), n_classes=3, **options))


def main():
    running.show(TITLE, figures(trial, DESIGNS, running.options(__doc__, 1, 50)))


if __name__ == "__main__":
    main()
