"""Local maxima, and maxima at infinity, of latent classes with scores."""

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from tests.helpers import RISING, allowing, close


def three_classes(seed):
    """Four or five items; the middle class may lie close to another."""
    rng = np.random.default_rng(seed)
    cases = int(rng.choice([120, 300, 1000]))
    items, size = rng.integers(4, 6), rng.integers(3, 5)
    classes = rng.choice(3, size=cases, p=rng.dirichlet([6] * 3))
    scores = np.array([0, rng.uniform(0.2, 0.8), 1]) * rng.uniform(3, 7)
    answers = {}
    for item in range(items):
        levels = np.r_[0, np.sort(rng.random(size - 2)), 1]
        logits = np.outer(scores[classes] - scores.mean(), levels)
        logits += rng.normal(0, 0.4, size)
        answers[f"y{item}"] = (logits + rng.gumbel(size=(cases, size))).argmax(axis=1)
    return pd.DataFrame(answers).value_counts()


@pytest.mark.parametrize(
    ("seed", "kind", "order", "best"),
    [
        (19, "U", None, -1085.2258),
        (119, "U", None, -1770.4635),
        (2, "R", None, -3722.5994),
        (133, "C", RISING, -1501.9595),
        (55, "RC", RISING, -6095.5123),
        (10, "RC", None, -4801.1716),
    ],
)
def test_a_maximum_that_free_fits_do_not_lead_to(seed, kind, order, best):
    """The best of 300 starts; the last lies at infinity, where EM finishes."""
    counts = three_classes(seed)
    with allowing():
        res = oc.LatentClassModel(
            counts, n_classes=3, association=kind, constraints=order
        ).fit()
    assert res.converged
    close(res.llf, best, 1e-3)
    # The reported probabilities give that likelihood, and are of the model's form.
    chances = res.item_probabilities.to_numpy().reshape(counts.index.nlevels, -1, 3)
    of_patterns = chances[range(len(chances)), counts.index.tolist()].prod(axis=1)
    close(counts @ np.log(of_patterns @ res.class_sizes.to_numpy()), res.llf, 1e-6)
    for item in np.log(chances[chances.min(axis=(1, 2)) > 1e-7]):
        odds_ratios = np.diff(np.diff(item, axis=0), axis=1)
        assert np.linalg.matrix_rank(odds_ratios, 1e-5) <= 1
        assert order is None or odds_ratios.min() > -1e-6
        assert "C" in kind or np.ptp(odds_ratios, axis=0).max() < 1e-6
        assert "R" in kind or np.ptp(odds_ratios, axis=1).max() < 1e-6
