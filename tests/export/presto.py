"""The observation that the export tests share, and readers of PRESTO's files that share no code with ours."""

from types import SimpleNamespace

import numpy as np

from rfireplay.samples import Axes
from tests.inputs.files import TSAMP

AXES = Axes(64, 1373, 1501, TSAMP)
ARRIVAL_S, DM = 3.0, 400
SKY = {"telescope_id": 4, "machine_id": 10, "src_raj": 33259.4, "src_dej": -3443.6, "az_start": 12.5}
SKY |= {"rawdatafile": "x.dada", "barycentric": 0}


def read_inf(path):
    """The values in order, each after an equals sign in column 40, and the notes."""
    lines, _, notes = path.read_text().partition(" Any additional notes:\n")
    assert all(line[40] == "=" for line in lines.splitlines())
    return [line[41:].strip() for line in lines.splitlines()], notes


def read_mask(path):
    with path.open("rb") as file:

        def integers(count):
            return np.fromfile(file, np.int32, count).tolist()

        mask = SimpleNamespace()
        _, _, mask.mjd, mask.interval_s, mask.low_mhz, mask.step_mhz = np.fromfile(file, np.float64, 6)
        nchan, intervals, mask.points = integers(3)
        mask.channels, mask.intervals = integers(*integers(1)), integers(*integers(1))
        mask.zapped = np.zeros((intervals, nchan), bool)
        for row, count in zip(mask.zapped, integers(intervals), strict=True):
            row[slice(None) if count == nchan else integers(count)] = True
        assert not file.read()
    return mask


def read_stats(path):
    """The power, mean and rms, by interval and channel."""
    nchan, intervals = np.fromfile(path, np.int32, 2)
    return np.fromfile(path, np.float32, offset=20).reshape(3, intervals, nchan)
