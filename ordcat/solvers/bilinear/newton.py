"""Newton's method on all vectors at once, which also reaches maxima at infinity.

With empty cells the likelihood may rise for ever along a valley in which some gaps
between scores grow and others shrink, while their products stay as they are. Three
things make that valley straight. The log-linear effects are profiled out. Steps
multiply the gaps instead of adding to them. And the vectors in which the model is
linear are solved again after each step (variable projection).

The batch is the first axis here.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ordcat import _progress
from ordcat._common import Array
from ordcat.solvers.bilinear.coordinates import Gaps, Profile
from ordcat.solvers.bilinear.model import Bilinear, leaders
from ordcat.solvers.problem import Batch, largest
from ordcat.solvers.systems import solve_positive

_FAR = 4.0  # past this interaction, a table with empty cells may be in such a valley
_LIMIT = 1e-7  # the log-likelihood that may be left to gain on the way to infinity
_RESIDUAL = 1e-6  # by which a fit that stands still may miss the KKT conditions
_WINDOW, _STALL = 12, 5e-5  # so many steps gain this little only at the limit
_ROUNDING = 3e-17  # of the log-likelihood per case, for each unit of the interaction


@dataclass
class Ascent(Batch):
    table: Array
    shares: Array  # (batch, cells)
    cases: Array
    log_prob: Array
    values: Array
    llf: Array
    damping: Array
    gain: Array  # that the last step promised
    quiet: Array  # the steps in a row that gained next to nothing
    converged: Array
    residual: Array
    starts: Array  # how many starts have met in this member


def _llf(shares: Array, log_prob: Array) -> Array:
    found = (shares * log_prob - np.exp(np.minimum(log_prob, 50))).sum(axis=1)
    return np.where(found < 0, found, -np.inf)  # above 0, a start has broken down


class _Step:
    """The quadratic model at each member's point, and moves from there."""

    def __init__(self, model: Bilinear, now: Ascent) -> None:
        self.model, self.now, self.gaps = model, now, Gaps(model, now.values)
        fitted, z = np.exp(now.log_prob), self.gaps.z
        # A trace of weight keeps vanishing cells from springing back unseen.
        self.weights = fitted + 1e-3 * _LIMIT / now.cases[:, None] / (
            1 + now.log_prob**2
        )
        self.profile = Profile(model.design, self.weights)
        self.effects = self.profile.step(now.shares - fitted)
        excess = now.shares - fitted - self.weights * self.effects
        self.effects_gain = ((now.shares - fitted) * self.effects).sum(axis=1) / 2
        self.interaction = self._interaction(now.values)
        size = self.size = largest(self.interaction)
        self.far = (size > _FAR) & (now.shares == 0).any(axis=1)
        self.at_limit = (size > 30) | (
            (fitted * now.cases[:, None] < 1e-4) & (now.log_prob > -200)
        ).any(axis=1)
        self.at_limit &= (now.shares == 0).any(axis=1)

        for vector in model.patterns * bool(self.far.any()):
            slopes = self.profile.residuals(self.gaps.jacobian(now.values, [vector]))
            self.gaps.whiten(
                vector, now.values, slopes * self.weights[..., None] ** 0.5, self.far
            )
        raw = self.gaps.jacobian(now.values, range(len(model.vectors)))
        self.jacobian = self.profile.residuals(raw)
        hessian = (self.jacobian * self.weights[:, :, None]).swapaxes(
            1, 2
        ) @ self.jacobian
        self.gradient = (excess[:, None] @ self.jacobian)[:, 0]
        curvature = np.einsum("bii->bi", hessian).copy()
        # A column that the log-linear part explains leaves only rounding error.
        self.idle = (
            curvature <= 1e-22 * (self.weights[:, None] @ (raw * raw))[:, 0] + 1e-60
        )
        self.scale = np.sqrt(np.where(self.idle, 1, curvature))
        self.resolving = self.far & (not model.concave)
        hessian -= self.gaps.bend(now.values, excess)
        # A gap that its own Newton step would hardly move is stepped in its logarithm.
        self.geometric = self.far[:, None] & (
            abs(self.gradient) < 0.3 * curvature * abs(z)
        )
        np.einsum("bii->bi", hessian)[:] -= self.gradient / np.where(
            self.geometric, z, np.inf
        )
        self.hessian = hessian / (self.scale[:, :, None] * self.scale[:, None])
        self.gaps.stiffen(self.hessian, now.values, self.scale * ~self.idle)
        self.closing = self.gaps.bounded & (self.gradient <= -z * curvature)
        slack = np.where(
            self.closing, z * self.scale, self.gradient / np.maximum(self.scale, 1)
        )
        self.residual = largest(slack * ~self.idle)
        # At infinity a gradient has no natural scale, but the gain that it offers has.
        offered = np.where(
            self.closing, -self.gradient * z, (self.gradient / self.scale) ** 2 / 2
        )
        beyond_rounding = np.maximum(
            largest(offered * ~self.idle) - 3 * _ROUNDING * size, 0
        )
        self.residual[self.at_limit] = beyond_rounding[self.at_limit]

    def _interaction(self, values: Array) -> Array:
        return self.model.interaction(values.T).reshape(-1, len(values)).T

    def direction(self) -> tuple[Array, Array]:
        """The damped step in z, within the bounds, and the gain that it promises."""
        now, bounded = self.now, self.gaps.bounded
        room, gradient = self.gaps.z * self.scale, self.gradient / self.scale
        held, step = self.closing | self.idle, np.zeros(room.shape)
        pending, eye = np.arange(len(room)), np.eye(room.shape[1])
        for _ in range(20):
            hessian, fixed = self.hessian[pending], held[pending]
            forced = -room[pending] * (fixed & ~self.idle[pending])
            rhs = gradient[pending] - (hessian @ forced[:, :, None])[:, :, 0]
            free = ~fixed[:, :, None] & ~fixed[:, None]
            damped = np.where(
                free, hessian + now.damping[pending, None, None] * eye, eye
            )
            step[pending], positive = solve_positive(
                damped, np.where(fixed, forced, rhs)
            )
            now.damping[pending[~positive]] *= 10
            now.damping[pending[~positive]] += 1e-2 * np.minimum(
                now.gain[pending[~positive]], 1e-2
            )
            crossing = (
                bounded
                & ~fixed
                & ~self.geometric[pending]
                & (step[pending] < -room[pending])
            )
            held[pending] |= crossing
            if not len(pending := pending[~positive | crossing.any(axis=1)]):
                break
        bend = np.einsum("bi,bi->b", step, (self.hessian @ step[:, :, None])[:, :, 0])
        self.undamped = now.damping * (step**2).sum(axis=1) <= bend + 1e-30
        self.promised = (step * gradient).sum(axis=1) - bend / 2 + self.effects_gain
        step /= self.scale
        self.wanted = (self.jacobian @ step[:, :, None])[:, :, 0]
        return step, self.promised

    def moved(
        self, step: Array, chosen: Array, length: float
    ) -> tuple[Array, Array, Array, Array]:
        """The values, log probabilities and log-likelihood some way along the step."""
        gaps, now = self.gaps, self.now
        z, step = gaps.z[chosen], length * step[chosen]
        ratio = step / np.where(self.geometric[chosen], z, np.inf)
        curved = self.geometric[chosen] & (ratio > -2.5 * max(length, 1))
        z = np.where(curved, z * np.exp(np.minimum(ratio, 5)), z + step)
        z = np.where(gaps.bounded, np.maximum(z, 0), z)
        values = gaps.values(z, chosen)
        change = self._change(values, chosen)
        again = np.flatnonzero(self.resolving[chosen])
        if len(again):
            miss = length * self.wanted[chosen[again]] - change[again]
            # Only a miss that costs a fair part of the gain is worth mending.
            costly = (miss**2 * self.weights[chosen[again]]).sum(
                axis=1
            ) > 0.2 * self.promised[chosen[again]]
            again, miss = again[costly], miss[costly]
        if len(again):
            values[again] = self._resolved(z[again], values[again], miss, chosen[again])
            change[again] = self._change(values[again], chosen[again])
        effects = self.effects[chosen]
        shrink = min(length, 1) / np.maximum(
            effects.max(axis=1, where=now.log_prob[chosen] > -20, initial=0) / 2, 1
        )
        log_prob = now.log_prob[chosen] + change + effects * shrink[:, None]
        # Growth must gain more than the rounding error that it brings.
        growth = largest(self._interaction(values)) - self.size[chosen]
        llf = _llf(now.shares[chosen], log_prob)
        return values, log_prob, llf, llf - _ROUNDING * np.maximum(growth, 0)

    def _change(self, values: Array, chosen: Array) -> Array:
        interaction = self._interaction(values)
        change = self.profile.residuals(
            (interaction - self.interaction[chosen])[:, :, None], chosen
        )
        if largest(interaction).max() > 1e4:  # the first pass cancels huge numbers
            change = self.profile.residuals(change, chosen)
        return change[:, :, 0]

    def _resolved(self, z: Array, values: Array, miss: Array, chosen: Array) -> Array:
        """Solve the carriers again, so that the fit moves as the step promised."""
        gaps, places = self.gaps, self.gaps.carriers
        slopes = self.profile.residuals(
            gaps.jacobian(values, self.model.carriers, chosen), chosen
        )
        slopes *= ~(gaps.bounded & (z == 0) | self.idle[chosen])[:, None, places]
        weighted = (slopes * self.weights[chosen, :, None]).swapaxes(1, 2)
        gram = weighted @ slopes
        diagonal = np.einsum("bii->bi", gram)
        diagonal += 1e-14 * diagonal + 1e-200
        z[:, places] += solve_positive(gram, (weighted @ miss[:, :, None])[:, :, 0])[0]
        return gaps.values(np.where(gaps.bounded, np.maximum(z, 0), z), chosen)


def _advance(model: Bilinear, now: Ascent, tol: float) -> Array:
    """One step of each member, in place. Returns who is on the way to infinity."""
    local = _Step(model, now)
    step, promised = local.direction()
    chosen, before = np.arange(len(step)), now.llf.copy()

    def attempt(chosen: Array, length: float, slack: Array | float = 0.0) -> Array:
        values, log_prob, llf, merit = local.moved(step, chosen, length)
        better = merit > now.llf[chosen] - slack
        kept = chosen[better]
        trial.values[kept], trial.log_prob[kept] = values[better], log_prob[better]
        now.llf[kept] = llf[better]
        return better

    trial = replace(now, values=now.values.copy(), log_prob=now.log_prob.copy())
    taken = attempt(chosen, 1.0, 2e-15)
    quality = np.where(abs(promised) < 1e-14, taken, (now.llf - before) / promised)
    enough = np.where(
        local.at_limit,
        np.maximum(_LIMIT / now.cases, 1e-14 + 3 * _ROUNDING * local.size),
        tol**2,
    )
    # Along an exponential tail a step gains more than it promised, so go further.
    eager = (promised > enough) & (now.quiet < 2) & (now.shares == 0).any(axis=1)
    longer = chosen[eager & (quality > 1.1)]
    for length in (2.5, 6.0):
        longer = longer[attempt(longer, length)] if len(longer) else longer
    shorter = chosen[~taken]
    for length in (0.3, 0.05):
        shorter = shorter[~attempt(shorter, length)] if len(shorter) else shorter
    now.values, now.log_prob = trial.values, trial.log_prob

    now.quiet = np.where(now.llf - before < np.maximum(enough, 1e-15), now.quiet + 1, 0)
    now.gain, now.residual = abs(promised), local.residual
    now.converged = (now.gain < enough) & local.undamped & (now.residual < _RESIDUAL)
    now.converged |= (now.quiet >= 5) & (now.residual < _RESIDUAL)
    eased = np.minimum(now.damping / 5, now.gain)
    now.damping = np.where(
        quality > 0.6, eased, now.damping * np.where(quality > 0.2, 1, 8)
    ).clip(1e-15, 1e6)
    return local.at_limit


def ascend(
    model: Bilinear, members: Ascent, best: Array, lags: Array, tol: float
) -> None:
    """Climb in place. At each step, those stop that lag further behind ``best``."""
    members.llf = _llf(members.shares, members.log_prob)
    live = np.flatnonzero(np.isfinite(members.llf))
    now, history = members.take(live), np.full((_WINDOW, len(members.llf)), -np.inf)
    for iteration, lag in enumerate(lags if len(live) else ()):
        _progress.pulse()
        at_limit = _advance(model, now, tol)
        # Valleys within valleys outrun double precision a little short of the limit.
        recent = (now.llf - history[iteration % _WINDOW, live]) * now.cases
        stalled = at_limit & (recent < _STALL * (1 + (iteration / 25) ** 2))
        now.converged |= stalled & (now.residual < _RESIDUAL)
        history[iteration % _WINDOW, live] = now.llf
        # Steps that fail by rounding alone drive the damping up until nothing moves.
        now.damping[now.quiet == _WINDOW] = 1e-3
        ahead = np.zeros(len(live), dtype=bool)
        ahead[leaders(now.table, now.llf, now.log_prob.T, now.cases, now.starts)] = True
        members.put(live, now)
        np.maximum.at(best, now.table, now.llf)
        behind = (best[now.table] - now.llf - 10 * now.gain) * now.cases
        going = ahead & ~now.converged & (now.quiet < 2 * _WINDOW) & (behind <= lag)
        if not going.any():
            break
        if not going.all():
            live, now = live[going], now.take(going)
