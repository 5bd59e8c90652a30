"""Whatever happens to a run and its input, repeating the command ends in the products of one clean run."""

import contextlib
import os
import random

import h5py
import numpy as np
import pandas as pd
import pytest

from rfireplay.errors import InputError
from tests.replay.archive import (
    SHORT_L1,
    SHORT_SEARCH,
    Archive,
    chime_chunks,
    filterbanks,
    in_this_process,
    killed_at,
)
from tests.replay.support import assert_same_products

REPEATS = int(os.environ.get("RFIREPLAY_HISTORIES", "1"))  # raise it to look harder
BURSTS = pd.DataFrame({"time_s": [1.9, 5.2, 8.0], "dm": 60, "snr": 25})
CASES = {  # the files, the options, and how many histories
    "masks": (lambda folder: filterbanks(folder, 14), {"waterfall": "4x48", "phase": 128}, 8),
    "part": (lambda folder: filterbanks(folder, 14), {"start": 1.5, "stop": 7, "inject": BURSTS}, 2),
    "chime": (lambda folder: chime_chunks(folder, 6), {"phase": "l1", "waterfall": "64x64"}, 2),
    "search": (lambda folder: filterbanks(folder, 14), {"search": SHORT_SEARCH, "triggers": True}, 2),
    "population": (
        lambda folder: filterbanks(folder, 14),
        {"search": SHORT_SEARCH, "inject": "n=2,dm=50"},
        1,
    ),
    "chime-l1": (lambda folder: filterbanks(folder, 14), {"search": SHORT_L1}, 2),
}
# A command may refuse while the input is in a bad way, but only for these reasons.
REFUSALS = "no data", "nothing that it read", "sweeps for longer"


def live_through(archive, rng, options):
    for _ in range(6):
        for _ in range(rng.randint(1, 3)):
            event = rng.choice(
                ["remove", "truncate", "empty", "spoil", "repair", "append", "append", "move", "copy"]
            )
            first = rng.choice([0, archive.saved - 1, *[rng.randrange(archive.saved)] * 3])
            if event == "append":
                archive.append(rng.randint(1, 3))
            elif event == "move":
                archive.move()
            else:
                count = {"remove": rng.randint(1, 4), "repair": archive.saved, "copy": archive.saved}.get(
                    event, 1
                )
                for index in range(first, first + count):
                    getattr(archive, event.replace("copy", "touch"))(index % archive.saved)
        how = {"segment_s": rng.choice([1.1, 2.1, 3.1]), "shard": rng.choice([None, None, "1/2", "2/2"])}
        with killed_at(rng.randrange(16)) if rng.random() < 0.5 else contextlib.nullcontext():
            try:
                archive.run(**options, **how)
            except InputError as error:
                if not any(reason in str(error) for reason in REFUSALS):
                    raise


@pytest.mark.parametrize(
    ("case", "seed"),
    [(case, seed) for case, (_, _, count) in CASES.items() for seed in range(count * REPEATS)],
)
def test_kills_outages_repairs_moves_and_new_files_end_in_a_clean_run(case, seed, tmp_path, monkeypatch):
    in_this_process(monkeypatch)
    make, options, _ = CASES[case]
    archive = Archive(tmp_path, make(tmp_path), saved=6)
    live_through(archive, random.Random(f"{case} {seed}"), options)
    for index in range(archive.saved):
        archive.repair(index)

    run, clean = archive.run(**options), archive.run(tmp_path / "clean", **options)
    assert_same_products(run, clean)
    assert not run.faults and not run.failures and run.record.inputs == clean.record.inputs
    if "inject" in options:
        pd.testing.assert_frame_equal(run.injections, clean.injections)
    if "search" in options:
        assert len(clean.events) > 2
        pd.testing.assert_frame_equal(run.events, clean.events, rtol=0, atol=1e-3)
    for beam, expected in zip(run.beams.values(), clean.beams.values(), strict=True):
        assert (beam.source, beam.read_spans()) == (expected.source, expected.read_spans())
        assert {part.path for part in beam.segments} == set(
            run.directory.folder(beam.label).glob("segment-*")
        )
        with h5py.File(run.directory.index(beam.label)) as file:
            np.testing.assert_array_equal(file["masked_by_channel"], expected.masked_by_channel())
        if case == "chime-l1":
            np.testing.assert_array_equal(beam.search_weights(), expected.search_weights())
        if case == "search":
            np.testing.assert_allclose(beam.triggers(0).snr, expected.triggers(0).snr, atol=1e-4)
