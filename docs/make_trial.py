"""Write pain_trial.csv, the made-up trial among the package's data sets."""

from pathlib import Path

import numpy as np
import pandas as pd

rng = np.random.default_rng(5)
patient = np.arange(120).repeat(4)
arm = patient % 4
week = np.tile([2, 4, 8, 12], 120)
relief = np.array([0, 0.9, 1.5, 1.6])[arm] + 0.1 * week
latent = 1.4 * rng.normal(size=120)[patient] - relief + rng.logistic(size=len(week))
trial = pd.DataFrame(
    {
        "patient": patient + 1,
        "dose": np.array([0, 10, 20, 40])[arm],
        "week": week,
        "pain": np.digitize(latent, [-3.4, -1.6, 0.3]),
        "count": 1,
    }
)
attended = (week == 2) | (rng.random(len(week)) > 0.06)
target = Path(__file__).parents[1] / "ordcat" / "datasets" / "data" / "pain_trial.csv"
trial[attended].to_csv(target, index=False)
