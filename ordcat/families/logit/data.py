"""The design of a regression, at the distinct patterns of its predictors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ordcat._common import MAX_DENSE_PARAMETERS, Array, cached_property, slices
from ordcat._tolerances import COLLINEAR, SLIGHT, SOLVER_ERROR
from ordcat.families.cells.data import CellData
from ordcat.families.cells.outcomes import Known
from ordcat.families.logit.predictor import Predictor
from ordcat.families.logit.specification import LINKS, LogitSpecification
from ordcat.likelihood.data import unique_names
from ordcat.solvers.distributions import DISTRIBUTIONS
from ordcat.solvers.matrices import column_lengths
from ordcat.tables.formula import quoted


class LogitData(CellData):
    specification: LogitSpecification
    model_name = "LogitModel"

    def __init__(self, specification: LogitSpecification) -> None:
        super().__init__(specification)
        response = specification.response
        outcomes = specification.outcomes
        covariates = specification.covariates
        size = len(outcomes)
        self.response = response
        self.covariates = covariates
        self.link = specification.link if size > 2 else "baseline"
        self.design = covariates.design
        self.endog_name = response
        self.parts = specification.designs
        numbers = [set(part.design.numeric) for part in self.parts]
        self.numeric = [
            v for v in self.design.numeric if v in set.intersection(*numbers)
        ]
        kind = "binary" if size == 2 else LINKS[self.link]
        self.title = f"{kind} {specification.distr} model"
        self.formula = self.formula_with([])

        cells = np.repeat(covariates.patterns, size, axis=0)
        cells[:, self.table.axis(response)] = np.tile(outcomes, len(cells) // size)
        level = np.full(len(self.table.levels[response]), -1)
        level[outcomes] = np.arange(size)
        level = level[self.table.codes[:, self.table.axis(response)]]
        pattern = covariates.pattern_of(self.table, self.table.codes)
        places = np.where((level < 0) | (pattern < 0), -1, pattern * size + level)
        known = Known(np.arange(len(cells)) // size, places)
        self.use_cells(cells, covariates.names, known)
        self.predictor = Predictor(specification, self.link)
        self.terms = self.predictor.terms
        self.names = unique_names(self.predictor.names)
        cure = "Use fewer terms, or merge levels."
        MAX_DENSE_PARAMETERS.check(len(self.names), "Parameters of a regression", cure)
        self.is_logistic = specification.distr == "logit"
        # Its cdf at a logit is the chance of the higher side. As is the custom, distr
        # is of the last level in a binary model, and else of the lower levels.
        self.distribution = DISTRIBUTIONS[specification.distr]
        if specification.link != "baseline":
            self.distribution = self.distribution.mirrored()

    def formula_with(self, more_terms: list[str]) -> str:
        specification = self.specification
        terms = " + ".join([self.design.terms, *more_terms])
        text = f"{quoted(self.response)} ~ {terms}"
        if specification.nonparallel:
            text += f", nonparallel in {' + '.join(specification.nonparallel)}"
        if specification.scale is not None:
            text += f", with scale ~ {specification.scale.design.terms}"
        if specification.offset is not None:
            text += f", with offset {specification.offset.design.columns[0]}"
        return text

    @cached_property
    def rows(self) -> Array:
        """The design at each pattern of the predictors."""
        blocks = [part.rows for part in self.parts]
        return np.hstack(blocks) if blocks[1:] else blocks[0]

    @property
    def slope_rows(self) -> Array:
        """The columns that have a slope, in a model without scale or offset."""
        return self.rows[:, self.terms.positions[0] >= 0]

    @cached_property
    def pattern_of_case(self) -> Array:
        """For each row of the user's frame; -1 if it was dropped."""
        assert self.table.cases is not None
        patterns = self.covariates.pattern_of(self.table, self.table.codes)
        return np.append(patterns, -1)[self.table.cases.patterns]

    def rows_for(self, data: Any) -> tuple[Array, pd.Index]:
        found = [part.for_prediction(self.table, data) for part in self.parts]
        return np.hstack([rows for rows, _ in found]), found[0][1]

    @cached_property
    def generic_params(self) -> Array:
        return self.predictor.generic_params(self.rows)

    @cached_property
    def short_design(self) -> Array:
        """Few rows with the same mean cross-products as the slopes of the logits."""
        return self.predictor.short_tangent(self.rows, self.generic_params)

    @cached_property
    def working_design(self) -> Array:
        """The same for the solver, to which a stereotype model comes centred."""
        if not self.predictor.mean_row.size:
            return self.short_design
        rows = self.predictor.from_mean(self.rows)
        return self.predictor.short_tangent(rows, self.predictor.generic_params(rows))

    @cached_property
    def _open_directions(self) -> tuple[Array, Array]:
        """The lengths of the design's columns, and its null space in those units."""
        lengths = column_lengths(self.short_design)
        triangle = linalg.qr(self.short_design / lengths, mode="r")[0][: len(lengths)]
        return lengths, linalg.null_space(triangle, rcond=COLLINEAR)

    @property
    def collinear(self) -> Array:
        """The parameters that can change together without changing any logit."""
        return np.linalg.norm(self._open_directions[1], axis=1) > SLIGHT

    def determines(self, rows: Array) -> Array:
        """At which rows no direction that the data leave open changes the logits."""
        lengths, open_directions = self._open_directions
        known = np.ones(len(rows), dtype=bool)
        for part in slices(
            len(rows) * bool(open_directions.size), self.predictor.count * len(lengths)
        ):
            slopes = self.predictor.tangent(rows[part], self.generic_params) / lengths
            change = abs(slopes @ open_directions).sum(axis=1)
            loose = change > SOLVER_ERROR * abs(slopes).sum(axis=1)
            known[part] = ~loose.reshape(-1, self.predictor.count).any(axis=1)
        return known

    @cached_property
    def leverages(self) -> Array:
        with_ones = np.column_stack([self.rows, np.ones(len(self.rows))])
        basis = linalg.orth(with_ones / column_lengths(with_ones), COLLINEAR)
        return (basis**2).sum(axis=1)

    def counted(self, vanishing: Array) -> Array:
        return self.outcomes.totals_by_cell > 0
