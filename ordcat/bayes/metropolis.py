"""The random-walk Metropolis sampler of Galindo-Garre (2004, chapters 2 and 6)."""

from __future__ import annotations

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat.bayes.target import Target
from ordcat.solvers.functions import Point
from ordcat.solvers.matrices import axes_along
from ordcat.solvers.projection import independent_rows

_BURN_IN = 1000
_THIN = 10


def sample(target: Target, draws: int, chains: int, rng: np.random.Generator) -> Array:
    """Draws of x, as (draws, chains, n).

    Each of the K parameters jumps by its own normal step, whose variance is its
    posterior variance, from a first burn-in, over K squared. The restricted
    quantities are among the parameters, as in Galindo-Garre (2004).
    """
    bounds = target.bounds
    members = np.zeros(chains, dtype=int)
    rows = bounds[~bounds.curved_rows()].slope.array @ target.basis
    axes = target.basis @ axes_along(rows[independent_rows(rows)])
    coordinates = np.linalg.pinv(axes)
    size = axes.shape[1]
    x = np.tile(target.centre, (chains, 1))
    energy = target.energy.value(Point(x), members)

    def walk(count: int, spread: Array) -> Array:
        jumps = (rng.standard_normal((count, chains, size)) * spread / size) @ axes.T
        allowed = rng.standard_exponential((count, chains))
        path = np.empty((count, *x.shape))
        for step in range(count):
            at = Point(x + jumps[step])
            with np.errstate(all="ignore"):
                trial = target.energy.value(at, members)
                inside = (at.value(bounds) >= 0).all(axis=1)
                accepted = inside & (trial - energy < allowed[step])
            x[accepted] = at.x[accepted]
            energy[accepted] = trial[accepted]
            path[step] = x
        return path

    guess = np.linalg.norm(coordinates @ target.root, axis=1)
    spread = (walk(_BURN_IN, guess) @ coordinates.T).std(axis=(0, 1))
    walk(_BURN_IN, spread)
    kept = np.empty((draws, *x.shape))
    _progress.start_pace()
    for draw in range(draws):
        kept[draw] = walk(_THIN, spread)[-1]
        _progress.advance()
    return kept
