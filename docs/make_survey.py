"""Write survey.csv, the made-up survey of the tutorial."""

from pathlib import Path

import numpy as np
import pandas as pd

rng, cases = np.random.default_rng(8), 1600
cluster, age = np.repeat(np.arange(40), cases // 40), rng.integers(20, 81, cases)
schooling = (
    0.5 * rng.normal(size=40)[cluster] - (age - 50) / 50 + rng.normal(size=cases)
)
education = np.digitize(schooling, [-0.9, 0, 0.8])
vigour = (
    np.array([0, 0.55, 0.55, 1.1])[education]
    - 0.03 * (age - 50)
    + 0.5 * rng.normal(size=40)[cluster]
)
health = np.digitize(vigour + rng.logistic(size=cases), [-1.4, 0, 1.7])
pd.DataFrame(
    {
        "stratum": cluster // 2 + 1,
        "psu": cluster % 2 + 1,
        "weight": rng.integers(60, 200, 40)[cluster] + rng.integers(40, size=cases),
        "age": age,
        "education": np.array(["primary", "secondary", "vocational", "degree"])[
            education
        ],
        "health": np.where(
            rng.random(cases) < 0.02,
            "",
            np.array(["poor", "fair", "good", "excellent"])[health],
        ),
    }
).to_csv(Path(__file__).with_name("survey.csv"), index=False)
