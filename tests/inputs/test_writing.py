"""Files appear whole or not at all."""

import errno
import os

import numpy as np
import pytest

from rfireplay.formats import write_filterbank, writing
from rfireplay.samples import Axes, FloatBlock
from tests.inputs.files import write_intensity_hdf5

AXES, ONES = Axes(16, 400, 800, 0.001), np.ones((16, 256), np.float32)


class FullDisk(writing.Sink):
    def write(self, data):
        self.error = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return super().write(data)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: write_filterbank(path, [ONES], AXES),
        lambda path: write_intensity_hdf5(path, FloatBlock(0, ONES, ONES), AXES),
    ],
)
def test_a_full_disk_leaves_the_earlier_file(write, tmp_path, monkeypatch):
    (tmp_path / "data").write_text("earlier")
    monkeypatch.setattr(writing, "Sink", FullDisk)
    with pytest.raises(OSError, match="No space"):
        write(tmp_path / "data")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_a_failed_write_is_reported_before_its_consequences(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "Sink", FullDisk)
    with pytest.raises(OSError, match="No space"), writing.whole_file(tmp_path / "data") as sink:
        sink.write(b"lost")
        raise RuntimeError("it was not there to read back")


def test_space_that_was_never_written_reads_as_zeros(tmp_path):
    buffer = bytearray(b"stale")
    with writing.whole_file(tmp_path / "data") as sink:
        sink.write(b"ab")
        sink.seek(0)
        sink.readinto(buffer)
    assert buffer == b"ab\0\0\0"


@pytest.mark.parametrize("name", ["absent/data", "folder"])
def test_an_error_names_the_file_that_was_asked_for(name, tmp_path):
    (tmp_path / "folder").mkdir()
    with pytest.raises((FileNotFoundError, IsADirectoryError)) as caught:
        write_filterbank(tmp_path / name, [ONES], AXES)
    assert caught.value.filename == str(tmp_path / name)
    assert list(tmp_path.rglob("*")) == [tmp_path / "folder"]
