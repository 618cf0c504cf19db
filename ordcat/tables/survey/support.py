"""How much of a design an estimate rests on: its own df, and its variance's bias.

An estimate's variance comes from the clusters' totals of its influence. Fitting pulls
those totals towards 0, and a few clusters may hold most of them. Bell and McCaffrey
(2002) find the mean and the df of such a variance under a working model of independent
cases. With H[u] the information in cluster u, whitened so that they add up to the
identity, the totals for a direction g have the covariance

    C[u, v] = (g' H[u] g if u = v else 0) - g' H[u] H[v] g,

and the variance z' M z has the mean tr(M C) and tr(M C)² / tr(M C M C) df.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse, special

from ordcat._common import BATCH_ENTRIES, Array, Matrix, cached_property, slices
from ordcat._tolerances import LEAST_POSITIVE, NEGLIGIBLE
from ordcat.solvers.matrices import dense, row_sums, selection
from ordcat.tables.sampling import Calibration

# A direction of whose variance the design shows less than this lies within one cluster.
_UNSEEN = 0.02
# With less of the information than this in each cluster, no estimate is thin.
_SLIGHT_LEVERAGE = 0.02
# The usual df stay, as in other programs, if a 95% interval on them covers this often.
_ADEQUATE_COVERAGE = 0.9


class Support:
    """For the scores (outcomes, k) of possible outcomes, with their expected counts.

    ``groups`` numbers the table's patterns, and then the outcomes, by their predictors.
    """

    def __init__(
        self,
        totals: Matrix,
        form: Matrix,
        df: float,
        scores: Array,
        counts: Array,
        groups: Array,
    ) -> None:
        self.form = form
        self.df = df
        values, vectors = np.linalg.eigh((scores.T * counts) @ scores)
        kept = values > NEGLIGIBLE * values.max(initial=0)
        self.to_whitened = vectors[:, kept] * np.sqrt(values[kept])
        self.whitened = scores @ (vectors[:, kept] / np.sqrt(values[kept]))
        of_patterns, of_outcomes = np.split(groups, [totals.shape[1]])
        self.in_group = sparse.csr_array(
            selection(of_outcomes, groups.max() + 1, counts).T
        )
        by_group = sparse.csr_array(totals @ selection(of_patterns, groups.max() + 1))
        self.shares = by_group @ sparse.diags_array(
            1 / np.maximum(row_sums(by_group.T), LEAST_POSITIVE)
        )

    @cached_property
    def information(self) -> Array | None:
        """H, (clusters, k, k); None where no cluster matters, or they are too many."""
        size = self.whitened.shape[1]
        scores = self.whitened
        leverages = self.shares @ (self.in_group @ (scores**2).sum(axis=1))
        too_large = self.shares.shape[0] * size**2 > 5 * BATCH_ENTRIES
        if too_large or leverages.max(initial=0) < _SLIGHT_LEVERAGE:
            return None
        rows = (self.in_group @ (scores * scores[:, [k]]) for k in range(size))
        return np.stack([self.shares @ row for row in rows], axis=1)

    @cached_property
    def _sampled(self) -> Array:
        """The covariance that the design would show if nothing had been fitted."""
        assert self.information is not None
        return np.tensordot(self.form.diagonal(), self.information, 1)

    @cached_property
    def _unseen(self) -> Array:
        """Orthonormal directions in which the fit itself makes all totals 0."""
        if (information := self.information) is None:
            return np.zeros((self.whitened.shape[1], 0))
        mixed = (self.form @ information.reshape(len(information), -1)).reshape(
            information.shape
        )
        shown = self._sampled - np.tensordot(information, mixed, ([0, 1], [0, 1]))
        values, vectors = np.linalg.eigh(self._sampled)
        root = vectors[:, values > NEGLIGIBLE] / np.sqrt(values[values > NEGLIGIBLE])
        shares, axes = np.linalg.eigh(root.T @ shown @ root)
        return np.linalg.qr(root @ axes[:, shares < _UNSEEN])[0]

    def unseen_root(self) -> Array:
        """A root (k, r) of the scores' covariance there, for independent cases."""
        if not self._unseen.size:
            return self.to_whitened @ self._unseen
        inner = self._unseen.T @ self._sampled @ self._unseen
        return self.to_whitened @ self._unseen @ np.linalg.cholesky(inner)

    def moments(self, directions: Array) -> tuple[Array, Array]:
        """For each direction (row): its variance's mean over the truth, and its df."""
        bias = np.ones(len(directions))
        df = np.full(len(directions), float(self.df))
        if (information := self.information) is None:
            return bias, df
        whole = directions @ self.to_whitened
        unseen = whole @ self._unseen @ self._unseen.T
        # The unseen part is filled in from the whole design, and has its df.
        filled = ((unseen @ self._sampled) * unseen).sum(axis=1)
        form = self.form
        squares = self.form * self.form
        for part in slices(len(whole), 4 * information[:, 0].size):
            seen = (whole - unseen)[part]
            pulled = np.einsum("uij,mj->mui", information, seen, optimize=True)
            own = np.einsum("mui,mi->um", pulled, seen)
            flat = pulled.swapaxes(0, 1).reshape(len(own), -1)
            mixed = dense(form @ flat).reshape(len(own), len(seen), -1).swapaxes(0, 1)
            inner = pulled.swapaxes(1, 2) @ mixed
            truth = form.diagonal() @ own + filled[part]
            mean = truth - np.trace(inner, axis1=1, axis2=2)
            spread = (own * (squares @ own)).sum(axis=0) + (inner**2).sum(axis=(1, 2))
            spread -= 2 * (own.T * (mixed**2).sum(axis=2)).sum(axis=1)
            spread += filled[part] ** 2 / self.df
            known = (mean > NEGLIGIBLE * (whole[part] ** 2).sum(axis=1)) & (spread > 0)
            bias[part] = np.divide(mean, truth, out=bias[part], where=known)
            df[part] = np.divide(mean**2, spread, out=df[part], where=known)
        return bias.clip(max=1), df.clip(1, self.df)

    def calibration(self, directions: Array, always: bool) -> Calibration:
        """Unless ``always``, only where the design's own df are far too many."""
        bias, df = self.moments(directions)
        if always:
            return Calibration(df, bias**-0.5)
        usual = special.stdtrit(self.df, 0.975)
        is_thin = 2 * special.stdtr(df, usual * np.sqrt(bias)) - 1 < _ADEQUATE_COVERAGE
        return Calibration(
            np.where(is_thin, df, self.df), np.where(is_thin, bias**-0.5, 1)
        )
