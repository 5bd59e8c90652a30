"""Is each burst one group, is it kept, and does its position's error hold the truth?

Bursts fall anywhere on a patch of 32 of CHIME's beams and out to its grating lobes. It has a pulsar,
and the second half has a storm that all beams see. The exit status is 1 if a goal is missed.
`--scale` times the grouping of a made-up catalog of 1024 beams instead.
"""

import resource
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import click
import numpy as np
import pandas as pd
from labels import add_burst, breathing

import rfireplay
from rfireplay.bursts import Burst, associate, burst_table
from rfireplay.formats import write_filterbank
from rfireplay.samples import Axes
from rfireplay.search import SUBBANDS
from rfireplay.sky import EventDetails, Grouper, SearchedBeam, pointing_of
from rfireplay.sky.geometry import column_response, equatorial, row_response
from rfireplay.sky.position import CONFIDENCE

LEAST_WHOLE = 0.97
MOST_LOST = 0.02
COUNTED_SNR = 10
LIT_SNR = 4
AXES = Axes(1024, 400, 800, 0.004)
SECONDS = 65.536
BURSTS = 60
FALSE_BURSTS = 6  # in the storm: dispersed pulses that only the other beams can give away
STORM_LEVEL = 0.2
ROWS = 8
MJD = 59300.25
GAIN_SCATTER = 0.05  # between beams, of which the fit is not told


def draw_sky(
    rng: np.random.Generator, south_deg: float, north_deg: float
) -> dict[Burst, tuple[float, float]]:
    """Bursts and then a pulsar's pulses, each with its x and y. S/N is that on a beam's centre."""
    sky = {}
    for number in range(BURSTS):
        time_s = 4 + (number + rng.uniform(0, 0.8)) * (SECONDS - 5) / BURSTS
        dm, width_s, snr = np.exp(rng.uniform(np.log([50, 0.004, 20]), np.log([200, 0.02, 200])))
        burst = Burst(time_s, dm, width_s, snr, spectral_index=rng.uniform(-3, 3))
        if number % 3 == 0:
            span_mhz = rng.uniform(80, 200)
            low_mhz = rng.uniform(400, 800 - span_mhz)
            burst = replace(burst, freq_lo_mhz=low_mhz, freq_hi_mhz=low_mhz + span_mhz)
        sky[burst] = rng.uniform(-1.0, 1.4), rng.uniform(south_deg, north_deg)
    place = rng.uniform(-0.4, 0.8), rng.uniform(south_deg, north_deg)
    for time_s in np.arange(1, SECONDS, 0.7145):
        sky[Burst(time_s, 26.8, 0.006, 45 * rng.lognormal(0, 0.4), spectral_index=-1.5)] = place
    return sky


def response(beam: int, x_deg: float, y_deg: float) -> np.ndarray:
    pointing = pointing_of(beam, AXES)
    mhz = AXES.centres_mhz()
    return column_response(pointing.x_deg, x_deg, mhz) * row_response(pointing.y_deg, y_deg, mhz)


def true_snr(burst: Burst, beam: int, x_deg: float, y_deg: float) -> float:
    spectrum = burst.spectrum(AXES.centres_mhz())
    return float(
        burst.snr * np.linalg.norm(spectrum * response(beam, x_deg, y_deg)) / np.linalg.norm(spectrum)
    )


def write_beams(folder: Path, seed: int) -> dict[Burst, tuple[float, float]]:
    rng = np.random.default_rng(seed)
    first_row = int(rng.integers(1, 256 - ROWS))
    beams = [1000 * column + first_row + row for column in range(4) for row in range(ROWS)]
    sky = draw_sky(rng, pointing_of(beams[0], AXES).y_deg, pointing_of(beams[-1], AXES).y_deg)
    shape = AXES.nfreq, round(SECONDS / AXES.dt_s)
    times = np.arange(shape[1] // 2, shape[1]) * AXES.dt_s
    storm = STORM_LEVEL * breathing(rng, np.linspace(0, 1, AXES.nfreq), times)
    for time_s in rng.uniform(4, SECONDS / 2, FALSE_BURSTS):
        add_burst(storm, AXES, Burst(time_s, rng.uniform(50, 200), 0.008, 20))
    pulses = []
    scratch = np.zeros(shape, np.float32)
    for burst in sky:
        add_burst(scratch, AXES, burst)
        lit = np.nonzero(scratch)
        pulses.append((lit, scratch[lit]))
        scratch[lit] = 0
    for beam in beams:
        gain = rng.lognormal(0, GAIN_SCATTER)
        array = rng.standard_normal(shape, np.float32)
        array[:, -len(times) :] += rng.lognormal(0, 0.2) * storm
        for (lit, values), place in zip(pulses, sky.values(), strict=True):
            array[lit] += gain * values * response(beam, *place)[lit[0]]
        samples = np.rint(100 + 6 * array).clip(0, 255).astype(np.uint8)
        write_filterbank(folder / f"{beam}.fil", [samples], AXES, {"ibeam": beam, "tstart": MJD})
    return sky


def outcomes(run: rfireplay.Run, sky: dict[Burst, tuple[float, float]]) -> pd.DataFrame:
    """A row for each pulse that some beam found at S/N 10 or more, with the group of its brightest event."""
    parts = []
    for beam in run.beams.values():
        owner, detection = associate(beam.events, burst_table(sky), AXES)
        # A storm's event that happens to cross a pulse is none of its own, in a beam that hardly has it.
        lit = np.array([true_snr(pulse, beam.number, *place) > LIT_SNR for pulse, place in sky.items()])
        parts.append(beam.events.assign(pulse=owner)[detection & lit[owner]])
    events = pd.concat(parts).sort_values("snr", ascending=False)
    found = events.groupby("pulse").agg(group=("group", "first"), groups=("group", "nunique"))
    found = found.join(run.groups.set_index("group"), on="group").query(f"snr >= {COUNTED_SNR}")
    found[["x_deg", "y_deg"]] = np.array([*sky.values()])[found.index]
    ra_deg, dec_deg = equatorial(
        found["x_deg"].to_numpy(), found["y_deg"].to_numpy(), found["mjd"].to_numpy()
    )
    return found.assign(
        is_burst=found.index < BURSTS,
        ra_off=np.abs((found["ra_deg"] - ra_deg + 180) % 360 - 180) * np.cos(np.radians(dec_deg)),
        dec_off=np.abs(found["dec_deg"] - dec_deg),
    )


def time_grouping() -> None:
    """Half of the events are a storm's, in all beams at once. The rest are scattered over a minute."""
    rng = np.random.default_rng(0)
    numbers = np.add.outer(1000 * np.arange(4), np.arange(256)).ravel()
    beams = {(n, 0): SearchedBeam(pointing_of(n, AXES), 0, 0, 60) for n in numbers.tolist()}
    low_mhz = rng.choice([400, 400, 500, 700], 120 * len(numbers))
    pulses = np.where(
        np.arange(len(low_mhz)) % 120 < 60, np.arange(len(low_mhz)) % 120, np.arange(len(low_mhz))
    )
    count = len(pulses)
    table = pd.DataFrame(
        {
            "id": np.arange(count),
            "beam": numbers.repeat(120),
            "time_s": rng.uniform(0, 60, count)[pulses],
            "dm": rng.uniform(0, 2000, count)[pulses],
            "snr": 7 + rng.exponential(3, count),
            "width_s": rng.choice([0.002, 0.01, 0.05], count)[pulses],
            "freq_lo_mhz": low_mhz[pulses],
            "label": rng.choice(["rfi", "unsure", "burst"], count, p=[0.8, 0.15, 0.05]),
        }
    ).assign(acquisition=0, freq_hi_mhz=800.0, reason="", utc="", mjd=MJD)
    spectra = np.ones((count, SUBBANDS), np.float32)
    began_s = time.process_time()
    details = EventDetails(np.zeros(count), 2 * spectra, spectra)
    groups = Grouper(table, beams, AXES, 7, details).groups()
    took_s = time.process_time() - began_s
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"{count} events of {len(beams)} beams: {len(groups)} groups in {took_s:.1f} s and {peak_mb:.0f} MB"
    )


@click.command()
@click.argument("seeds", nargs=-1, type=int)
@click.option("--chain", default="burst-safe", show_default=True)
@click.option("--scale", is_flag=True, help="Only time the grouping of a large catalog.")
@click.option("--wrong", is_flag=True, help="List the bursts that are split, lost or misplaced.")
def main(seeds: tuple[int, ...], chain: str, scale: bool, wrong: bool) -> None:
    """Each of SEEDS is a patch of beams at another declination."""
    if scale:
        return time_grouping()
    found = []
    for seed in seeds or (1,):
        with tempfile.TemporaryDirectory() as folder:
            (data := Path(folder, "data")).mkdir()
            sky = write_beams(data, seed)
            run = rfireplay.run(
                data, Path(folder, "run"), chain=chain, dm_max=250, waterfall="none", workers=1
            )
            found.append(outcomes(run, sky))
            strong = run.groups.query(f"snr >= {COUNTED_SNR}")
        others = strong[~strong["group"].isin(found[-1]["group"])]["label"].value_counts().to_dict()
        pulses = found[-1].query("not is_burst")["label"].value_counts().to_dict()
        print(f"Seed {seed}: pulses {pulses} in {strong['source'].nunique()} sources; other groups {others}")
    bursts = pd.concat(found).query("is_burst")
    whole = bursts["groups"] == 1
    lost = bursts["label"] == "rfi"
    print(f"{len(bursts)} bursts: {whole.mean():.1%} are one group, and {lost.mean():.1%} are rfi")
    held = {axis: bursts[f"{axis}_off"] <= bursts[f"{axis}_error_deg"] for axis in ("ra", "dec")}
    for axis, inside in held.items():
        off, error = bursts[[f"{axis}_off", f"{axis}_error_deg"]].median()
        print(
            f"{axis}: {inside.mean():.1%} within the error; median offset {off:.3f} and error {error:.3f} deg"
        )
    if wrong:
        print(bursts[~whole | lost | ~held["ra"] | ~held["dec"]].drop(columns=["utc", "mjd"]).to_string())
    covered = min(inside.mean() for inside in held.values()) >= CONFIDENCE
    sys.exit(int(whole.mean() < LEAST_WHOLE or lost.mean() > MOST_LOST or not covered))


if __name__ == "__main__":
    main()
