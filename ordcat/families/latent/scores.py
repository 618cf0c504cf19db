"""Items that are tied to the classes by a U, R, C or RC term (Vermunt 2001)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ordcat._common import Array, cached_property
from ordcat._tolerances import HALF_PRECISION, NEGLIGIBLE
from ordcat.constraints.bound import Axis, BoundQuantity
from ordcat.exceptions import ConstraintError
from ordcat.families.latent.data import CLASS, LatentData, Tie
from ordcat.families.latent.parameterization import (
    LatentParameterization,
    contrasts,
    with_intercept,
)
from ordcat.families.latent.space import LatentSpace
from ordcat.solvers import functions
from ordcat.solvers.functions import Function
from ordcat.solvers.matrices import selection
from ordcat.solvers.mixture.likelihood import Mixture

KINDS = ("U", "R", "C", "RC")


@dataclass
class ScoresSpace(LatentSpace):
    kind: str
    ties: list[Tie]
    scores_of: Callable[[Tie], tuple[Function, Function]]

    def scores(self, variable: str | None) -> list[BoundQuantity]:
        found = []
        for tie, seen in zip(self.ties, self.items.seen, strict=True):
            classes, levels = self.scores_of(tie)
            if "R" in self.kind and variable in (None, CLASS):
                words = [f"{tie.name} score[{CLASS}={k}]" for k in self.levels[CLASS]]
                found.append(BoundQuantity.labelled(classes, [self.axis(CLASS)], words))
            if "C" in self.kind and variable in (None, tie.name):
                labels = tuple(self.levels[tie.name][seen].tolist())
                words = [f"{tie.name} score[{label}]" for label in labels]
                found.append(
                    BoundQuantity.labelled(levels, [Axis.of(tie.name, labels)], words)
                )
        if not found:
            raise ConstraintError(
                f"association={self.kind!r} does not estimate these scores: 'R' has "
                "those of 'class', 'C' those of the items, 'RC' both, and 'U' only "
                "strength()."
            )
        return found

    def strength(self) -> BoundQuantity:
        if self.kind != "U":
            raise ConstraintError(
                "Only association='U' has a phi; here the scores carry the strength."
            )
        names = tuple(self.items.names)
        places = np.concatenate([tie.slopes for tie in self.ties])
        words = [f"{name} phi" for name in names]
        return BoundQuantity.labelled(
            self.params()[places], [Axis("variable", names)], words
        )


class ItemScores(LatentParameterization):
    """A logit is that of the level, plus the class's score times the level's."""

    def __init__(self, data: LatentData, scaled: bool = True) -> None:
        self.ties = data.ties
        self.kind = data.specification.association or ""
        super().__init__(data, data.n_item_params, scaled)

    @cached_property
    def space(self) -> ScoresSpace:
        return ScoresSpace(
            **vars(super().space),
            kind=self.kind,
            ties=self.ties,
            scores_of=self.scores_of,
        )

    def _from_zero(self, *places: Array | list[int]) -> Function:
        columns = np.concatenate([[-1], *places]).astype(int)
        return self.x.mapped(selection(columns, self.n))

    def scores_of(self, tie: Tie) -> tuple[Function, Function]:
        """Those of the classes, and those of the levels."""
        classes = functions.constant(self.n, np.arange(self.classes))
        levels = functions.constant(self.n, tie.steps)
        if self.kind == "C":
            return classes, self._from_zero(tie.slopes)
        if self.kind == "U":
            return self.x[tie.slopes].mapped(classes.offset[:, None]), levels
        if self.kind == "RC":
            levels = self._from_zero(tie.inner, [-1]) + np.eye(len(tie.steps))[-1]
        return self._from_zero(tie.slopes), levels

    @cached_property
    def log_theta(self) -> Function:
        coding = self.data.specification.coding
        parts = []
        for tie in self.ties:
            rows, cols = np.indices((self.classes, len(tie.steps))).reshape(2, -1)
            classes, levels = self.scores_of(tie)
            if self.kind == "C":
                product = levels[cols] * classes.offset[rows]
            else:
                product = (
                    classes[rows]
                    * (levels if self.kind == "RC" else levels.offset)[cols]
                )
            of_levels = self.x[tie.logits].mapped(
                contrasts(len(tie.steps), coding)[cols]
            )
            parts.append(product + of_levels)
        by_item = np.argsort(np.tile(self.items.item_of, self.classes), kind="stable")
        logits = functions.concatenate(parts)[by_item.argsort()]
        return functions.log_softmax(logits, self.item_groups)

    def mixture(self, x: Array) -> Mixture:
        """Tiny probabilities stay as they are, or the form would be lost."""
        shape = (len(x), self.classes, -1)
        return Mixture(
            np.array(self.log_theta(x)).reshape(shape),
            np.array(self.gamma(x)).reshape(shape),
            self.direct(x),
        )

    def misfit(self, mixture: Mixture) -> Array:
        nearest = self.mixture(self.x_of(mixture)).log_theta
        return abs(np.exp(nearest) - np.exp(mixture.log_theta)).sum(axis=(1, 2))

    def _item_x(self, log_theta: Array) -> Array:
        """By least squares, which is exact for probabilities of this form."""
        x = np.zeros((len(log_theta), self.n_items))
        logs = log_theta.reshape(len(log_theta), self.classes, -1)
        numbers = np.arange(self.classes) - (self.classes - 1) / 2
        for item, tie in enumerate(self.ties):
            block = logs[:, :, self.items.item_of == item]
            size = len(tie.steps)
            block = block - block.mean(axis=2, keepdims=True)
            excess = block - block.mean(axis=1, keepdims=True)
            steps = tie.steps / (tie.steps[-1] if self.kind == "RC" else 1)
            levels = np.broadcast_to(steps, (len(x), size))
            if self.kind == "RC":
                axis = np.linalg.svd(np.nan_to_num(excess))[2][:, 0]
                span = axis[:, -1:] - axis[:, :1]
                clear = (abs(span) > HALF_PRECISION) & (
                    abs(excess).max((1, 2))[:, None] > NEGLIGIBLE
                )
                scores = (axis - axis[:, :1]) / np.where(clear, span, 1)
                levels = np.where(clear, scores, levels)
                x[:, tie.inner] = levels[:, 1:-1]
            centred = levels - levels.mean(axis=1, keepdims=True)
            squares = (centred**2).sum(axis=1, keepdims=True)
            classes = (excess * centred[:, None]).sum(axis=2) / squares
            if self.kind == "C":
                classes = numbers[None]
                levels = numbers @ excess / (numbers @ numbers)
                x[:, tie.slopes] = levels[:, 1:] - levels[:, :1]
            elif self.kind == "U":
                x[:, tie.slopes] = (classes @ numbers / (numbers @ numbers))[:, None]
                classes = x[:, tie.slopes] * numbers
            else:
                x[:, tie.slopes] = classes[:, 1:] - classes[:, :1]
            coding = contrasts(size, self.data.specification.coding)
            inverse = np.linalg.inv(with_intercept(coding))[1:]
            x[:, tie.logits] = (
                block.mean(axis=1) + classes[:, :1] * levels
            ) @ inverse.T
        return x

    def columns(self, item: int) -> Array:
        return np.concatenate(self.ties[item][1:4])
