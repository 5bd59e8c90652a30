"""Products do not depend on how the work is cut, shared or selected."""

from datetime import timedelta

import numpy as np
import pytest

import rfireplay
from rfireplay.acquisition.reader import Reader
from rfireplay.chain import load_chain
from rfireplay.errors import InputError
from rfireplay.options import Options, Variant
from rfireplay.replay import replay
from rfireplay.replay.workers import local
from tests.replay.archive import SHORT_SEARCH, Archive, filterbanks, in_this_process
from tests.replay.support import (
    BURSTS,
    WINDOW,
    WINDOW_S,
    assert_same_events,
    assert_same_products,
    segment_files,
)


def test_the_reference_finds_the_bursts_that_cross_cuts(reference):
    strong = reference.beams[73].events.query("snr > 15")
    assert strong["time_s"].tolist() == pytest.approx(sorted(burst.time_s for burst in BURSTS), abs=0.02)
    assert strong["n_beams"].tolist() == [2, 2, 2]


def test_a_cut_at_every_window_gives_the_same(data, unsearched, tmp_path):
    run = rfireplay.run(data, tmp_path, search=None, workers=3, segment_s=WINDOW_S)
    assert run.segments_done() == (12, 12)
    assert_same_products(run, unsearched)


def test_a_segment_that_starts_afresh_from_its_lead_in_gives_the_same(tmp_path, monkeypatch):
    in_this_process(monkeypatch)
    archive = Archive(tmp_path, filterbanks(tmp_path, 200), saved=200)
    whole, halves = (
        archive.run(tmp_path / str(seconds), search=SHORT_SEARCH, phase=24, segment_s=seconds)
        for seconds in (200, 80)
    )
    beam = halves.beams[0]
    cut = beam.segments[1].start
    assert cut > halves.search.plan(beam.axes).lead_in + 2 * WINDOW
    assert (beam.events.query("snr > 8")["time_s"] > cut * beam.axes.dt_s).sum() > 20
    assert_same_products(halves, whole)


def test_cuts_do_not_show_with_a_phase_odd_cells_injections_and_triggers(data, search, tmp_path):
    options = {"phase": 1000, "waterfall": "48x1500", "inject": "n=3,dm=50:250,snr=30:40,seed=2"}
    options |= {"search": search, "beams": [72], "triggers": True, "settings": ["rounds=1"]}
    whole = rfireplay.run(data, tmp_path / "whole", segment_s=1e6, **options)
    cut = rfireplay.run(data, tmp_path / "cut", segment_s=2 * WINDOW_S, **options)
    assert_same_products(cut, whole)
    assert cut.events["injection"].equals(whole.events["injection"])
    assert set(cut.events["injection"].dropna()) == set(cut.injections["id"]) == {1, 2, 3}
    triggers = [run.beams[72].triggers(0) for run in (cut, whole)]
    np.testing.assert_allclose(triggers[0].snr, triggers[1].snr, atol=1e-4)
    assert np.nanmax(triggers[0].snr) > 15

    beam = cut.beams[72]
    again = rfireplay.read_interval(beam, 3000, 10500)  # which has the same phase and injections
    assert np.array_equal(np.isfinite(again.clean), beam.mask(3000, 10500))
    cells = again.clean[:1008].reshape(21, 48, 5, 1500).astype(np.float64)
    means = np.nansum(cells, axis=(1, 3)) / np.maximum(np.isfinite(cells).sum(axis=(1, 3)), 1)
    stored = beam.waterfall(3000, 10500)[:21]
    np.testing.assert_allclose(np.nan_to_num(stored), means, atol=1e-3 * means.std())


def test_a_phase_moves_the_windows(data, unsearched, tmp_path):
    masks = [
        rfireplay.run(data, tmp_path / str(phase), search=None, beams=[73], phase=phase).beams[73].mask()
        for phase in (2048, WINDOW)
    ]
    assert [np.array_equal(mask, unsearched.beams[73].mask()) for mask in masks] == [False, True]


def test_a_selection_keeps_the_grid_and_the_lead_in(data, search, reference, tmp_path):
    full = reference.beams[73]
    stop = (full.clock.utc(0) + timedelta(seconds=15)).replace(tzinfo=None).isoformat()
    run = rfireplay.run(data, tmp_path, search=search, beams=[73], start=12.2, stop=stop)
    (beam,) = run.beams.values()
    part = beam.start, beam.stop
    assert part == (3 * WINDOW, 4 * WINDOW)
    assert np.array_equal(beam.mask(*part), full.mask(*part))
    assert beam.waterfall(*part).tobytes() == full.waterfall(*part).tobytes()
    assert not beam.mask(0, beam.start).any()
    first = [events.query("12.2 < time_s < 15").assign(n_beams=1) for events in (run.events, full.events)]
    assert first[0]["snr"].max() > 15
    assert_same_events(*first)


def test_shards_merge_into_the_same_run(data, search, reference, tmp_path):
    options = {"search": search, "segment_s": 3 * WINDOW_S}
    assert rfireplay.run(data, tmp_path, shard="2/3", **options).state == "unfinished"
    with pytest.raises(InputError, match=r"shards 1/3, 3/3 \(the same as 0/3\) are missing"):
        rfireplay.merge(tmp_path)
    rfireplay.run(data, tmp_path, shard="0/3", search=search)  # the first shard's cuts stand
    with pytest.raises(InputError, match="shard 1/3 is missing"):
        rfireplay.merge(tmp_path)
    rfireplay.run(data, tmp_path, shard="1/3", **options)
    before = segment_files(tmp_path)
    assert_same_products(rfireplay.merge(tmp_path), reference)
    assert segment_files(tmp_path) == before


@pytest.mark.parametrize(("memory", "passes"), [(2**40, 1), (1, 2)])
def test_variants_share_reads_where_memory_allows(data, unsearched, tmp_path, monkeypatch, memory, passes):
    read, log = Reader.read, tmp_path / "reads"

    def logged(self, start, stop):
        blocks = read(self, start, stop)
        with log.open("a") as file:
            file.write("." * len(blocks))
        return blocks

    monkeypatch.setattr(Reader, "read", logged)
    monkeypatch.setattr(local, "usable_memory", lambda: memory)
    variants = [Variant(load_chain(name), tmp_path / name) for name in ("none", "chime-2021-03")]
    bare, cleaned = replay(data, variants, Options(search=None, workers=1))
    assert len(log.read_text()) == 43 * passes
    assert_same_products(cleaned, unsearched)
    beam = bare.beams[72]
    assert np.array_equal(beam.mask(), np.isfinite(rfireplay.read_interval(beam, 0, beam.nt).raw))
