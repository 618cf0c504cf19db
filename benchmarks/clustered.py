"""Mixed models, beside R's clmm and lmer."""

import numpy as np
import pandas as pd

import ordcat as oc
from benchmarks import r
from benchmarks.timing import Row, in_own_process, seconds, speed_up

LECTURES = "y ~ service + (1 | s) + (1 | d)"


def visits(rows, size=5, spread=1.2, cuts=(-1, 0, 1.5)):
    """Patients on four doses, each seen several times, with a continuous covariate."""
    rng = np.random.default_rng(0)
    patient, time = np.divmod(np.arange(rows), size)
    frame = pd.DataFrame(
        {"id": patient, "time": time, "dose": patient % 4, "x": rng.normal(size=rows)}
    )
    own = rng.normal(0, [spread, 0.3], (patient[-1] + 1, 2))[patient]
    latent = (
        0.2 * frame["dose"]
        - 0.3 * time
        + 0.5 * frame["x"]
        + own[:, 0]
        + own[:, 1] * time
    )
    return frame.assign(y=np.searchsorted(cuts, latent + rng.logistic(size=rows)))


def _fit_seconds(formula, frame, nodes=None, repeats=3):
    return seconds(
        lambda: oc.MixedLogitModel.from_formula(formula, frame).fit(nodes=nodes).bse,
        repeats,
    )


def _jobs():
    aggression = r.dataset("lme4::VerbAgg").assign(
        y=lambda d: d["resp"].map({"no": 0, "perhaps": 1, "yes": 2})
    )
    yield (
        "crossed, 7,584 answers",
        "btype + situ + Anger + (1 | id) + (1 | item)",
        aggression,
        1,
    )
    yield "slopes, 120 patients", "dose + time + (1 + time | id)", visits(600), 1
    yield "25 nodes, 2,000 patients", "dose + time + x + (1 | id)", visits(10_000), 25
    yield "binary, 300 patients", "dose * time + (1 | id)", visits(2100, 7, 4, [1]), 1


def mixed():
    for job, terms, frame, nodes in _jobs():
        call = f"summary(clmm(factor(y) ~ {terms}, data = d, nAGQ = {nodes}))"
        peer = r.seconds("ordinal", call, frame, 1)
        yield speed_up(
            job,
            _fit_seconds(f"y ~ {terms}", frame, nodes),
            "clmm",
            peer,
            10 if peer > 1 else 1,
        )
        res = oc.MixedLogitModel.from_formula(f"y ~ {terms}", frame).fit(nodes=nodes)
        own = seconds(lambda res=res: res.bootstrap(20, rng=1, progress=False), 1) / 20
        yield speed_up("the same, a replicate", own, "clmm", peer, 30)


def _of_lectures():
    return _fit_seconds(LECTURES, r.dataset("lme4::InstEval"), repeats=1)


def _of_visits(rows):
    return _fit_seconds("y ~ C(dose) + time + x + (1 | id)", visits(rows), repeats=1)


def mixed_scale():
    own, peak = in_own_process(_of_lectures)
    peer = r.seconds("lme4", f"lmer({LECTURES}, d)", r.dataset("lme4::InstEval"), 1)
    yield Row(
        "73,421 crossed ratings, over lmer",
        f"{own:.1f} s; lmer {peer:.1f} s",
        own / peer,
        3,
        True,
    )
    yield Row("the same, GB", "", peak, 2, True)
    (small, least), (large, most) = (
        in_own_process(_of_visits, n) for n in (100_000, 1_000_000)
    )
    yield Row(
        "a million rows, over 100,000",
        f"{large:.0f} s; {small:.1f} s",
        large / small,
        15,
        True,
    )
    yield Row(
        "the same, memory", f"{most:.2f} GB; {least:.2f} GB", most / least, 10, True
    )


GROUPS = [mixed, mixed_scale]
