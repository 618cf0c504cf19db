"""Newton's method on all vectors at once, which also reaches maxima at infinity.

With empty cells the likelihood may rise for ever along a valley in which some gaps
between scores grow and others shrink, while their products stay as they are. Three
things make that valley straight. The log-linear effects are profiled out. Steps
multiply the gaps instead of adding to them. And the vectors in which the model is
linear are solved again after each step (variable projection).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat._tolerances import ROUNDING_ERROR, TINY_SINGLE, TINY_SQUARE
from ordcat.solvers.bilinear.coordinates import Gaps, Profile
from ordcat.solvers.bilinear.members import EngineRuns, Members, poisson_llf
from ordcat.solvers.bilinear.model import Bilinear
from ordcat.solvers.bilinear.stacks import diagonals, solve, times
from ordcat.solvers.iteration import backtrack
from ordcat.solvers.problem import largest

_FAR = 4.0  # past this interaction, a table with empty cells may be in such a valley
_LIMIT = 1e-7  # the log-likelihood that may be left to gain on the way to infinity
_RESIDUAL = 1e-6  # by which a fit that stands still may miss the KKT conditions
# so many steps gain this little only at the limit
_WINDOW = 12
_STALL = 5e-5
_ROUNDING = 3e-17  # of the log-likelihood per case, for each unit of the interaction


@dataclass
class _Pace(Members):
    llf: Array
    history: Array  # the llf of the last steps
    damping: Array
    quiet: Array  # the steps in a row that gained next to nothing


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("ib,ib->b", left, right)


@dataclass
class _Path(Members):
    """The curve along which each member steps."""

    gaps: Gaps
    profile: Profile
    shares: Array
    log_prob: Array
    interaction: Array
    size: Array  # of the largest interaction
    step: Array  # in z
    ratio: Array  # step / z for the gaps that move in their logarithm, else 0
    idle: Array
    effects: Array  # the change of the log probabilities by the log-linear part
    wanted: Array  # and by the interaction, to first order
    promised: Array  # the gain of the whole step
    tolerated: Array  # the weighted squares by which the change may miss ``wanted``

    def moved(
        self, model: Bilinear, length: float
    ) -> tuple[Array, Array, Array, Array]:
        """The values, log probabilities, log-likelihood and merit some way along."""
        z = self.gaps.z
        ratio = length * self.ratio
        curved = (ratio != 0) & (ratio > -2.5 * max(length, 1))
        z = np.where(curved, z * np.exp(np.minimum(ratio, 5)), z + length * self.step)
        values, change, size = self._at(model, np.maximum(z, model.floor, out=z))
        miss = length * self.wanted - change
        again = (_dot(miss * miss, self.profile.weights) > self.tolerated).nonzero()[0]
        if len(again):
            points = (each.take(again, -1) for each in (z, values, miss))
            mended = self.take(again)._resolved(model, *points)
            values[:, again], change[:, again], size[again] = mended
        log_prob = self.log_prob + change + min(length, 1) * self.effects
        llf = poisson_llf(self.shares, log_prob)
        # Growth must gain more than the rounding error that it brings.
        return values, log_prob, llf, llf - _ROUNDING * np.maximum(size - self.size, 0)

    def _at(self, model: Bilinear, z: Array) -> tuple[Array, Array, Array]:
        """The values, the change of the log probabilities, and the new size."""
        values = self.gaps.values(model, z)
        interaction = model.interaction(values)
        size = largest(interaction.T)
        change = self.profile.residuals(interaction - self.interaction)
        if size.max() > 1e4:  # the first pass cancels huge numbers
            change = self.profile.residuals(change)
        return values, change, size

    def _resolved(
        self, model: Bilinear, z: Array, values: Array, miss: Array
    ) -> tuple[Array, Array, Array]:
        """Solve the carriers again, so that the fit moves as the step promised."""
        places = model.carrying
        slopes = self.gaps.jacobian(model, values, model.carriers)
        held = (z == model.floor) | self.idle
        slopes = self.profile.residuals(slopes) * ~held[places]
        weighted = (slopes * self.profile.weights[:, None]).swapaxes(0, 1)
        gram = times(weighted, slopes)
        diagonal = diagonals(gram)
        diagonal += ROUNDING_ERROR * diagonal + TINY_SQUARE
        z[places] += solve(gram, times(weighted, miss))[0]
        return self._at(model, np.maximum(z, model.floor))


class _Quadratic:
    """The profile log-likelihood to second order, at each member's point."""

    def __init__(self, model: Bilinear, now: EngineRuns) -> None:
        self.model = model
        self.now = now
        fitted = np.exp(now.log_prob)
        self.sparse = ~now.shares.all(axis=0)
        self.interaction = model.interaction(now.values)
        size = self.size = largest(self.interaction.T)
        far = self.far = (size > _FAR) & self.sparse
        vanishing = (fitted < 1e-4 / now.cases) & (now.log_prob > -200)
        self.at_limit = ((size > 30) | vanishing.any(axis=0)) & self.sparse
        # A trace of weight keeps vanishing cells from springing back unseen.
        weights = fitted + (1e-3 * _LIMIT / now.cases) / (1 + now.log_prob**2)
        profile = self.profile = Profile(model, weights)
        excess = now.shares - fitted
        self.effects = profile.fitted(excess)
        self.effects_gain = _dot(excess, self.effects) / 2
        excess -= weights * self.effects

        gaps = self.gaps = Gaps.at(model, now.values, ranked := bool(far.any()))
        for vector in model.patterns * ranked:
            slopes = profile.residuals(gaps.jacobian(model, now.values, [vector]))
            slopes *= weights[:, None] ** 0.5
            gaps.whiten(model, vector, now.values, slopes, far)
        raw = gaps.jacobian(model, now.values, range(len(model.vectors)))
        z = gaps.z
        self.jacobian = profile.residuals(raw)
        transposed = self.jacobian.swapaxes(0, 1)
        hessian = times(transposed, self.jacobian * weights[:, None])
        gradient = self.gradient = times(transposed, excess)
        curvature = diagonals(hessian).copy()
        # A column that the log-linear part explains leaves only rounding error.
        total = np.einsum("cib,cib,cb->ib", raw, raw, weights)
        self.idle = curvature <= 1e-22 * total + 1e-60
        scale = self.scale = np.sqrt(np.where(self.idle, 1, curvature))
        hessian -= gaps.second_order(model, now.values, excess)
        # A gap that its own Newton step would hardly move is stepped in its logarithm.
        self.geometric = far & (abs(gradient) < 0.3 * curvature * abs(z))
        diagonals(hessian)[:] -= gradient / np.where(self.geometric, z, np.inf)
        hessian /= scale[:, None] * scale
        self.hessian = hessian + gaps.stiffness(model, now.values, scale * ~self.idle)
        self.closing = (model.floor == 0) & (gradient <= -z * curvature)

    def residual(self) -> Array:
        """Of the KKT conditions."""
        z = self.gaps.z
        gradient = self.gradient
        scale = self.scale
        slack = np.where(self.closing, z * scale, gradient / np.maximum(scale, 1))
        # At infinity a gradient has no natural scale, but the gain that it offers has.
        offered = np.where(self.closing, -gradient * z, (gradient / scale) ** 2 / 2)
        found = largest((np.where(self.at_limit, offered, slack) * ~self.idle).T)
        return np.maximum(found - 3 * _ROUNDING * self.size * self.at_limit, 0)

    def _damped_step(self, damping: Array) -> Array:
        """Within the bounds, in units of the scale. The damping is raised as needed."""
        room = self.gaps.z * self.scale
        gradient = self.gradient / self.scale
        held = self.closing | self.idle
        step = np.zeros(room.shape)
        least = np.where((self.model.floor == 0) & ~self.geometric, -room, -np.inf)
        pending = np.arange(room.shape[1])
        for _ in range(20):
            hessian = self.hessian.take(pending, -1)
            fixed = held[:, pending]
            forced = np.where(fixed & ~self.idle[:, pending], -room[:, pending], 0)
            rhs = np.where(fixed, forced, gradient[:, pending] - times(hessian, forced))
            hessian *= ~(fixed[:, None] | fixed)
            diagonals(hessian)[:] += np.where(fixed, 1, damping[pending])
            found, positive = solve(hessian, rhs)
            step[:, pending] = found
            if len(failed := pending[~positive]):
                nudge = 1e-2 * np.minimum(self.now.gain[failed], 1e-2)
                damping[failed] = 10 * damping[failed] + nudge
            crossing = ~fixed & (found < least[:, pending])
            held[:, pending] = fixed | crossing
            if not len(pending := pending[~positive | crossing.any(axis=0)]):
                break
        return step

    def path(self, damping: Array) -> tuple[_Path, Array]:
        """The path of the step, and whether the damping leaves it much as it is."""
        now = self.now
        step = self._damped_step(damping)
        second_order = _dot(step, times(self.hessian, step))
        undamped = damping * _dot(step, step) <= second_order + TINY_SINGLE
        step /= self.scale
        promised = _dot(step, self.gradient) - second_order / 2 + self.effects_gain
        rise = (self.effects * (now.log_prob > -20)).max(axis=0)
        path = _Path(
            self.gaps,
            self.profile,
            now.shares,
            now.log_prob,
            self.interaction,
            self.size,
            step,
            step / np.where(self.geometric, self.gaps.z, np.inf),
            self.idle,
            self.effects / np.maximum(rise / 2, 1),
            times(self.jacobian, step),
            promised,
            # Only a miss that costs a fair part of the gain is worth mending.
            np.where(self.far & (not self.model.concave), 0.2 * promised, np.inf),
        )
        return path, undamped


def _advance(model: Bilinear, now: EngineRuns, pace: _Pace, tol: float) -> Array:
    """One step of each member, in place. Returns who is on the way to infinity."""
    local = _Quadratic(model, now)
    path, undamped = local.path(pace.damping)
    promised = path.promised
    before = pace.llf
    now.values = now.values.copy()
    now.log_prob = now.log_prob.copy()
    pace.llf = before.copy()

    def attempt(chosen: Array, length: float, slack: float = 0.0) -> Array:
        some = path if len(chosen) == len(before) else path.take(chosen)
        values, log_prob, llf, merit = some.moved(model, length)
        better = merit > pace.llf[chosen] - slack
        kept = chosen[better]
        pace.llf[chosen[better]] = llf[better]
        now.values[:, kept] = values[:, better]
        now.log_prob[:, kept] = log_prob[:, better]
        return better

    chosen = np.arange(len(before))
    taken = attempt(chosen, 1.0, 2e-15)
    quality = np.where(
        abs(promised) < ROUNDING_ERROR, taken, (pace.llf - before) / promised
    )
    at_limit = np.maximum(
        _LIMIT / now.cases, ROUNDING_ERROR + 3 * _ROUNDING * local.size
    )
    enough = np.where(local.at_limit, at_limit, tol**1.5)  # a step squares the error
    # Along an exponential tail a step gains more than it promised, so go further.
    eager = (promised > enough) & (pace.quiet < 2) & local.sparse
    longer = chosen[eager & (quality > 1.1)]
    for length in (2.5, 6.0):
        longer = longer[attempt(longer, length)] if len(longer) else longer
    shorter = chosen[~taken]
    lengths = np.full(len(shorter), 0.3)
    backtrack(
        lambda some, _: attempt(shorter[some], lengths[some[0]]), lengths, 2, 1 / 6
    )

    still = pace.llf - before < np.maximum(enough, 1e-15)
    pace.quiet = (pace.quiet + 1) * still
    now.gain = abs(promised)
    now.residual = local.residual()
    allowed = np.where(local.at_limit, _RESIDUAL, max(_RESIDUAL, 100 * tol))
    now.converged = (now.gain < enough) & undamped & (now.residual < allowed)
    now.converged |= (pace.quiet >= 5) & (now.residual < _RESIDUAL)
    eased = np.minimum(pace.damping / 5, now.gain)
    raised = pace.damping * np.where(quality > 0.2, 1, 8)
    pace.damping = np.where(quality > 0.6, eased, raised).clip(1e-15, 1e6)
    return local.at_limit


def ascended(
    model: Bilinear, now: EngineRuns, best: Array, lags: Array, tol: float
) -> EngineRuns:
    """At each step, those stop that lag further than that behind their ``best``."""
    count = len(now.source)
    done = []
    history = np.full((_WINDOW, count), -np.inf)
    damping = np.full(count, 1e-3)
    pace = _Pace(now.llf(), history, damping, np.zeros(count, dtype=int))
    for iteration, lag in enumerate(lags):
        _progress.pulse()
        at_limit = _advance(model, now, pace, tol)
        now.iterations = now.iterations + 1
        # Valleys within valleys outrun double precision a little short of the limit.
        recent = (pace.llf - pace.history[iteration % _WINDOW]) * now.cases
        stalled = at_limit & (recent < _STALL * (1 + (iteration / 25) ** 2))
        now.converged |= stalled & (now.residual < _RESIDUAL)
        pace.history[iteration % _WINDOW] = pace.llf
        # Steps that fail by rounding alone drive the damping up until nothing moves.
        pace.damping[pace.quiet == _WINDOW] = 1e-3
        going = np.zeros(len(now.source), dtype=bool)
        going[now.leaders(pace.llf)] = True
        np.maximum.at(best, now.source, pace.llf)
        behind = (best[now.source] - pace.llf - 10 * now.gain) * now.cases
        going &= ~now.converged & (pace.quiet < 2 * _WINDOW) & (behind <= lag)
        if not going.any():
            break
        if not going.all():
            now, stopped = now.parted(going)
            pace = pace.take(going.nonzero()[0])
            done.append(stopped)
    return EngineRuns.join([*done, now])
