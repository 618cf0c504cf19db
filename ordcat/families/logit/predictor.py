"""How the parameters of a regression give the logits at rows of its design."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING

import numpy as np

from ordcat._common import MAX_DENSE_ENTRIES, Array
from ordcat.constraints.bound import Axis
from ordcat.constraints.space import Terms
from ordcat.solvers import functions
from ordcat.solvers.functions import Function, Point
from ordcat.solvers.matrices import dense, selection

if TYPE_CHECKING:
    from ordcat.families.logit.family import LogitSpecification


class Predictor:
    """The parameters run: slopes, intercepts, and then scores or terms of the scale.

    A row of the design holds the columns of the formula, and then those of the scale.
    """

    def __init__(self, specification: LogitSpecification, link: str) -> None:
        self.link, self.outcomes = link, specification.outcomes
        response, design = specification.response, specification.covariates.design
        labels = specification.table.levels[response][self.outcomes].tolist()
        columns, count = design.columns, len(labels) - 1
        self.count, self.varying = count, np.zeros(len(columns), dtype=bool)
        equations = None
        if link == "baseline":
            positions = np.arange(count * len(columns)).reshape(count, -1)
            names = list(columns)
            if count > 1:
                names = [f"{c} [{response}={x}]" for x in labels[1:] for c in columns]
                equations = Axis.of(response, labels[1:])
        else:
            cuts = [f"{a}/{b}" for a, b in itertools.pairwise(labels)]
            for term in design.effects:
                if ":".join(term.factors) in specification.nonparallel:
                    self.varying |= term.columns
                    equations = Axis(
                        response, tuple(cuts), tuple(labels[:-1]), (response,)
                    )
            positions, names = np.full((count, len(columns)), -1), []
            for k, column in enumerate(columns):
                if column != "Intercept":
                    positions[:, k] = len(names) + np.arange(count) * self.varying[k]
                    by_cut = [f"{column} [{cut}]" for cut in cuts]
                    names += by_cut if self.varying[k] else [column]
            if link == "stereotype":
                names += [f"Intercept [{response}={x}]" for x in labels[1:]]
            else:
                word = "threshold" if link == "cumulative" else "Intercept"
                names += [f"{word}[{cut}]" for cut in cuts]
        self.terms, self.n_linear = Terms(design, positions, equations), len(names)
        self.slopes = np.unique(positions[:, [c != "Intercept" for c in columns]])
        self.columns = list(columns)
        self.scale_terms: Terms | None = None
        self.centre = np.zeros(0)  # of the columns of the scale
        if link == "stereotype":
            names += [f"score[{x}]" for x in labels[1:-1]]
        elif specification.scale is not None:
            spread = specification.scale.design
            kept = np.array([c != "Intercept" for c in spread.columns])
            places = np.where(kept, len(names) + np.cumsum(kept) - 1, -1)
            self.scale_terms = Terms(spread, places[None])
            names += [f"scale[{c}]" for c in spread.columns if c != "Intercept"]
            self.columns += spread.columns
            self.centre = specification.scale.rows.mean(axis=0)
        self.names = names
        self.is_linear = len(names) == self.n_linear

    def stacked(self, rows: Array, ones: Array | float = 1.0) -> Array:
        """The linear part of each row's logits, (rows * logits, parameters)."""
        count, width = self.count, len(self.names)
        MAX_DENSE_ENTRIES.check(
            float(len(rows)) * count * width,
            "Entries in the design of the logits",
            "Use fewer terms, or round the covariates.",
        )
        design = np.zeros((len(rows), count, width))
        # An unobserved level keeps its place between adjacent ones.
        gaps = np.diff(self.outcomes) if self.link == "adjacent" else np.ones(count)
        sign = -1 if self.link == "cumulative" else 1
        for k, positions in enumerate(self.terms.positions):
            picks = dense(selection(positions, width) * gaps[k])
            design[:, k] = rows[:, : len(positions)] @ picks
            if self.link != "baseline":
                design[:, k, self.n_linear - count + k] = sign * ones
        return design.reshape(-1, width)

    def scores(self, params: Function) -> Function:
        """Anderson's scores of the levels, from 0 for the first to 1 for the last."""
        places = np.r_[-1, self.n_linear : params.size, -1]
        return params.mapped(selection(places, params.size)) + np.eye(len(places))[-1]

    def log_units(self, params: Function) -> Function:
        """For each parameter: the log of its unit when the scale is centred."""
        assert self.scale_terms is not None
        of_scale = params.mapped(selection(self.scale_terms.positions[0], params.size))
        is_linear = np.arange(params.size) < self.n_linear
        return of_scale.mapped(np.outer(is_linear, self.centre))

    def logits(self, params: Function, rows: Array, centred: bool = True) -> Function:
        """Of higher against lower levels, a row's logits running fastest."""
        design = self.stacked(rows)
        if self.link == "stereotype":
            is_slope = np.isin(np.arange(params.size), self.slopes)
            scores = self.scores(params)[np.arange(len(design)) % self.count + 1]
            slopes = params.mapped(design * is_slope)
            return params.mapped(design * ~is_slope) + slopes * scores
        linear = params.mapped(design)
        if self.scale_terms is None:
            return linear
        places = self.scale_terms.positions[0]
        spread = (rows[:, -len(places) :] - centred * self.centre).repeat(self.count, 0)
        of_scale = params.mapped(selection(places, params.size))
        return linear * functions.exp(-of_scale.mapped(spread))

    def generic_params(self, rows: Array) -> Array:
        """A point without coincidences, at which every logit is moderate."""
        sizes = abs(self.stacked(abs(rows).max(axis=0, keepdims=True))).max(axis=0)
        params = np.random.default_rng(0).uniform(0.2, 1, len(sizes))
        params /= np.where(sizes > 0, sizes, 1)
        if self.scale_terms is not None:
            params[self.n_linear :] = 0
        return params

    def tangent(self, rows: Array, params: Array) -> Array:
        """The slopes of the logits in the parameters."""
        if self.is_linear:
            return self.stacked(rows)
        logits = self.logits(functions.variables(len(params)), rows)
        return Point(params[None]).jacobian(logits).stack()[0]
