"""Newton's method on all vectors at once, which also reaches maxima at infinity.

With empty cells the likelihood may rise for ever along a valley in which some gaps
between scores grow and others shrink, while their products stay as they are. Three
things make that valley straight. The log-linear effects are profiled out. Steps
multiply the gaps instead of adding to them. And the vectors in which the model is
linear are solved again after each step (variable projection).

The batch is the first axis here.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ordcat._common import Array
from ordcat.solvers.bilinear.model import Bilinear, Factor, leaders, spans_of
from ordcat.solvers.bilinear.sweeps import centre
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


def _first(cells: Array) -> Array:
    return np.moveaxis(cells, -1, 0)


class _Profile:
    """Weighted least squares on the log-linear part, within each run of cells."""

    def __init__(self, design: Array, weights: Array) -> None:
        self.weights = weights.reshape(len(weights), -1, len(design), 1)
        gram = (design * self.weights).swapaxes(2, 3) @ design
        diagonal = np.einsum("bsii->bsi", gram)
        diagonal += 1e-13 * diagonal + 1e-200
        # Vanishing cells can split a table, and an inverse would then be all noise.
        self.basis = design @ np.linalg.inv(np.linalg.cholesky(gram)).swapaxes(2, 3)
        self.dual = (self.basis * self.weights).swapaxes(2, 3)

    def residuals(self, columns: Array, chosen: Array | slice = slice(None)) -> Array:
        """Of each column of (batch, cells, columns)."""
        runs = columns.reshape(len(columns), *self.basis.shape[1:3], columns.shape[2])
        chosen = slice(None) if len(columns) == len(self.basis) else chosen
        return (runs - self.basis[chosen] @ (self.dual[chosen] @ runs)).reshape(
            columns.shape
        )

    def step(self, excess: Array) -> Array:
        """Newton's change of the log probabilities, for observed less fitted shares."""
        score = self.basis.swapaxes(2, 3) @ excess.reshape(self.weights.shape)
        return (self.basis @ score).reshape(excess.shape)


class _Gaps:
    """Each vector in its cone's coordinates z; for scores, the gaps between levels."""

    def __init__(self, model: Bilinear, values: Array) -> None:
        self.model, self.bases, self.readers = model, [], []
        self.origin = np.zeros(values.shape)
        for (cone, _), span in zip(model.vectors, model.spans, strict=True):
            if cone.sortable:
                ranks = values[:, span].argsort(axis=1).argsort(axis=1)
                self.bases.append(1.0 * (ranks[:, :, None] > np.arange(cone.size - 1)))
                self.readers.append(
                    np.diff(
                        1.0 * (ranks[:, None] == np.arange(cone.size)[:, None]), axis=1
                    )
                )
            else:
                self.bases.append(
                    np.broadcast_to(cone.basis, (len(values), *cone.basis.shape))
                )
                self.readers.append(cone.coordinates[None])
        self.spans = spans_of([basis.shape[2] for basis in self.bases])
        self.bounded = np.array(
            [b for cone, _ in model.vectors for b in cone.bounded], bool
        )
        places = np.arange(len(self.bounded))
        self.carriers = np.concatenate(
            [places[:0], *(places[self.spans[k]] for k in model.carriers)]
        )
        parts = [self.read(k, values[:, span]) for k, span in enumerate(model.spans)]
        parts = [z * (abs(z) > 1e-15 * largest(z)[:, None]) for z in parts]
        self.z = np.hstack([values[:, :0], *parts])
        self.z = np.where(self.bounded, np.maximum(self.z, 0), self.z)

    def whiten(self, vector: int, values: Array, slopes: Array, chosen: Array) -> None:
        """Measure a vector from where it stands, in units of its information.

        Layers of very different strength each pin down their own part of a pattern,
        and in fixed coordinates Newton's system would square the ratio between them.
        """
        triangle = np.linalg.qr(np.nan_to_num(slopes[chosen]), "r")
        diagonal = np.einsum("bii->bi", triangle)
        diagonal[:] = np.copysign(
            abs(diagonal) + 1e-14 * largest(diagonal)[:, None] + 1e-100, diagonal
        )
        basis = self.bases[vector] = self.bases[vector].copy()
        basis[chosen] = basis[chosen] @ np.linalg.inv(triangle)
        span = self.model.spans[vector]
        self.origin[chosen, span] = values[chosen, span]
        self.z[chosen, self.spans[vector]] = 0

    def read(self, vector: int, values: Array) -> Array:
        return (self.readers[vector] @ values[:, :, None])[:, :, 0]

    def values(self, z: Array, chosen: Array) -> Array:
        pairs = zip(self.bases, self.spans, strict=True)
        values = np.hstack(
            [z[:, :0], *((b[chosen] @ z[:, s, None])[:, :, 0] for b, s in pairs)]
        )
        values += self.origin[chosen]
        for (_, weights), span in zip(
            self.model.vectors, self.model.spans, strict=True
        ):
            centre(centred := values[:, span].T.copy(), weights)
            values[:, span] = centred.T
        return values

    def laid(self, factor: Factor, chosen: Array | slice = slice(None)) -> Array:
        basis = self.bases[factor.vector][chosen]
        return basis.reshape(len(basis), *self.model.laid(factor.axes), basis.shape[2])

    def jacobian(
        self, values: Array, vectors: Sequence[int], chosen: Array | slice = slice(None)
    ) -> Array:
        """Of the interaction in the coordinates of some vectors, (batch, cells, z)."""
        model = self.model
        spans = spans_of([self.bases[vector].shape[2] for vector in vectors])
        width = spans[-1].stop if spans else 0
        found = np.empty((len(values), *model.shape, width))
        for vector, span in zip(vectors, spans, strict=True):
            parts = (
                self.laid(product.factors[place], chosen)
                * _first(model.multiplied(product, values.T, place))[..., None]
                for product, place in model.uses[vector]
            )
            found[..., span] = functools.reduce(np.add, parts)
        return found.reshape(len(values), model.cells, width)

    def bend(self, values: Array, excess: Array) -> Array:
        """The sum over cells of ``excess`` times the interaction's Hessian."""
        model, (batch, n) = self.model, self.z.shape
        found = np.zeros((batch, n, n))
        for product in model.products:
            for (a, left), (b, right) in itertools.combinations(
                enumerate(product.factors), 2
            ):
                weights = excess.reshape(batch, *model.shape) * _first(
                    model.multiplied(product, values.T, a, b)
                )
                if {*left.axes} & {*right.axes}:
                    sides = self.laid(left) * weights[..., None], self.laid(right)
                    first, second = (
                        np.broadcast_to(s, (*weights.shape, s.shape[-1])).reshape(
                            batch, model.cells, -1
                        )
                        for s in sides
                    )
                    block = first.swapaxes(1, 2) @ second
                else:
                    first, second = self.bases[left.vector], self.bases[right.vector]
                    kept = [0, *(k + 1 for k in left.axes + right.axes)]
                    pairs = np.einsum(weights, range(weights.ndim), kept)
                    block = (
                        first.swapaxes(1, 2)
                        @ pairs.reshape(batch, first.shape[1], -1)
                        @ second
                    )
                rows, cols = self.spans[left.vector], self.spans[right.vector]
                found[:, rows, cols] += block
                found[:, cols, rows] += block.swapaxes(1, 2)
        return found


class _Step:
    """The quadratic model at each member's point, and moves from there."""

    def __init__(self, model: Bilinear, now: Ascent) -> None:
        self.model, self.now, self.gaps = model, now, _Gaps(model, now.values)
        fitted, z = np.exp(now.log_prob), self.gaps.z
        # A trace of weight keeps vanishing cells from springing back unseen.
        self.weights = fitted + 1e-3 * _LIMIT / now.cases[:, None] / (
            1 + now.log_prob**2
        )
        self.profile = _Profile(model.design, self.weights)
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
        self._identify()
        self.closing = self.gaps.bounded & (self.gradient <= -z * curvature)
        slack = np.where(
            self.closing, z * self.scale, self.gradient / np.maximum(self.scale, 1)
        )
        self.residual = largest(slack * ~self.idle)
        # At infinity a gradient has no natural scale, but the gain that it offers has.
        offered = np.where(
            self.closing, -self.gradient * z, (self.gradient / self.scale) ** 2 / 2
        )
        self.residual[self.at_limit] = largest(offered * ~self.idle)[self.at_limit]

    def _interaction(self, values: Array) -> Array:
        return self.model.interaction(values.T).reshape(-1, len(values)).T

    def _identify(self) -> None:
        """Stiffen the directions that leave the fit alone."""
        model, gaps = self.model, self.gaps
        lengths = [(k, k) for k in range(len(model.vectors)) if k not in model.carriers]
        for vector, other in [*lengths, *model.mixing]:
            span = gaps.spans[vector]
            direction = gaps.read(vector, self.now.values[:, model.spans[other]])
            direction = _unit(direction * self.scale[:, span] * ~self.idle[:, span])
            self.hessian[:, span, span] += direction[:, :, None] * direction[:, None]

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


def _unit(vectors: Array) -> Array:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-200)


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
    model: Bilinear, members: Ascent, best: Array, maxiter: int, tol: float
) -> None:
    """Climb in place. A member stops once it cannot catch ``best``, by table."""
    members.llf = _llf(members.shares, members.log_prob)
    live = np.flatnonzero(np.isfinite(members.llf))
    now, history = members.take(live), np.full((_WINDOW, len(members.llf)), -np.inf)
    for iteration in range(maxiter * bool(len(live))):
        at_limit = _advance(model, now, tol)
        # Valleys within valleys outrun double precision a little short of the limit.
        recent = (now.llf - history[iteration % _WINDOW, live]) * now.cases
        stalled = at_limit & (recent < _STALL * (1 + (iteration / 25) ** 2))
        now.converged |= stalled & (now.residual < _RESIDUAL)
        history[iteration % _WINDOW, live] = now.llf
        ahead = np.zeros(len(live), dtype=bool)
        ahead[leaders(now.table, now.llf, now.log_prob.T, now.cases, now.starts)] = True
        members.put(live, now)
        np.maximum.at(best, now.table, now.llf)
        behind = (best[now.table] - now.llf - 10 * now.gain) * now.cases
        going = (
            ahead
            & ~now.converged
            & (now.quiet < 2 * _WINDOW)
            & (behind <= 0.5 * 0.6**iteration)
        )
        if not going.any():
            break
        if not going.all():
            live, now = live[going], now.take(going)
