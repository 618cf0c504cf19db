"""Size and power of the tests of an order at the 5% level (the paper's Table 2)."""

import itertools
from functools import partial

import ordcat as oc
from benchmarks.studies import rc_design, running

REPLICATES = 400
WEIGHT_DRAWS = 4000
MODELS = {
    "ordered RC": partial(oc.AssociationModel, constraints=oc.scores().increasing()),
    "odds ratios": partial(oc.ProbabilityModel, constraints=oc.log_odds_ratios() >= 0),
}
ASYMPTOTIC = (
    "conditional",
    "chibar",
    "chibar-local",
    "chibar-active",
    "chibar-binomial",
    "bounds",
)


def trial(model, condition, rng):
    res = MODELS[model](rc_design.draw(condition, rng)).fit()
    test = partial(res.lr_test, rng=rng, progress=False)
    pvalues = dict.fromkeys([*ASYMPTOTIC, "bootstrap", "double-bootstrap"], 1.0)
    # A statistic this small is rejected by no method, which spares most bootstraps.
    if test("unconstrained", "conditional").statistic > 1.5:
        pvalues = {m: test("unconstrained", m, WEIGHT_DRAWS).pvalue for m in ASYMPTOTIC}
        plain = test("unconstrained", "bootstrap", REPLICATES)
        pvalues["bootstrap"] = pvalues["double-bootstrap"] = plain.pvalue
        if plain.pvalue < 0.15:  # nor does the correction move a p value this far
            pvalues["double-bootstrap"] = test(
                "unconstrained", "double-bootstrap", REPLICATES
            ).pvalue
    if res.df_resid:
        pvalues["fit: conditional"] = test("saturated", "conditional").pvalue
        pvalues["fit: bootstrap"] = 1.0
        if res.deviance > res.df_resid + 2:
            pvalues["fit: bootstrap"] = test(
                "saturated", "bootstrap", REPLICATES
            ).pvalue
    return {method: pvalue <= 0.05 for method, pvalue in pvalues.items()}


def main():
    arguments = running.options(__doc__, 8, 1000)
    samples = arguments.samples
    studies = {
        "size": (rc_design.true_orders(), samples),
        "power": (rc_design.false_orders(), samples // 4),
    }
    for model, study in itertools.product(MODELS, studies):
        if arguments.only in (title := f"{model}, {study}"):
            with running.workers(arguments):
                found = running.simulate(
                    partial(trial, model), *studies[study], arguments.jobs
                )
                running.show(
                    f"{title}: share of {studies[study][1]} tables rejected",
                    ((name, frame.mean()) for name, frame in found),
                )


if __name__ == "__main__":
    main()
