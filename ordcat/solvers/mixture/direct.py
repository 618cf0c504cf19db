"""The latent class likelihood where covariates act on some items directly."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ordcat._common import Array
from ordcat.solvers import functions
from ordcat.solvers.functions import Cached, Function, Point, dense_term
from ordcat.solvers.jacobian import Jacobian, Term, assemble
from ordcat.solvers.matrices import selection
from ordcat.solvers.mixture.likelihood import LogProbability, Patterns, Tilt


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


class _Changes(NamedTuple):
    """What the direct effects add to the log joint of each class and pattern."""

    inputs: (
        Function  # of x: the log probabilities of the items concerned, and the effects
    )
    function: Function  # of those few inputs


def _changes(
    log_theta: Function, direct: Function, patterns: Patterns, classes: int
) -> _Changes:
    levels = np.concatenate(
        [np.arange(t.levels.start, t.levels.stop) for t in patterns.tilts]
    )
    places = (patterns.width * np.arange(classes)[:, None] + levels).ravel()
    inputs = functions.variables(len(places) + direct.size)
    own_logs = inputs[: len(places)].mapped(selection(places, log_theta.size).T)
    k, pattern = np.indices((classes, patterns.size)).reshape(2, -1)
    parts = []
    for tilt in patterns.tilts:
        distinct, group = np.unique(tilt.design, axis=0, return_inverse=True)
        logs = tilted_logs(
            own_logs, inputs[len(places) :], tilt._replace(design=distinct), classes
        )
        level = patterns.levels[pattern, tilt.item]
        cell = k * len(distinct) + group.ravel()[patterns.groups[pattern]]
        tilted = (
            cell * (tilt.levels.stop - tilt.levels.start) + level - tilt.levels.start
        )
        parts += [
            each.mapped(selection(np.where(level < 0, -1, at), each.size, sign))
            for each, at, sign in (
                (logs, tilted, 1.0),
                (own_logs, k * patterns.width + level, -1.0),
            )
        ]
    return _Changes(
        functions.concatenate([log_theta[places], direct]), sum(parts[1:], parts[0])
    )


@dataclass(eq=False)
class _AtInputs(Cached[Point]):
    inputs: Function

    def value(self, at: Point) -> Point:
        return Point(at.value(self.inputs))


class TiltedLogProbability(LogProbability):
    """The changes are further features of a class, beside answers and covariates.

    The Hessian of a log mixture is the mean Hessian of the classes' log joints, plus
    the covariance of their gradients, both under the posterior (Louis 1982).
    """

    def __init__(
        self,
        inner: Function,
        log_theta: Function,
        direct: Function,
        patterns: Patterns,
        classes: int,
    ) -> None:
        super().__init__(inner, patterns, classes, direct)
        self.inputs, self.changes = _changes(log_theta, direct, patterns, classes)
        self.at_inputs = _AtInputs(self.inputs)

    def _cases(self, at: Point, weights: Array) -> Array:
        """(batch, classes * patterns): the weights, shared out over the classes."""
        return (at.value(self.posterior)[1] * weights[:, None]).reshape(
            len(weights), -1
        )

    def _slopes(self, at: Point) -> tuple[Array, Array]:
        """Of the changes (batch, classes, patterns, inputs); their posterior mean."""
        shares = at.value(self.posterior)[1]
        slopes = (
            at.value(self.at_inputs)
            .jacobian(self.changes)
            .stack()
            .reshape(*shares.shape, -1)
        )
        return slopes, np.einsum("bkp,bkpi->bpi", shares, slopes)

    def gradient(self, at: Point, weights: Array) -> Array:
        pull = self.changes.gradient(at.value(self.at_inputs), self._cases(at, weights))
        return super().gradient(at, weights) + self.inputs.gradient(at, pull)

    def jacobian(self, at: Point) -> Jacobian:
        own = self._slopes(at)[1] @ at.jacobian(self.inputs).stack()
        return Jacobian(super().jacobian(at).stack() + own)

    def curvature(self, at: Point, weights: Array) -> list[Term]:
        inner = at.value(self.at_inputs)
        batch, size = inner.x.shape
        cases = self._cases(at, weights)
        slopes, mean = self._slopes(at)
        centred = slopes - mean[:, None]
        weighted = centred * cases.reshape(*slopes.shape[:3], 1)
        among = weighted.reshape(batch, -1, size).swapaxes(1, 2) @ centred.reshape(
            batch, -1, size
        )
        among += assemble(self.changes.curvature(inner, cases), batch, size)
        across = (self.patterns.features(slice(None)).T @ weighted).reshape(
            batch, -1, size
        )
        of_inputs = at.jacobian(self.inputs).stack()
        half = (
            at.jacobian(self.inner).stack().swapaxes(1, 2) @ across
            + of_inputs.swapaxes(1, 2) @ among / 2
        ) @ of_inputs
        return [
            *super().curvature(at, weights),
            dense_term(half + half.swapaxes(1, 2)),
            *self.inputs.curvature(at, self.changes.gradient(inner, cases)),
        ]
