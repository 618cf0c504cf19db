"""The effects of single clusters: conditional modes, and predictions from them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat.families.mixed.data import MixedData
from ordcat.families.mixed.parameterization import MixedParameterization
from ordcat.solvers import functions
from ordcat.solvers.functions import Function

_STEP = 1e-4  # for the slopes of the modes, in whitened parameters


class ClusterEffects(NamedTuple):
    """Of one grouping factor, in the units of its design."""

    modes: Array  # (clusters, effects)
    covariances: Array  # (clusters, effects, effects), given the parameters


def cluster_effects(
    parameterization: MixedParameterization, x: Array
) -> list[ClusterEffects]:
    """For each factor, at one x (1, n)."""
    data = parameterization.data
    marginal = parameterization.of_data
    modes, covariances = marginal.conditional(x)
    scaling = data.whitening @ parameterization.structure.roots(x)[0]
    found = []
    for cluster, span in zip(data.clusters.T, data.spans, strict=True):
        first = np.unique(cluster[marginal.responses.row], return_index=True)[1]
        own = scaling[span, span]
        found.append(
            ClusterEffects(
                modes[first, span] @ own.T, own @ covariances[first, span, span] @ own.T
            )
        )
    return found


def known_shifts(
    parameterization: MixedParameterization, x: Array, rows: Array, clusters: Array
) -> tuple[Function, Array]:
    """The shift that each row gets from its clusters (rows, factors); -1 is a new one.

    The modes move with the parameters, so it is a function, linear about x. Also its
    variance given the parameters (Booth and Hobert 1998).
    """
    data = parameterization.data
    z = data.random_columns(rows)
    loadings = [
        z[:, span] * (own >= 0)[:, None]
        for span, own in zip(data.spans, clusters.T, strict=True)
    ]

    def at(point: Array) -> tuple[Array, Array]:
        shift, variance = np.zeros((2, len(rows)))
        effects = cluster_effects(parameterization, point)
        for each, loading, own in zip(effects, loadings, clusters.T, strict=True):
            shift += (loading * each.modes[own]).sum(axis=1)
            variance += np.einsum(
                "ri,rij,rj->r", loading, each.covariances[own], loading
            )
        return shift, variance

    shift, variance = at(x)
    moved = np.column_stack([at(x + step)[0] for step in _STEP * np.eye(x.shape[1])])
    slopes = (moved - shift[:, None]) / _STEP
    return functions.affine(slopes, shift - slopes @ x[0]), variance


def latent_shares(data: MixedData, covariance: Array) -> Array:
    """Each factor's share of the latent variance; slopes count by their mean."""
    z = data.random_columns(data.rows)
    moments = (z.T * data.outcomes.totals) @ z / data.outcomes.totals.sum()
    variances = np.array([(moments[s, s] * covariance[s, s]).sum() for s in data.spans])
    return variances / (variances.sum() + data.distribution.variance)
