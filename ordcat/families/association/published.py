"""The published algorithms for the R, C and RC models, as ``method=`` names them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from ordcat._common import Array, Limit, slices
from ordcat._tolerances import HALF_PRECISION, TINY
from ordcat.exceptions import SpecificationError
from ordcat.families.association.estimation import at_scores, by_engine
from ordcat.families.association.products import Products
from ordcat.likelihood.specification import Fitting
from ordcat.solvers.pooling import mean_ties, pooled, unidimensional
from ordcat.solvers.problem import Estimates

MOST_PATTERNS = Limit(2**14)


def _equality_patterns(count: int) -> Array:
    """Every choice of tied neighbours, as (count, patterns)."""
    MOST_PATTERNS.check(
        2.0**count, "Patterns for method='exhaustive'", "Leave method out."
    )
    return (np.arange(2**count) >> np.arange(count)[:, None]) % 2 == 1


def _spread_evenly(shares: Array, ties: Sequence[Array]) -> Array:
    """Give tied levels their pooled distribution, so that their scores come out equal.

    That is the fit of the collapsed table (Agresti, Chuang and Kezouh 1987, theorem 4).
    """
    for tied in ties:
        totals = shares.sum(axis=1) + TINY
        columns = [
            pooled(each / totals, totals, tied) for each in shares.swapaxes(0, 1)
        ]
        shares = np.stack(columns) * shares.sum(axis=1)
    return shares


class _Published:
    """Here tables are (rows, columns, batch), turned so that ordered scores rise."""

    def __init__(
        self,
        products: list[Products],
        in_cones: bool,
        counts: Array,
        estimator: Fitting,
    ) -> None:
        self.products = products
        self.counts = counts
        self.estimator = estimator
        self.parameterization = products[0].parameterization
        structure = self.structure = products[0].structure
        plain = structure.plain and structure.kind in ("R", "C", "RC")
        usable = plain and self.parameterization.informative_cells.all()
        vectors = products[0].model.vectors if in_cones else []
        cones = [cone for cone, _ in vectors]
        simple = all(cone.free or cone.sign for cone in cones)
        if not (usable and simple and len(cones) == len(structure.estimated)):
            raise SpecificationError(
                f"method={estimator.method!r} is for the plain R, C and RC models, "
                "with free, increasing or decreasing scores. Leave method out."
            )
        signs = dict(zip(structure.estimated, (c.sign for c in cones), strict=True))
        self.ordered = [bool(signs.get(k)) for k in (0, 1)]
        self.turns = [slice(None, None, signs.get(k) or 1) for k in (0, 1)]
        tables = counts.T.reshape(*structure.sizes, -1)
        self.tables = tables[self.turns[0], self.turns[1]]
        self.fixed = [None if k in signs else structure.fixed[k] for k in (0, 1)]

    def _tied_fit(
        self, tables: Array, ties: Sequence[Array], products: list[Products]
    ) -> Estimates:
        spread = _spread_evenly(tables, ties)[self.turns[0], self.turns[1]]
        flat = spread.reshape(-1, spread.shape[2]).T
        return by_engine(products, flat, self.estimator)

    def stepwise(self) -> Estimates:
        structure = self.structure
        estimator = self.estimator
        method = str(estimator.method)
        shares = self.tables / self.tables.sum(axis=(0, 1))
        with np.errstate(all="ignore"):
            *scores, log_prob, converged = unidimensional(
                method,
                shares,
                self.ordered,
                self.fixed,
                estimator.maxiter,
                estimator.tol,
            )
        x = np.zeros((len(self.counts), structure.n))
        x[:, structure.phi] = structure.bilinear
        for k, positions in structure.scores.items():
            found = scores[k][self.turns[k]]
            known = self.fixed[1 - k]
            found = found - np.average(found, 0, structure.weights[k])
            # The steps use fixed scores of length one.
            scale = 1 if known is None else np.linalg.norm(known - known.mean())
            x[:, positions[0, 0]] = found.T / scale
        cells = log_prob[self.turns[0], self.turns[1]].transpose(2, 0, 1)[:, None]
        estimates = at_scores(self.parameterization, x, cells)
        estimates.converged = converged
        return estimates

    def ritov_gilula(self, free: list[Products]) -> Estimates:
        """Pool by the unconstrained scores, and fit the collapsed table.

        Should that fit break the order, the same is done to it in turn.
        """
        structure = self.structure
        views = (self.tables, self.tables.transpose(1, 0, 2))
        ties = [np.zeros((len(view) - 1, view.shape[2]), dtype=bool) for view in views]
        for attempt in range(sum(structure.sizes)):
            found = self._tied_fit(self.tables, ties, free)
            if structure.bilinear:  # either way fits; the last ordered side decides
                last = int(self.ordered[1])
                scores = found.x[:, structure.scores[last][0, 0]].T[self.turns[last]]
                totals = views[last].sum(axis=1)
                centred = scores - np.average(scores, 0, totals)
                wrong = np.arange(len(totals)) @ (centred * totals) < 0
                for positions in structure.scores.values():
                    found.x[:, positions[0, 0]] *= np.where(wrong, -1, 1)[:, None]
            sides = [
                found.x[:, structure.scores[k][0, 0]].T[self.turns[k]]
                if known is None
                else np.tile(known[:, None], len(found.x))
                for k, known in enumerate(self.fixed)
            ]
            falls = [
                (np.diff(sides[k], axis=0) < -HALF_PRECISION) & self.ordered[k]
                for k in (0, 1)
            ]
            if not (broken := np.vstack(falls).any(axis=0)).any():
                break
            for k in itertools.compress((0, 1), self.ordered):
                more = falls[k] if attempt else mean_ties(views[k], sides[1 - k])
                ties[k] |= broken & more
        return found

    def exhaustive(self) -> Estimates:
        """The ordered fit under every pattern of equal neighbours; the best is kept."""
        gaps = np.repeat(self.ordered, np.subtract(self.structure.sizes, 1))
        choices = _equality_patterns(int(gaps.sum()))
        patterns = np.zeros((len(gaps), choices.shape[1]), bool)
        count = choices.shape[1]
        patterns[gaps] = choices
        parts = []
        for part in slices(len(self.counts), 8 * count * self.counts.shape[1]):
            size = part.stop - part.start
            ties = np.split(np.tile(patterns, size), [self.structure.sizes[0] - 1])
            tables = self.tables[:, :, part].repeat(count, 2)
            found = self._tied_fit(tables, ties, self.products)
            counts = self.counts[part].repeat(count, 0)
            llf = self.parameterization.outcomes.llf(counts, found.log_prob)
            best = (llf + 1e-8 * found.converged).reshape(size, count).argmax(axis=1)
            parts.append(found.take(best + count * np.arange(size)))
        return Estimates.join(parts)


def by_named_method(
    products: list[Products],
    in_cones: bool,
    free: Callable[[], list[Products]],
    counts: Array,
    estimator: Fitting,
) -> Estimates:
    """``in_cones`` says that the products carry all constraints, and ``free`` none."""
    published = _Published(products, in_cones, counts, estimator)
    parameterization = published.parameterization
    routes = {
        "exhaustive": published.exhaustive,
        "ritov-gilula": lambda: published.ritov_gilula(free()),
    }
    estimates = routes.get(str(estimator.method), published.stepwise)()
    estimates.multipliers = np.zeros((len(counts), len(parameterization.rows)))
    estimates.llf = parameterization.outcomes.llf(counts, estimates.log_prob)
    return estimates
