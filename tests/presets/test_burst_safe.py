from dataclasses import replace

import numpy as np
import pytest

import rfireplay
from rfireplay import Burst, InputError
from rfireplay.chain import Cleaner, load_chain
from rfireplay.samples import PackedBlock

from .sky import CHIME, LEVEL, cleaned, noise, shape_of, share_kept

NT = 4096


def with_blips(values, count, seed=0):
    """Undispersed, up to 40 samples long, over up to three quarters of the band, and from faint to bright."""
    rng = np.random.default_rng(seed)
    for when, where, span, length, size in rng.random((count, 5)):
        first, top = int(when * values.shape[1]), int(where * len(values))
        values[top : top + 5 + int(750 * span**3), first : first + 1 + int(40 * length**2)] += LEVEL * size**2
    return values


@pytest.fixture(scope="module")
def day():
    return with_blips(noise(CHIME, NT), 40)


def test_it_is_production_behind_a_guard():
    guard, *steps = load_chain("burst-safe").steps
    assert guard.kind == "burst_guard"
    assert steps == [step for step in load_chain("chime-2021-03").steps if step.kind != "slow_pulsar_writer"]


def test_without_a_pulse_it_gives_productions_result_even_in_heavy_rfi():
    storm = with_blips(noise(CHIME, 2 * NT), 480)
    for ours, theirs in zip(
        *(cleaned(c, CHIME, storm) for c in ("burst-safe", "chime-2021-03")), strict=True
    ):
        assert np.array_equal(ours, theirs)


@pytest.mark.parametrize(
    "burst",
    [
        Burst(3, 100, 0.1, 40),
        Burst(2, 30, 0.03, 40),
        Burst(3.5, 150, 0.004, 5000),
        Burst(3, 60, 0.002, 1000, scattering_s=0.0005),
        Burst(3.5, 150, 0.005, 300, freq_lo_mhz=500, freq_hi_mhz=600),
    ],
    ids=["wide", "wide at DM 30", "bright", "scattered", "band-limited"],
)
def test_it_keeps_what_production_erases(day, burst):
    shape = shape_of(CHIME, NT, burst)
    assert share_kept("chime-2021-03", CHIME, day, shape) < 0.45
    assert share_kept("burst-safe", CHIME, day, shape) > 0.7  # a fifth of this data is masked


def test_a_faint_burst_after_a_bright_one_is_unharmed(day):
    bright, faint = (shape_of(CHIME, NT, Burst(t, 100, 0.004, snr)) for t, snr in ((3, 2000), (3.25, 25)))
    alone = share_kept("burst-safe", CHIME, day, faint)
    assert share_kept("burst-safe", CHIME, day + bright, faint) == pytest.approx(alone, abs=0.05)


def test_a_burst_that_a_window_cuts_is_known_from_the_margin():
    shape = shape_of(CHIME, 2 * NT, Burst(NT * CHIME.dt_s + 0.47, 30, 0.03, 60))
    intensity, kept = cleaned("burst-safe", CHIME, noise(CHIME, 2 * NT) + shape)
    first = np.s_[:, :NT]  # where its sweep lasts under four widths
    assert (intensity * shape)[first].sum() > 0.9 * (shape * shape * kept)[first].sum() > 1000


def test_a_blip_on_the_track_is_still_masked():
    values = noise(CHIME, NT) + shape_of(CHIME, NT, Burst(3, 100, 0.1, 40))
    middle = round((3 - float(CHIME.time_to_edge_s(100, 700.0))) / CHIME.dt_s)
    blip = np.s_[240:270, middle - 8 : middle + 8]
    values[blip] += 20
    assert not cleaned("burst-safe", CHIME, values)[1][blip].any()


@pytest.mark.parametrize("cell", [(4, 16), (1, 2)])
def test_eight_bit_samples_give_what_floats_give(cell):
    axes = replace(CHIME, nfreq=2048)
    values = noise(axes, NT) + shape_of(axes, NT, Burst(2, 50, 0.02, 400))
    scales, offsets = np.full((2, 1024, NT // 16), [[[0.1]], [[20]]], np.float32)
    packed = PackedBlock(0, np.rint(10 * (values - 20)).astype(np.uint8), scales, offsets)
    results = []
    for block in packed, packed.decoded():
        cleaner = Cleaner(load_chain("burst-safe").plan(axes), intensity=True, waterfall=cell)
        results.append([(b.intensity.copy(), b.waterfall.means()) for b in cleaner.clean([block], 0)])
    assert max(intensity.max() for intensity, _ in results[1]) > 5
    for ours, theirs in zip(*results, strict=True):
        for a, b in zip(ours, theirs, strict=True):
            np.testing.assert_allclose(a, b, atol=0.05)  # the fit is given back in the guard's channels


def test_results_do_not_depend_on_segments(tmp_path):
    rfireplay.simulate_acquisition(tmp_path / "data", "quiet", seconds=8, channels=1024)
    options = {"chain": "burst-safe", "search": "none", "workers": 1, "inject": [Burst(4.5, 30, 0.03, 300)]}
    runs = [rfireplay.run(tmp_path / "data", tmp_path / f"{s}", segment_s=s, **options) for s in (4, 100)]
    cut, whole = (next(iter(run.beams.values())) for run in runs)
    assert (len(cut.segments), len(whole.segments)) == (2, 1)
    assert np.array_equal(cut.mask(), whole.mask())
    assert np.array_equal(cut.waterfall(), whole.waterfall(), equal_nan=True)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        (["burst_guard", "burst_guard"], "second burst_guard"),
        ([{"subpipeline": {"steps": ["burst_guard"]}}], "in a subpipeline"),
        ([{"burst_guard": {"channels": 100}}], "cannot be downsampled to 100"),
    ],
)
def test_a_guard_that_could_not_work_is_refused(steps, message):
    with pytest.raises(InputError, match=message):
        load_chain(steps).plan(CHIME)
