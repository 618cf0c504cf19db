"""The latent class likelihood where covariates act on some items directly."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.solvers.mixture.likelihood import Patterns, Tilt


def tilted_logs(
    log_theta: Function, direct: Function, tilt: Tilt, classes: int
) -> Function:
    """An item's log probabilities, by class, pattern of the covariates and level."""
    size = tilt.levels.stop - tilt.levels.start
    groups, columns = tilt.design.shape
    k, g, level = np.indices((classes, groups, size)).reshape(3, -1)
    logits = log_theta[k * (log_theta.size // classes) + tilt.levels.start + level]
    for column in range(columns):
        places = np.where(
            level > 0, tilt.effects.start + (level - 1) * columns + column, -1
        )
        logits = logits + direct.mapped(
            selection(places, direct.size, tilt.design[g, column])
        )
    return functions.log_softmax(logits, k * groups + g)


def log_probability(
    log_theta: Function,
    log_sizes: Function,
    direct: Function,
    patterns: Patterns,
    classes: int,
) -> Function:
    """Of each pattern: the sum over classes of P(class | x) prod P(item | class, x)."""
    groups = len(patterns.design)
    k, pattern = np.indices((classes, patterns.size)).reshape(2, -1)
    place = k * groups + patterns.groups[pattern]
    levels = patterns.levels.copy()
    levels[:, [tilt.item for tilt in patterns.tilts]] = -1
    plain = sparse.csr_array(
        Patterns(levels, patterns.width, patterns.design, patterns.groups).answers
    )
    joint = log_sizes[place] + log_theta.mapped(
        sparse.csr_array(sparse.kron(sparse.eye_array(classes), plain))
    )
    for tilt in patterns.tilts:
        logs = tilted_logs(log_theta, direct, tilt, classes)
        level = patterns.levels[pattern, tilt.item]
        size = tilt.levels.stop - tilt.levels.start
        joint = joint + logs.mapped(
            selection(
                np.where(level < 0, -1, place * size + level - tilt.levels.start),
                logs.size,
            )
        )
    return functions.log_sum_exp(joint, pattern)
