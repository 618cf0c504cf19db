"""Quantities and constraints as immutable trees of plain data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from ordcat._common import Array, as_tuple, listing
from ordcat.exceptions import ConstraintError
from ordcat.storage import Stored
from ordcat.tables.labels import (
    OWN_NUMBERS,
    in_label_order,
    labelled_pairs,
    own_numbers,
)

BY_LABEL = "by label"
MEASURES = ("superiority", "concordance", "kappa")
OF_PROBABILITIES = (
    "probabilities",
    "cumulative",
    "mean",
    "logits",
    "log_odds_ratios",
    *MEASURES,
)
OF_PARAMETERS = ("scores", "strength", "coef", "rises")
COMPARISONS = (">=", "<=", "==")
WRAPPERS = ("unconstrained", "equality", "peaks", "face")


def frozen(value: Any) -> Any:
    """Fit tuples in place of lists and arrays."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, (list, tuple, range)):
        return tuple(frozen(item) for item in value)
    return value


def as_numbers(value: Any, role: str) -> Any:
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if isinstance(value, str) or not np.isfinite(array).all():
        raise ConstraintError(f"{role} must be finite numbers, not {value!r}.")
    return frozen(array)


def as_scores(value: Any, role: str) -> Any:
    """Numbers in order, or for a Series or dict, pairs of a label and a number."""
    if isinstance(value, str) and value == OWN_NUMBERS:
        return value
    if (pairs := labelled_pairs(value)) is None:
        return as_numbers(value, role)
    return (BY_LABEL, *((frozen(label), as_numbers(x, role)) for label, x in pairs))


def numbers_for(value: Any, labels: Sequence[Any]) -> Array:
    """What :func:`as_scores` kept, in the order of some labels."""
    if value == OWN_NUMBERS:
        if (numbers := own_numbers(labels)) is None:
            raise ConstraintError(
                "scores='labels' needs labels that are numbers, not "
                f"{listing(labels)}. Give a list of scores."
            )
        return numbers
    if not is_by_label(value):
        return np.array(value, dtype=float)
    found = np.array(in_label_order(value[1:], labels), dtype=float)
    if np.isnan(found).any():
        raise ConstraintError(
            "Its scores or numbers are labelled "
            f"{listing(pair[0] for pair in value[1:])}, but the levels are "
            f"{listing(labels)}. Give one for each level, or a plain list."
        )
    return found


def is_by_label(value: Any) -> bool:
    return isinstance(value, tuple) and value[:1] == (BY_LABEL,)


def unpacked(tree: Quantity | Constraint) -> tuple[str, tuple[Any, ...]]:
    """The operation at the root of a tree, and its arguments."""
    return tree._op, tree._args


def _operand(value: Any) -> Any:
    if isinstance(value, Quantity):
        return value
    read = as_numbers if isinstance(value, str) else as_scores
    return read(value, "What a quantity is combined or compared with")


def _show(value: Any) -> str:
    if is_by_label(value):
        return f"{{{', '.join(f'{label!r}: {x:g}' for label, x in value[1:])}}}"
    if isinstance(value, tuple):
        return f"[{', '.join(map(_show, value))}]"
    return f"{value:g}" if isinstance(value, float) else repr(value)


def _bracketed(value: Any) -> str:
    loose = isinstance(value, Quantity) and unpacked(value)[0] in (
        "+",
        "-",
        "*",
        "@",
        "times",
        "/",
    )
    return f"({value!r})" if loose else _show(value)


def _call(name: str, positional: Iterable[Any], named: Iterable[Any] = ()) -> str:
    words = [_show(value) for value in positional if value is not None]
    words += [f"{key}={_show(v)}" for key, v in named if v not in (None, ())]
    return f"{name}({', '.join(words)})"


@dataclass(frozen=True, eq=False, repr=False)
class Quantity(Stored):
    """A labelled array of numbers that a model implies.

    Make one with :func:`probabilities`, :func:`scores` and the like. Compare it, or
    call a method such as :meth:`increasing`, to restrict a model; pass it to
    ``results.estimate`` to report on one. Quantities support ``+``, ``-``, ``*`` and
    ``/`` with numbers and each other, and ``matrix @ quantity`` over the flattened
    elements.

    Examples
    --------
    >>> oc.mean("after") - oc.mean("before") >= 0
    mean('after') - mean('before') >= 0
    """

    _op: str
    _args: tuple[Any, ...]
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __repr__(self) -> str:
        op = self._op
        args = self._args
        if op in ("+", "-"):
            return f"{_show(args[0])} {op} {_bracketed(args[1])}"
        if op in ("*", "@"):
            return f"{_show(args[1])} {op} {_bracketed(args[0])}"
        if op in ("times", "/"):
            return f" {op.replace('times', '*')} ".join(map(_bracketed, args))
        if op == "superiority":
            (_, given), *options = args[1]
            by, *within = as_tuple(given)
            return _call(op, args[0], [("by", by), ("given", tuple(within)), *options])
        if op == "rises":
            return f"coef({args[0][0]!r})"
        if op == "sel":
            if all(str(name).isidentifier() and name != "class" for name, _ in args[1]):
                return f"{_bracketed(args[0])}.{_call(op, (), args[1])}"
            return f"{_bracketed(args[0])}.sel({dict(args[1])!r})"
        if op in ("log", "exp", "diff", "above_diagonal"):
            return f"{_bracketed(args[0])}.{_call(op, args[1:])}"
        return _call(op, *args)

    def __add__(self, other: Any) -> Quantity:
        return Quantity("+", (self, _operand(other)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> Quantity:
        return Quantity("-", (self, _operand(other)))

    def __rsub__(self, other: Any) -> Quantity:
        return -self + other

    def __mul__(self, factor: Any) -> Quantity:
        if isinstance(factor, Quantity | Mapping) or np.ndim(factor):
            return Quantity("times", (self, _operand(factor)))
        return Quantity("*", (self, as_numbers(factor, "A factor")))

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Quantity:
        if isinstance(divisor, Quantity | Mapping) or np.ndim(divisor):
            return Quantity("/", (self, _operand(divisor)))
        if not as_numbers(divisor, "A divisor"):
            raise ConstraintError("A quantity cannot be divided by 0.")
        return self * (1 / divisor)

    def __rtruediv__(self, numerator: Any) -> Quantity:
        return Quantity("/", (_operand(numerator), self))

    def __neg__(self) -> Quantity:
        return self * -1

    def __rmatmul__(self, matrix: Any) -> Quantity:
        return Quantity("@", (self, as_numbers(matrix, "A matrix")))

    def __ge__(self, other: Any) -> Constraint:
        return Constraint(">=", (self, _operand(other)))

    def __le__(self, other: Any) -> Constraint:
        return Constraint("<=", (self, _operand(other)))

    def __eq__(self, other: Any) -> Constraint:  # type: ignore[override]
        return Constraint("==", (self, _operand(other)))

    def __gt__(self, other: Any) -> NoReturn:
        raise ConstraintError(
            "A likelihood has no maximum under >, < or !=. Use >=, <= or ==."
        )

    __lt__ = __ne__ = __gt__
    __hash__ = object.__hash__

    def log(self) -> Quantity:
        """The natural logarithm of each element.

        Examples
        --------
        >>> oc.probabilities("y").log()
        probabilities('y').log()
        """
        return Quantity("log", (self,))

    def exp(self) -> Quantity:
        """The exponential of each element, such as odds ratios from their logarithms.

        Examples
        --------
        >>> res = oc.ProbabilityModel([[30, 10], [15, 25]]).fit()
        >>> res.estimate(oc.log_odds_ratios().exp()).round(1).to_numpy().tolist()
        [[5.0, 2.4, 1.9, 13.1]]
        """
        return Quantity("exp", (self,))

    def diff(self, along: str | None = None) -> Quantity:
        """Each element less the one before it.

        Parameters
        ----------
        along : str, optional
            The axis; it may be left out where there is only one.

        Examples
        --------
        >>> oc.mean("y", given="dose").diff() >= 0.1
        mean('y', given='dose').diff() >= 0.1
        """
        return Quantity("diff", (self, along))

    def sel(self, labels: Mapping[str, Any] | None = None, /, **named: Any) -> Quantity:
        """Select by label. One label drops the axis; a list keeps it.

        Parameters
        ----------
        labels : dict, optional
            Axis to label, for names that are not identifiers.
        **named
            Axis to label. An axis of adjacent pairs also answers to the lower level
            of each pair.

        Examples
        --------
        >>> oc.scores("ses").sel(ses=["A", "B"]).constant()
        scores('ses').sel(ses=['A', 'B']).constant()
        """
        if labels is not None and not isinstance(labels, Mapping):
            raise ConstraintError(f"sel needs the axis too: .sel(variable={labels!r}).")
        chosen = {**(labels or {}), **named}
        return Quantity("sel", (self, frozen(list(chosen.items()))))

    def increasing(self, along: str | None = None) -> Constraint:
        """Require that the elements never fall along an axis.

        Examples
        --------
        >>> oc.scores().increasing()
        scores().increasing()
        """
        return Constraint("increasing", (self, along, ()))

    def decreasing(self, along: str | None = None) -> Constraint:
        """Require that the elements never rise along an axis.

        Examples
        --------
        >>> oc.cumulative("y", given="x").decreasing("x")
        cumulative('y', given='x').decreasing('x')
        """
        return Constraint("decreasing", (self, along, ()))

    def constant(self, along: str | None = None) -> Constraint:
        """Require that the elements are equal along an axis.

        Examples
        --------
        >>> oc.mean("y", given="x").constant()
        mean('y', given='x').constant()
        """
        return Constraint("constant", (self, along, ()))

    def linear(self, along: str | None = None, *, scores: Any = None) -> Constraint:
        """Require that the elements lie on a line along an axis.

        Parameters
        ----------
        along : str, optional
            The axis; it may be left out where there is only one.
        scores : sequence, dict, Series or "labels", optional
            The positions of its levels, or the labels' own numbers. By default they
            are equally spaced, whatever the labels are.

        Examples
        --------
        >>> oc.mean("y", given="dose").linear(scores=[0, 10, 50])
        mean('y', given='dose').linear(scores=[0, 10, 50])
        """
        return self._bent("linear", along, scores)

    def umbrella(self, along: str | None = None, peak: Any = None) -> Constraint:
        """Require that the elements rise up to a level and fall after it.

        Parameters
        ----------
        along : str, optional
            The axis; it may be left out where there is only one.
        peak : label, optional
            The level with the highest value. By default the fit finds the best one,
            and tests and bootstraps search again in each replicate.

        Examples
        --------
        >>> oc.scores("age").umbrella(peak="8-9")
        scores('age').umbrella(peak='8-9')
        """
        return Constraint("umbrella", (self, along, (("peak", frozen(peak)),)))

    def tree(self, along: str | None = None, *, root: Any) -> Constraint:
        """Require that every level is at least one level, as treatments and a control.

        For "at most", use ``(-quantity).tree(...)``.

        Parameters
        ----------
        along : str, optional
            The axis; it may be left out where there is only one.
        root : label
            The level that no other falls below.

        Examples
        --------
        >>> oc.mean("y", given="arm").tree(root="placebo")
        mean('y', given='arm').tree(root='placebo')
        """
        return Constraint("tree", (self, along, (("root", frozen(root)),)))

    def convex(self, along: str | None = None, *, scores: Any = None) -> Constraint:
        """Require that the slope never falls along an axis.

        Parameters
        ----------
        along, scores
            As in :meth:`linear`.

        Examples
        --------
        >>> oc.mean("y", given="dose").convex(scores=[0, 10, 50])
        mean('y', given='dose').convex(scores=[0, 10, 50])
        """
        return self._bent("convex", along, scores)

    def concave(self, along: str | None = None, *, scores: Any = None) -> Constraint:
        """Require that the slope never rises along an axis: diminishing returns.

        Parameters
        ----------
        along, scores
            As in :meth:`linear`.

        Examples
        --------
        >>> oc.mean("y", given="dose").concave()
        mean('y', given='dose').concave()
        """
        return self._bent("concave", along, scores)

    def _bent(self, shape: str, along: str | None, scores: Any) -> Constraint:
        positions = None if scores is None else as_scores(scores, "scores")
        return Constraint(shape, (self, along, (("scores", positions),)))


@dataclass(frozen=True, eq=False, repr=False)
class Constraint(Stored):
    """A restriction on a model, tied to a table only when the model is built.

    Make one from a :class:`Quantity`, and join several with ``&`` or in a list. Text
    such as ``"x1 >= x2 >= 0"`` restricts parameters by name.

    Examples
    --------
    >>> (oc.log_odds_ratios() >= 0) & (oc.log_odds_ratios() <= 1)
    (log_odds_ratios() >= 0) & (log_odds_ratios() <= 1)
    """

    _op: str
    _args: tuple[Any, ...]

    def __repr__(self) -> str:
        op = self._op
        args = self._args
        if op == "all":
            if len(args) == 1:
                return repr(args[0])
            parts = [
                f"({part!r})" if unpacked(part)[0] in COMPARISONS else repr(part)
                for part in args
            ]
            return listing(parts, 4 if len(parts) == 4 else 3, " & ")
        if op in COMPARISONS:
            return f"{args[0]!r} {op} {_show(args[1])}"
        if op == "text":
            return repr(args[0])
        if op in WRAPPERS:
            return wrapped_words(op, args, repr)
        return f"{_bracketed(args[0])}.{_call(op, args[1:2], args[2])}"

    def __and__(self, other: Any) -> Constraint:
        return joined([self, other])

    def __rand__(self, other: Any) -> Constraint:
        return joined([other, self])

    def __bool__(self) -> NoReturn:
        raise ConstraintError(
            "A constraint is neither true nor false. Join constraints with & or a "
            "list, not with 'and', and write a <= q <= b as (q >= a) & (q <= b)."
        )


def wrapped_words(
    op: str, args: tuple[Any, ...], say: Callable[[Constraint], str]
) -> str:
    """A constraint with its peaks chosen, or its inequalities held or released."""
    if op == "peaks":
        return say(args[0])
    whole = say(args[0])
    if op == "face":
        return f"a face of {whole}"
    released = op == "unconstrained"
    if args[1:]:
        change = "without" if released else "with equality in"
        return f"{whole}, but {change} {say(args[1])}"
    return f"the equalities of {whole}" if released else f"{whole}, as equalities"


def with_peaks(constraint: Constraint, positions: tuple[int, ...]) -> Constraint:
    """With a position for each unknown peak, in place of any earlier choice."""
    op, args = unpacked(constraint)
    if op == "peaks":
        return with_peaks(args[0], positions)
    if op in WRAPPERS:
        return Constraint(op, (with_peaks(args[0], positions), *args[1:]))
    return Constraint("peaks", (constraint, positions))


def joined(constraints: Any) -> Constraint:
    """One flat conjunction from a constraint, text, None or a list of those."""
    if constraints is None:
        return Constraint("all", ())
    if isinstance(constraints, str):
        constraints = Constraint("text", (constraints,))
    if isinstance(constraints, Constraint):
        is_flat = unpacked(constraints)[0] == "all"
        return constraints if is_flat else Constraint("all", (constraints,))
    if isinstance(constraints, (Quantity, Mapping)) or not np.iterable(constraints):
        raise ConstraintError(
            f"{constraints!r} is not a constraint. Compare a quantity, as in "
            "log_odds_ratios() >= 0, or call a method, as in scores().increasing()."
        )
    parts = (part for each in constraints for part in unpacked(joined(each))[1])
    return Constraint("all", tuple(parts))


def without(
    constraint: Constraint, is_dropped: Callable[[Constraint], bool]
) -> Constraint:
    """Less some of its parts."""
    op, args = unpacked(constraint)
    if op == "all":
        return joined(without(part, is_dropped) for part in args)
    if op not in WRAPPERS:
        return joined(None) if is_dropped(constraint) else constraint
    rest = [
        without(each, is_dropped) if isinstance(each, Constraint) else each
        for each in args
    ]
    is_idle = any(
        isinstance(each, Constraint) and unpacked(each) == ("all", ()) for each in rest
    )
    return rest[0] if is_idle else Constraint(op, tuple(rest))


def leaves(tree: object) -> list[Quantity]:
    """The calls such as ``mean()`` and ``coef()`` within a quantity or constraint."""
    if not isinstance(tree, (Quantity, Constraint)):
        return []
    op, args = unpacked(tree)
    if isinstance(tree, Quantity) and op in (*OF_PROBABILITIES, *OF_PARAMETERS):
        return [tree]
    return [leaf for part in args for leaf in leaves(part)]


def conditioning_sets(tree: object) -> set[frozenset[str]]:
    """What each quantity of probabilities within a constraint is given."""
    return {
        frozenset(map(str, as_tuple(dict(args[1])["given"])))
        for op, args in map(unpacked, leaves(tree))
        if op in OF_PROBABILITIES
    }


def mentions(tree: Any, *ops: str) -> bool:
    """Whether a quantity or constraint has any of these operations in it."""
    if not isinstance(tree, (Quantity, Constraint)):
        return False
    op, args = unpacked(tree)
    return op in ops or any(mentions(part, *ops) for part in args)


def first_quantity(constraint: Constraint) -> Quantity | None:
    for part in unpacked(constraint)[1]:
        found = first_quantity(part) if isinstance(part, Constraint) else part
        if isinstance(found, Quantity):
            return found
    return None
