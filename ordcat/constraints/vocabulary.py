"""The quantities that models know, and named recipes made of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ordcat._common import as_tuple, check_choice
from ordcat.constraints.algebra import Constraint, Quantity, as_scores, frozen, joined
from ordcat.exceptions import ConstraintError

Names = str | Sequence[str]


def _quantity(name: str, *variables: Any, given: Names = (), **named: Any) -> Quantity:
    conditions = as_tuple(given)
    options = {"given": conditions[0] if len(conditions) == 1 else conditions, **named}
    if options.get("standardize") is not None:
        options["standardize"] = bool(options["standardize"])
    for option in ("standardize", "term"):  # unused, they leave no trace
        if options.get(option, True) is None:
            del options[option]
    return Quantity(name, (frozen(variables), frozen(list(options.items()))))


def probabilities(
    *variables: Names, given: Names = (), standardize: bool | None = None
) -> Quantity:
    """Joint, marginal or conditional probabilities.

    Parameters
    ----------
    *variables : str or list of str
        The variables; all that are not given, by default. The others are summed out.
        A list of variables with the same levels stacks their margins, with axes
        ``"variable"`` and ``"level"``. Every quantity takes such a list.
    given : str or list of str
        The variables to condition on.
    standardize : bool, optional
        True adjusts for the model's other predictors: it sets ``given`` alike for every
        case, leaves the others as they are, and averages the predictions. False gives
        the crude quantity, which mixes their effects in. So does the default, but it
        warns if the model has such predictors.

    Returns
    -------
    Quantity
        With an axis for each variable, and then for each one given.

    Examples
    --------
    >>> oc.probabilities(["t1", "t2", "t3"]).constant("variable")
    probabilities(['t1', 't2', 't3']).constant('variable')
    """
    return _quantity("probabilities", *variables, given=given, standardize=standardize)


def cumulative(
    variable: Names, given: Names = (), *, standardize: bool | None = None
) -> Quantity:
    """The probability of at most each level, the last level left out.

    Parameters
    ----------
    variable : str or list of str
        The variable, or several to stack.
    given : str or list of str
        The variables to condition on.
    standardize : bool, optional
        As for :func:`probabilities`.

    Returns
    -------
    Quantity

    Examples
    --------
    >>> oc.cumulative("t1") >= oc.cumulative("t2")
    cumulative('t1') >= cumulative('t2')
    """
    return _quantity("cumulative", variable, given=given, standardize=standardize)


def mean(
    variable: Names,
    given: Names = (),
    scores: Any = None,
    *,
    standardize: bool | None = None,
) -> Quantity:
    """The mean score of a variable.

    Parameters
    ----------
    variable : str or list of str
        The variable, or several to stack.
    given : str or list of str
        The variables to condition on; they are the axes.
    scores : sequence, dict, Series or "labels", optional
        A score for each level, or the labels' own numbers. The default is 1, 2, ...,
        whatever the labels are.
    standardize : bool, optional
        As for :func:`probabilities`.

    Returns
    -------
    Quantity

    Examples
    --------
    >>> oc.mean("happiness", given="siblings").increasing()
    mean('happiness', given='siblings').increasing()
    """
    values = None if scores is None else as_scores(scores, "scores")
    options: dict[str, Any] = {"scores": values, "standardize": standardize}
    return _quantity("mean", variable, given=given, **options)


def logits(
    variable: Names,
    given: Names = (),
    kind: str = "adjacent",
    *,
    standardize: bool | None = None,
) -> Quantity:
    """The log odds of higher levels against lower ones.

    Parameters
    ----------
    variable : str or list of str
        The variable, or several to stack.
    given : str or list of str
        The variables to condition on.
    kind : {"adjacent", "baseline", "cumulative", "continuation"}
        Level j + 1 against j; each level against the first; above j against at most
        j; or above j against j.
    standardize : bool, optional
        As for :func:`probabilities`.

    Returns
    -------
    Quantity

    Examples
    --------
    >>> oc.logits("y", given="x", kind="cumulative").increasing("x")
    logits('y', given='x', kind='cumulative').increasing('x')
    """
    check_choice("kind", kind, ("adjacent", "baseline", "cumulative", "continuation"))
    shown = None if kind == "adjacent" else kind
    return _quantity(
        "logits", variable, given=given, kind=shown, standardize=standardize
    )


def log_odds_ratios(
    a: Names | None = None,
    b: Names | None = None,
    given: Names = (),
    kind: str | Sequence[str] = "local",
    *,
    standardize: bool | None = None,
) -> Quantity:
    """Log odds ratios; positive where high levels go together.

    Parameters
    ----------
    a, b : str, optional
        The two variables. They may be left out if only two are not given.
    given : str or list of str
        The variables to condition on. Any others are summed out.
    kind : {"local", "global", "continuation"} or a pair of these
        How each variable is split: j + 1 against j; above j against at most j; or
        above j against j.
    standardize : bool, optional
        As for :func:`probabilities`. The response is b, unless the model says that it
        is a.

    Returns
    -------
    Quantity
        With axes a, b and those given.

    Examples
    --------
    >>> oc.log_odds_ratios(kind="global") >= 0
    log_odds_ratios(kind='global') >= 0
    """
    kinds = as_tuple(kind)
    if len(kinds) != 2 and not isinstance(kind, str):
        raise ConstraintError(f"kind must be one name or a pair, not {kind!r}.")
    for each in kinds:
        check_choice("kind", each, ("local", "global", "continuation"))
    if (a is None) != (b is None):
        raise ConstraintError("log_odds_ratios needs both variables, or neither.")
    shown = None if kinds == ("local",) else kind
    return _quantity(
        "log_odds_ratios", a, b, given=given, kind=shown, standardize=standardize
    )


def superiority(
    response: Names,
    by: str,
    *,
    reference: Any = None,
    given: Names = (),
    standardize: bool | None = None,
) -> Quantity:
    """The chance that a case of each group has a higher response than one of a control.

    Ties count half, so 0.5 is no effect. It is the area under the ROC curve; for ``s``
    of this kind, ``s / (1 - s)`` is the win odds.

    Parameters
    ----------
    response : str or list of str
    by : str
        The groups.
    reference : label, optional
        The control; by default the first level. It is there with 0.5.
    given : str or list of str
        Variables within whose levels the groups are compared.
    standardize : bool, optional
        As for :func:`probabilities`.

    Returns
    -------
    Quantity
        With axes ``by`` and those given.

    Examples
    --------
    >>> table = pd.DataFrame([[30, 20], [20, 30]]).rename_axis(index="arm", columns="y")
    >>> res = oc.ProbabilityModel(table).fit()
    >>> res.estimate(oc.superiority("y", by="arm"))["estimate"].round(2).tolist()
    [0.5, 0.6]
    """
    if len(as_tuple(by)) != 1:
        raise ConstraintError("by= takes one variable. Put the others in given=.")
    conditions = as_tuple(by) + as_tuple(given)
    return _quantity(
        "superiority",
        response,
        given=conditions,
        reference=reference,
        standardize=standardize,
    )


def concordance(
    a: str,
    b: str,
    *,
    kind: str = "gamma",
    given: Names = (),
    standardize: bool | None = None,
) -> Quantity:
    """How far pairs of cases stand in the same order on two variables, from -1 to 1.

    Parameters
    ----------
    a, b : str
    kind : {"gamma", "tau-b", "somers"}
        Goodman and Kruskal's gamma, which leaves ties out; Kendall's tau-b; or Somers'
        d of b given a.
    given : str or list of str
        The variables to condition on; they are the axes.
    standardize : bool, optional
        As for :func:`log_odds_ratios`.

    Returns
    -------
    Quantity

    Examples
    --------
    >>> oc.concordance("a", "b", kind="tau-b", given="year").increasing()
    concordance('a', 'b', given='year', kind='tau-b').increasing()
    """
    check_choice("kind", kind, ("gamma", "tau-b", "somers"))
    return _quantity(
        "concordance", a, b, given=given, kind=kind, standardize=standardize
    )


def kappa(a: str, b: str, *, weights: str | None = None, given: Names = ()) -> Quantity:
    """Cohen's agreement of two raters, beyond chance.

    Parameters
    ----------
    a, b : str
        The ratings. Categories are matched by label, and one rater may lack some.
    weights : {None, "linear", "quadratic"}
        Whether a disagreement counts as 1, by its number of steps, or by their square.
    given : str or list of str
        The variables to condition on; they are the axes.

    Returns
    -------
    Quantity

    Examples
    --------
    >>> oc.kappa("first", "second", weights="linear") >= 0.6
    kappa('first', 'second', weights='linear') >= 0.6
    """
    check_choice("weights", weights, (None, "linear", "quadratic"))
    return _quantity("kappa", a, b, given=given, weights=weights)


def scores(variable: str | None = None, *, term: str | None = None) -> Quantity:
    """Estimated category scores, in any model that has them.

    Parameters
    ----------
    variable : str, optional
        Whose scores; by default every estimated set.
    term : str, optional
        One ``rc()`` term of a :class:`LogLinearModel`, as in ``"rc(a, b)"``.

    Returns
    -------
    Quantity
        With the variable as its axis, after ``"dimension"`` or the layer variable
        where the model has a set for each. A shape without ``along=`` runs along the
        variable, within each set.

    Examples
    --------
    >>> oc.scores("health").increasing() & oc.scores("ses").decreasing()
    scores('health').increasing() & scores('ses').decreasing()
    """
    return _quantity("scores", variable, term=term)


def strength(*, term: str | None = None) -> Quantity:
    """The strength of association, phi, by layer, by ``rc()`` term or by item.

    Parameters
    ----------
    term : str, optional
        As for :func:`scores`.

    Returns
    -------
    Quantity
        With the layer variable as its axis, if the strength varies by layer.

    Examples
    --------
    >>> oc.strength().decreasing("cohort")
    strength().decreasing('cohort')
    """
    return _quantity("strength", term=term)


def coef(term: str) -> Quantity:
    """The parameters of a formula term; for a factor, its effects by level.

    The reference level is included, so an order means the same in any coding. Beside
    an interaction, a main effect is that at the other factor's reference level; add
    the two for the effects at every level.

    Parameters
    ----------
    term : str
        As in the formula, such as ``"C(dose)"`` or ``"a:b"``. The names of its
        variables will do, and so will the name of a single parameter.

    Returns
    -------
    Quantity
        With an axis for each categorical variable of the term.

    Examples
    --------
    >>> oc.coef("C(dose)").increasing()
    coef('C(dose)').increasing()
    """
    return _quantity("coef", term)


def stochastic_order(
    response: Names,
    by: Names,
    given: Names = (),
    direction: str = "increasing",
    *,
    standardize: bool | None = None,
) -> Constraint:
    """Require that the response shifts one way as another variable rises.

    Parameters
    ----------
    response : str or list of str
        The response, or several; they may differ in their levels.
    by : str or list of str
        The ordering variable. With several, the order holds along each of them at
        every level of the others.
    given : str or list of str
        Variables within whose levels the order holds.
    direction : {"increasing", "decreasing"}
        Whether higher levels of ``by`` go with higher or with lower responses.
    standardize : bool, optional
        True for the order that is adjusted for the model's other predictors; see
        :func:`probabilities`.

    Returns
    -------
    Constraint

    Examples
    --------
    >>> oc.stochastic_order("happiness", by="siblings")
    cumulative('happiness', given='siblings').decreasing('siblings')
    """
    check_choice("direction", direction, ("increasing", "decreasing"))
    shape = Quantity.decreasing if direction == "increasing" else Quantity.increasing
    conditions = as_tuple(by) + as_tuple(given)
    return joined(
        shape(cumulative(name, conditions, standardize=standardize), along)
        for name in as_tuple(response)
        for along in as_tuple(by)
    )


def marginal_homogeneity(*variables: str) -> Constraint:
    """Require that variables with the same levels have the same distribution.

    Parameters
    ----------
    *variables : str
        Two or more variables.

    Returns
    -------
    Constraint

    Examples
    --------
    >>> oc.marginal_homogeneity("before", "after")
    probabilities(['before', 'after']).constant('variable')
    """
    names = [name for each in variables for name in as_tuple(each)]
    if len(names) < 2:
        raise ConstraintError("marginal_homogeneity needs two or more variables.")
    return probabilities(names).constant("variable")


def symmetry(a: str, b: str, *, direction: str | None = None) -> Constraint:
    """Require that a move between two levels is as likely as the move back.

    Parameters
    ----------
    a, b : str
        Two variables with the same levels.
    direction : {"increasing", "decreasing"}, optional
        The ordered form: from a to b, each move up is at least as likely as the move
        back ("increasing"), or at most as likely.

    Returns
    -------
    Constraint

    Examples
    --------
    >>> oc.symmetry("a", "b", direction="increasing")
    (probabilities('a', 'b') - probabilities('b', 'a')).above_diagonal() >= 0
    """
    check_choice("direction", direction, (None, "increasing", "decreasing"))
    excess = Quantity("above_diagonal", (probabilities(a, b) - probabilities(b, a),))
    if direction is None:
        return excess == 0
    return excess >= 0 if direction == "increasing" else excess <= 0
