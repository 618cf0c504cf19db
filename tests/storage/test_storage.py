"""Saving, and files that released versions wrote."""

import copy
import datetime
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ordcat as oc
from ordcat.exceptions import StorageError
from tests.battery import SHORT_CHAINS, TWO_WAY, fitted
from tests.helpers import close
from tests.saved.write import fingerprint, objects

pytestmark = pytest.mark.filterwarnings(SHORT_CHAINS)

SAVED = Path(__file__).parents[1] / "saved"
RELEASED = sorted(SAVED.glob("format*/*.ordcat")) + sorted(SAVED.glob("format*/*.pkl"))


def test_every_kind_of_object_has_a_released_file():
    assert {path.stem for path in RELEASED} >= set(objects())


@pytest.mark.parametrize("path", RELEASED, ids=lambda p: f"{p.parent.name}/{p.name}")
def test_released_files_open_whole(path):
    stored = oc.load(path) if path.suffix == ".ordcat" else pd.read_pickle(path)
    expected = json.loads(path.with_name("expected.json").read_text())[path.stem]
    np.testing.assert_allclose(fingerprint(stored), expected, rtol=1e-6, atol=1e-7)
    assert str(stored.summary())


@pytest.mark.parametrize("name", objects())
def test_every_kind_of_object_round_trips(name, tmp_path):
    made = objects()[name]()
    made.save(tmp_path / name)
    for twin in (
        oc.load(tmp_path / name),
        pickle.loads(pickle.dumps(made)),
        copy.deepcopy(made),
    ):
        close(fingerprint(twin), fingerprint(made), 1e-9)
        assert str(twin.summary()) == str(made.summary())


def test_a_loaded_formula_model_predicts_and_bootstraps_as_before():
    res = objects()["logit-formula"]()
    twin = pickle.loads(pickle.dumps(res))
    new = pd.DataFrame({"age": [25, 61.5], "group": ["b", "a"]})
    pd.testing.assert_frame_equal(twin.predict(new), res.predict(new))
    close(twin.bootstrap(10, 1).replicates, res.bootstrap(10, 1).replicates, 1e-9)


@pytest.mark.parametrize(
    "labels",
    [
        pd.interval_range(0, 4),
        pd.date_range("2020-01-01", periods=4, tz="UTC"),
        pd.period_range("2020", periods=4, freq="Q"),
        pd.to_timedelta([1, 2, 3, 4], "D"),
        [datetime.date(2020, 1, day) for day in range(1, 5)],
        [0.5, 1.0, 2.5, np.inf],
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_labels_keep_their_type(labels):
    res = oc.AssociationModel(TWO_WAY.unstack(sort=False).set_axis(labels)).fit()
    assert pickle.loads(pickle.dumps(res)).row_scores.index.tolist() == list(labels)


def test_a_failed_save_leaves_the_file_whole(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path = tmp_path / "fit"
    fitted("association", "ml").save(path)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space.*fit"):
        fitted("logit", "ml").save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_a_newer_format_asks_for_an_upgrade():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("ordcat.json", '{"format": 999}')
    with pytest.raises(StorageError, match="format 999.*Upgrade"):
        oc.load(io.BytesIO(buffer.getvalue()))


@pytest.mark.parametrize(
    "data",
    [b"", pickle.dumps([1]), RELEASED[0].read_bytes()[:-40]],
    ids=["empty", "pickle", "cut short"],
)
def test_other_files_are_refused(data):
    with pytest.raises(StorageError, match="not a file that save"):
        oc.load(io.BytesIO(data))
