"""A quick slice of the sweep; ``python -m benchmarks.sweep`` runs more."""

import pytest

import ordcat as oc
from tests import relations, sweep
from tests.helpers import lacks_numbers


@pytest.mark.parametrize("kind", sweep.KINDS)
@pytest.mark.parametrize("unused", [False, True])
@pytest.mark.slow
def test_a_whole_analysis_has_no_fault(kind, unused):
    assert sweep.faults(kind, 1, most_levels=4, reps=6, unused=unused) == []


@pytest.mark.parametrize("seed", range(14))
@pytest.mark.slow
def test_forms_that_say_the_same_give_the_same(seed):
    assert relations.faults(seed, skipped=("power", "profile")) == []


def test_the_check_for_missing_numbers_can_fail(monkeypatch):
    res = oc.AssociationModel(oc.datasets.load("dreams")).fit()
    assert not lacks_numbers(res)
    monkeypatch.setattr(type(res), "llf", float("nan"))
    assert lacks_numbers(res)
