"""What a model offers for quantities to be bound to."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ordcat._common import MAX_CELLS, Array, listing, suggestion
from ordcat._tolerances import NEGLIGIBLE
from ordcat.constraints.bound import Axis, BoundQuantity, cell_words, subscripted
from ordcat.exceptions import ConstraintError
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.tables.design import Design, is_b_spline
from ordcat.tables.labels import label_list


@dataclass
class Space:
    """A model's probabilities and parameters, as functions of one vector.

    The functions are made on demand, since most constraints need few of them.
    """

    model: str
    levels: Mapping[str, pd.Index]
    param_names: list[str]
    params: Callable[[], Function]
    # Whether a variable that a quantity leaves out could have changed its comparisons.
    sums_out: ClassVar[bool] = True
    groupings: Sequence[str] = field(default=(), kw_only=True)  # of random effects
    has_probabilities: bool = field(default=True, kw_only=True)

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        """The joint probabilities, up to a factor for each level of the ``free``."""
        raise ConstraintError(
            f"This quantity needs probabilities, and {self.model} has only its "
            "parameters. Use coef(), or a text such as 'a <= b'."
        )

    def odds(self, variables: Sequence[str], free: Collection[str]) -> Function:
        """As :meth:`margin`, up to a common factor too."""
        return self.margin(variables, free)

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        """P(variables | given), with the axes in that order."""
        joint = self.margin([*variables, *given])
        if not given:
            return joint
        totals = self.margin(given)
        below = functions.log(totals)[np.arange(joint.size) % totals.size]
        return functions.exp(functions.log(joint) - below) * ~joint.zero_rows()

    def standardized(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        """P(variables), with ``given`` set alike for every case."""
        raise ConstraintError(
            f"standardize=True needs predictors to adjust for, which this {self.model} "
            "does not have. Leave it out."
        )

    def stated_mean(self, variable: object, given: object) -> BoundQuantity | None:
        """The means of a continuous variable, if they are parameters."""
        return None

    @property
    def response(self) -> str | None:
        """That of a regression."""
        return None

    @property
    def predictors(self) -> Sequence[str]:
        """The variables on which the model conditions."""
        return ()

    @property
    def usual_variables(self) -> Sequence[str]:
        """Those of a quantity that names none."""
        return list(self.levels)

    @property
    def numbers(self) -> Sequence[str]:
        """The predictors that enter as numbers."""
        terms = self.formula_terms()
        return terms.design.numeric if terms else ()

    def adjusted_for(self, used: Collection[str]) -> list[str]:
        """The variables over which a standardized quantity of some others averages."""
        return [name for name in self.predictors or self.levels if name not in used]

    def shifts(
        self, response: str, by: str, given: Sequence[str]
    ) -> BoundQuantity | None:
        """The effects of a predictor, if they move every case's response alike."""
        return None

    def between_neighbours(self, slopes: BoundQuantity) -> BoundQuantity:
        """Slopes whose signs say which way the response shifts."""
        return slopes

    def formula_terms(self) -> Terms | None:
        return None

    def shape(self, variables: Sequence[str]) -> tuple[int, ...]:
        for name in set(variables) & set(self.groupings):
            raise ConstraintError(
                f"Quantities are averaged over the clusters of {name!r}. For single "
                "clusters use random_effects, or predict(effects='estimated')."
            )
        shape = tuple(len(self.levels[name]) for name in variables)
        size = math.prod(map(float, shape))
        MAX_CELLS.check(size, "Elements of a quantity", "Name fewer variables.")
        return shape

    def axis(self, variable: str) -> Axis:
        return Axis.of(variable, label_list(self.levels[variable]))

    def block(
        self, positions: Array, axes: list[Axis], title: str, **more: Any
    ) -> BoundQuantity:
        """Some parameters, laid along axes."""
        words = [f"{title}: {cell}" for cell in cell_words(axes)] if axes else [title]
        return BoundQuantity.labelled(
            self.params()[positions.ravel()], axes, words, **more
        )

    def levels_of(
        self, positions: Array, axes: list[Axis], title: str, seen: Array
    ) -> BoundQuantity:
        """Sets of scores, whose last axis is the levels."""
        axis = axes[-1].name
        return self.block(positions, axes, title, defined=seen, default_axis=axis)

    def scores(self, variable: str | None) -> list[BoundQuantity]:
        raise ConstraintError(
            f"This {self.model} has no estimated scores. AssociationModel has, as do "
            "rc() terms and link='stereotype'; here, order log_odds_ratios() or use "
            "stochastic_order()."
        )

    def strength(self) -> BoundQuantity:
        raise ConstraintError(f"{self.model} has no phi. AssociationModel has.")

    def strengths(self) -> list[BoundQuantity]:
        return [self.strength()]

    def of_term(self, term: str) -> Space:
        """With the scores and the strength of one rc() term alone."""
        raise ConstraintError("term= is for the rc() terms of a LogLinearModel.")

    def coef(self, term: str) -> BoundQuantity:
        """The effects of a term of the formula, or a single parameter."""
        names = self.param_names
        terms = self.formula_terms()
        if terms and (found := terms.bind(term, self.params())):
            return found
        if term not in names:
            raise ConstraintError(
                f"{self.model} has no term or parameter {term!r}. "
                f"{suggestion(term, [*(terms.names() if terms else ()), *names])} "
                "LogitModel and LogLinearModel have a term for each part of their "
                "formula."
            )
        return BoundQuantity.labelled(
            self.params()[np.array([names.index(term)])], [], term
        )


@dataclass
class Terms:
    """Where the columns of a design stand among a model's parameters."""

    design: Design
    positions: Array  # (equations, columns); -1 for a column that is left out
    equations: Axis | None = None

    def names(self) -> list[str]:
        return [term.name for term in self.design.effects]

    def parameters(self) -> dict[str, Array]:
        """The positions of each term's parameters."""
        found = (np.unique(self.positions[:, t.columns]) for t in self.design.effects)
        return {name: at[at >= 0] for name, at in zip(self.names(), found, strict=True)}

    def bind(self, name: str, params: Function) -> BoundQuantity | None:
        if (term := self.design.term(name)) is None:
            return None
        axes = [
            Axis.of(axis, labels)._replace(
                lacks_origin=is_b_spline(axis) and "include_intercept=True" not in axis
            )
            for axis, labels in term.axes.items()
        ]
        title = term.name
        words = subscripted(title, axes)
        parts = [
            params.mapped(selection(columns, params.size)).mapped(term.matrix)
            for columns in self.positions
        ]
        own = self.positions[:, term.columns]
        if self.equations is None or (own == own[0]).all():
            return BoundQuantity.labelled(parts[0], axes, words)
        side = self.equations
        words = [f"{word} for {side.name} {x}" for x in side.labels for word in words]
        return BoundQuantity.labelled(
            functions.concatenate(parts), [side, *axes], words
        )


@dataclass
class FormulaSpace(Space):
    terms: Terms | None

    def formula_terms(self) -> Terms | None:
        return self.terms


@dataclass
class CellSpace(FormulaSpace):
    """The space of a model with a probability for each cell of a table."""

    cells: Callable[[], Function]
    codes: Array
    fixed: Sequence[str]  # the variables whose joint margin is fixed by design
    shares: Array  # a point with that margin
    # The cells up to a factor for each fixed group, which is cheaper to differentiate.
    unscaled: Callable[[], Function] | None

    def _summing(self, variables: Sequence[str]) -> Array:
        axes = [list(self.levels).index(name) for name in variables]
        shape = self.shape(variables)
        where = np.ravel_multi_index(tuple(self.codes[:, axes].T), shape)
        return selection(where, math.prod(shape)).T

    def margin(self, variables: Sequence[str], free: Collection[str] = ()) -> Function:
        return self.cells().mapped(self._summing(variables))

    def odds(self, variables: Sequence[str], free: Collection[str]) -> Function:
        if self.unscaled is None or not set(self.fixed) <= set(free):
            return super().odds(variables, free)
        return self.unscaled().mapped(self._summing(variables))

    def conditional(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        if not given or not set(given) <= set(self.fixed):
            return super().conditional(variables, given)
        joint = self.margin([*variables, *given])
        totals = self._summing(given) @ self.shares
        return joint * np.resize(1 / np.where(totals > 0, totals, 1), joint.size)

    @property
    def predictors(self) -> Sequence[str]:
        return self.fixed

    def standardized(self, variables: Sequence[str], given: Sequence[str]) -> Function:
        """Direct standardization: the sum over z of P(variables | given, z) P(z)."""
        if not (others := self.adjusted_for([*variables, *given])):
            return self.conditional(variables, given)
        strata = self._summing([*given, *others]) @ self.shares
        if strata.min() < NEGLIGIBLE * strata.max():
            raise ConstraintError(
                f"Some combinations of {listing([*given, *others])} have no cases, so "
                "there is nothing to average there. Merge levels, or use a LogitModel."
            )
        within = self.conditional(variables, [*given, *others])
        shares = self.margin(others)
        cells = np.arange(within.size)
        weighted = within * shares[cells % shares.size] * ~within.zero_rows()
        sums = selection(cells // shares.size, within.size // shares.size).T
        return weighted.mapped(sums)
