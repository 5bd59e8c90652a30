"""What the tests of the engine share."""

import contextlib
import subprocess
import sys
import time

import numpy as np
import psutil

from rfireplay.bursts import Burst

WINDOW = 4096
WINDOW_S = WINDOW * 384 * 2.56e-6
# The first sweeps for 4.9 s, over two cuts. The second arrives on a cut, and the third in beam 72's gap.
BURSTS = [Burst(12.4, 250, 0.004, 40), Burst(4 * WINDOW_S, 80, 0.002, 30), Burst(6.3, 150, 0.004, 40)]
SEARCH = "dm_max: 300\n"


def assert_same_products(run, reference):
    assert run.finished and list(run.beams) == list(reference.beams)
    for beam, expected in zip(run.beams.values(), reference.beams.values(), strict=True):
        assert np.array_equal(beam.mask(), expected.mask())
        assert beam.waterfall().tobytes() == expected.waterfall().tobytes()
        np.testing.assert_array_equal(beam.overview("raw").values, expected.overview("raw").values)
        np.testing.assert_array_equal(beam.masked_by_channel(), expected.masked_by_channel())
        np.testing.assert_array_equal(beam.masked_by_time()[1], expected.masked_by_time()[1])
        assert beam.masked_by_step() == expected.masked_by_step()
        if reference.search:
            np.testing.assert_allclose(beam.dm_time().values, expected.dm_time().values, rtol=1e-4, atol=1e-4)
    assert_same_events(run.events, reference.events)


def assert_same_events(events, expected):
    for name in "beam", "time_s", "dm", "width_s", "n_beams":
        assert events[name].tolist() == expected[name].tolist()
    np.testing.assert_allclose(events["snr"], expected["snr"], rtol=0, atol=1e-4)


def segment_files(out):
    """Which file each finished segment is: one that was written again has another inode or time."""
    return {path: (path.stat().st_ino, path.stat().st_mtime_ns) for path in out.glob("beams/*/segment-*.h5")}


def partial_files(out):
    return list(out.glob("beams/*/.segment-*.partial"))


def wait_until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.005)
    return result


@contextlib.contextmanager
def running(*args):
    """`rfireplay run` in a process group of its own."""
    command = [sys.executable, "-m", "rfireplay", "run", *map(str, args)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with psutil.Popen(command, text=True, start_new_session=True, **pipes) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for each in [*process.children(), process]:
                    each.kill()


def freeze_midway(out, workers):
    """Suspend one of `workers()` while it writes a segment, once another segment is finished."""

    def frozen():
        for worker in workers() if segment_files(out) else []:
            worker.suspend()
            wait_until(lambda worker=worker: worker.status() == psutil.STATUS_STOPPED)
            if any(file.path.endswith(".partial") for file in worker.open_files()):
                return worker
            worker.resume()
        return None

    return wait_until(frozen)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def listening_hosts(processes):
    sockets = [each for process in processes for each in process.net_connections()]
    return {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN}
