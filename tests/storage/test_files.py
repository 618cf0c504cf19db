"""Saving never replaces what it should not, and what it writes loads."""

import io
import os
from pathlib import Path

import pandas as pd
import pytest

import ordcat as oc
from ordcat.exceptions import StorageError

RESULTS = oc.ProbabilityModel([6, 2]).fit()


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        RESULTS.save(pipe)
        assert pipe.is_fifo() and oc.load(io.BytesIO(reader.read())).nobs == 8


@pytest.mark.skipif(os.name == "posix" and not os.geteuid(), reason="root may write")
def test_a_file_that_may_not_be_written_stays(tmp_path):
    (path := tmp_path / "final").write_bytes(b"published")
    path.chmod(0o444)
    with pytest.raises(PermissionError):
        RESULTS.save(path)
    assert path.read_bytes() == b"published"


def test_a_damaged_directory_is_a_storage_error():
    RESULTS.save(buffer := io.BytesIO())
    content = bytearray(buffer.getvalue())
    content[content.index(b"PK\x01\x02") + 10] ^= 0xFF
    with pytest.raises(StorageError):
        oc.load(io.BytesIO(content))


@pytest.mark.skipif(pd.__version__ < "3", reason="it may not read dateutil's zones")
def test_a_dateutil_time_zone_loads_again(tmp_path):
    waves = pd.date_range("2020", periods=2, tz="dateutil/Europe/Paris")
    oc.ProbabilityModel(pd.DataFrame([[5, 3], [2, 7]], waves)).fit().save(
        tmp_path / "f"
    )
    assert oc.load(tmp_path / "f").model.levels["row"] == list(waves)


def test_a_format_1_fit_with_a_trivial_constraint_keeps_its_multipliers():
    """Its third row, P(y0 <= 2) in both classes, compared 1 with 1."""
    res = oc.load(Path(__file__).with_name("unused_level.ordcat"))
    assert res.llf == pytest.approx(-1679.448145453095)
    assert res.active_constraints["multiplier"].tolist() == pytest.approx(
        [47.035216, 104.931075]
    )
