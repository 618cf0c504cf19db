"""Any set of terms gets the columns that patsy gives it."""

import itertools

import numpy as np
import pandas as pd
import patsy
from hypothesis import given, settings
from hypothesis import strategies as st

from ordcat.solvers.matrices import dense
from ordcat.tables.design import build_design
from ordcat.tables.expressions import Values
from tests.helpers import close

_RNG = np.random.default_rng(0)
VALUES = {
    "a": Values(_RNG.integers(3, size=40), ["low", "mid", "top"]),
    "b": Values(_RNG.integers(2, size=40), [False, True]),
    "c": Values(_RNG.integers(4, size=40), [1, 2, 5, 9], patsy.Sum),
    "d": Values(_RNG.integers(2, size=40), [b"no", b"yes"]),
    "e": Values(_RNG.integers(3, size=40), [0, 5, 10]),
    "x": Values(_RNG.normal(size=(40, 1))),
    "z": Values(_RNG.normal(size=(40, 2))),
}
DATA = {
    code: data
    if levels is None
    else patsy.builtins.C(pd.Series(levels)[data].tolist(), contrast, levels)
    for code, (data, levels, contrast) in VALUES.items()
}
TERMS = [
    ":".join(each) for k in range(1, 5) for each in itertools.permutations(VALUES, k)
]


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(
    st.booleans(),
    st.lists(st.sampled_from(TERMS[:49]) | st.sampled_from(TERMS), min_size=1),
)
def test_the_design_is_patsys(intercept, terms):
    formula = " + ".join([str(int(intercept)), *terms])
    peer = patsy.dmatrix(formula, DATA)
    design = build_design(formula, [], VALUES, 40, VALUES)
    assert design.columns == peer.design_info.column_names
    close(dense(design.matrix), peer, 1e-12)
    for term, span in zip(
        design.effects, peer.design_info.term_slices.values(), strict=True
    ):
        assert term.columns.nonzero()[0].tolist() == list(range(span.start, span.stop))
