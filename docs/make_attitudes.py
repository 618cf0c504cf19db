"""Make up the survey that the page on latent classes analyses."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

rng = np.random.default_rng(5)
SIZE = 1200


def pick(slopes):
    """One of three levels, whose logits rise by each case's slope."""
    below = special.softmax(np.outer(slopes, range(3)), axis=1).cumsum(axis=1)
    return (rng.random((SIZE, 1)) > below).sum(axis=1)


data = pd.DataFrame(
    {"education": rng.integers(1, 4, SIZE), "sex": rng.choice(["f", "m"], SIZE)}
)
is_man = data["sex"] == "m"
member = pick(0.35 * (data["education"] - 2))
for k, ease in enumerate([0, 0.4, -0.4, 0.2, -0.2, 0], 1):
    answers = pick(1.7 * (member - 1) + ease + 0.6 * (k == 1) * (is_man - 0.5))
    data[f"y{k}"] = pd.Series(answers, dtype="Int64").mask(rng.random(SIZE) < 0.02)
data["hours"] = rng.gamma(2, (2 + 0.8 * member + 0.5 * is_man) / 2).round(1)
data["voted"] = 1 * (rng.random(SIZE) < 0.5 + 0.15 * member)
data.to_csv(Path(__file__).with_name("attitudes.csv"), index=False)
