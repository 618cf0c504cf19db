"""Random survey designs and domains; ``python -m tests.survey.designs`` asks R."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import ordcat as oc

COUNT = 40
KINDS = ["clusters", "two stages", "JKn", "JK2", "fay"]


def sample(number):
    """The kind of design, and its rows. RandomState gives the same in every NumPy."""
    rng, kind = np.random.RandomState(number), KINDS[number % len(KINDS)]
    strata = rng.randint(3, 8)
    per = np.full(strata, 2) if kind in ("JK2", "fay") else rng.randint(2, 5, strata)
    stratum_of = np.repeat(np.arange(strata), per)
    psu = np.repeat(np.arange(per.sum()), rng.randint(12, 40, per.sum()))
    n, stratum = len(psu), stratum_of[psu]
    data = pd.DataFrame({"stratum": stratum, "psu": psu, "ssu": np.arange(n)})
    data["w"], data["x"] = rng.uniform(5, 30, n).round(1), rng.normal(size=n).round(2)
    latent = data["x"] + rng.normal(0, 0.5, per.sum())[psu] + rng.logistic(size=n)
    data["b"], data["N1"], data["N2"] = 1 * (latent > 0), 3 * per[stratum], 100
    reach = rng.choice([1, 2, 3, 5, 100, 100])  # the clusters that the domain lies in
    data["inside"] = 1 * ((psu < reach) & (rng.rand(n) < 0.8))
    first = np.cumsum(per) - per
    if kind == "fay":
        signs = np.kron(np.kron(*[[[1, 1], [1, -1]]] * 2), [[1, 1], [1, -1]])[:, 1:]
        factors = 1 + 0.7 * signs[:, stratum] * (1 - 2 * (psu - first[stratum]))
    else:
        dropped = first if kind == "JK2" else np.arange(per.sum())
        factors = [
            np.where(
                stratum == stratum_of[k],
                (psu != k) * per[stratum] / (per[stratum] - 1),
                1,
            )
            for k in dropped
        ]
    replicates = {f"rep{r}": data["w"] * each for r, each in enumerate(factors)}
    return kind, data.assign(**replicates)


def design(kind, data):
    if kind == "clusters":
        return oc.SurveyDesign(weights="w", strata="stratum", clusters="psu")
    if kind == "two stages":
        stages = {"clusters": ["psu", "ssu"], "fpc": ["N1", "N2"]}
        return oc.SurveyDesign(weights="w", strata="stratum", **stages)
    scale = None
    if kind == "JKn":
        sizes = data.groupby("stratum")["psu"].transform("nunique")
        scale = (1 - 1 / sizes.groupby(data["psu"]).first()).tolist()
    return oc.SurveyDesign(
        weights="w",
        replicate_weights=r"rep\d+",
        replicate_method=kind,
        scale=scale,
        mse=True,
    )


if __name__ == "__main__":
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        for number in range(COUNT):
            kind, data = sample(number)
            data.assign(kind=kind).to_csv(f"{folder}/{number}.csv", index=False)
        script, target = here / "random_results.R", here / "random_results.csv"
        subprocess.run(["Rscript", script, folder, str(COUNT), target], check=True)
