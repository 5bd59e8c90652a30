"""Models of RFI, everyday and in storms. Each draws on one chunk, in units of the system's power."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfireplay.array_types import Doubles, Floats
from rfireplay.formats import COARSE_CHANNELS, COUNTS_PER_SAMPLE, NT_CHUNK
from rfireplay.simulate.scene import Scene

TV_MHZ = 6.0
LOCAL_STATIONS_MHZ = (488.0, 536.0, 578.0, 632.0)
DISTANT_STATIONS_MHZ = np.arange(470.0, 698.0, TV_MHZ)
AIRCRAFT_EVERY_S = 40.0


@dataclass(frozen=True)
class Canvas:
    """One chunk of power, being drawn for a beam that picks up RFI with some `coupling`."""

    scene: Scene
    index: int
    power: Floats
    gains: Floats
    coupling: float

    @property
    def times_s(self) -> NDArray[np.float64]:
        return (self.index * NT_CHUNK + np.arange(NT_CHUNK, dtype=np.float64)) * self.scene.axes.dt_s

    def add(self, lo_mhz: float, hi_mhz: float, level: ArrayLike, samples: slice = slice(None)) -> None:
        """Add `level` to a band. A channel that is only partly inside gets its share."""
        axes = self.scene.axes
        top, bottom = np.clip(
            (axes.freq_hi_mhz - np.array([hi_mhz, lo_mhz])) / axes.channel_mhz, 0, axes.nfreq
        )
        first = math.floor(top)
        stop = math.ceil(bottom)
        shares = self.coupling * np.diff(np.clip(np.arange(first, stop + 1), top, bottom))
        self.power[first:stop, samples] += shares.astype(np.float32)[:, None] * np.asarray(level, np.float32)


def lte(canvas: Canvas) -> None:
    rng = canvas.scene.rng("lte", canvas.index)
    for lo, hi in (730.5, 745.0), (746.0, 755.5):
        load = rng.beta(0.4, 0.8, NT_CHUNK // 10 + 1)  # of each 10 ms frame
        canvas.add(lo, hi, 0.5 + 4 * np.repeat(load, 10)[:NT_CHUNK])


def tv(canvas: Canvas) -> None:
    rng = canvas.scene.rng("tv")
    for lo in LOCAL_STATIONS_MHZ:
        periods = rng.uniform(1, 9, (3, 1))
        phases = rng.uniform(0, math.tau, (3, 1))
        fading = np.exp(0.25 * np.sin(math.tau * canvas.times_s / periods + phases).sum(axis=0))
        canvas.add(lo + 0.3, lo + TV_MHZ - 0.3, rng.uniform(0.4, 2) * fading)


def narrowband(canvas: Canvas) -> None:
    fixed = canvas.scene.rng("carriers")
    rng = canvas.scene.rng("keying", canvas.index)
    for mhz, level in zip(fixed.uniform(401, 799, 16), fixed.lognormal(2.5, 1, 16), strict=True):
        switches = np.cumsum(rng.random(NT_CHUNK) < 0.004) + rng.integers(3)
        canvas.add(mhz, mhz + 0.025, np.where(switches % 3 == 0, level, 0))


def broadband(canvas: Canvas) -> None:
    rng = canvas.scene.rng("sparks", canvas.index)
    for _ in range(rng.poisson(1.2)):
        centre = rng.uniform(400, 800)
        span = rng.uniform(40, 500)
        first = rng.integers(NT_CHUNK)
        samples = slice(first, first + rng.geometric(0.25))
        canvas.add(centre - span / 2, centre + span / 2, rng.lognormal(-0.5, 0.8), samples)


def aircraft(canvas: Canvas) -> None:
    """One passes in each period. Its echo beats with the direct signal, ever more slowly."""
    period_s = min(AIRCRAFT_EVERY_S, canvas.scene.duration_s)
    current = int(canvas.times_s[0] / period_s)
    for number in range(max(current - 1, 0), current + 2):
        rng = canvas.scene.rng("aircraft", number)
        x = (canvas.times_s - (number + rng.uniform(0.3, 0.7)) * period_s) / rng.uniform(0.8, 1.6)
        if np.abs(x).min() < 4:
            for lo in rng.choice(DISTANT_STATIONS_MHZ, 6, replace=False):
                beat = 1 + 0.5 * np.cos(lo / 50 * x**2)
                canvas.add(lo, lo + TV_MHZ, rng.uniform(0.1, 0.8) * np.exp(-(x**2)) * beat)


# Storms: RFI that passes CHIME's chain. Each strength is chosen for that, and `storm_level` scales them all.
# What causes CHIME's real storms is not known.

HOP_SAMPLES = 32
HOP_SIGMA = 2.7  # how far a storm's channels stand out in variance; CHIME's clippers cut at 3
ROAM_EVERY_S = 12.0
FLASH_EVERY_CHUNKS = 4
FLASH_SAMPLES = 256
FLASH_LEVEL = 0.042
# The chain finds its mask at 1024 channels, so a storm of this unit is the same to it at any resolution.
COARSE_NOISE = (2 * COUNTS_PER_SAMPLE) ** -0.5
ONSET = 0.1  # of the scene passes before a storm begins


def _strength(canvas: Canvas, level: float) -> Doubles:
    """For each sample: `level` times the noise of a coarse channel, once the storm has begun."""
    begun = np.clip((canvas.times_s - ONSET * canvas.scene.duration_s) / 0.5, 0, 1)
    return level * COARSE_NOISE * canvas.scene.storm_level * begun


def _held(canvas: Canvas, purpose: str, rows: int, samples: int) -> Doubles:
    """Uniform draws that each last `samples`, which divides a chunk, from a start of each row's own."""
    scene = canvas.scene
    count = NT_CHUNK // samples
    draws = np.hstack([scene.rng(purpose, canvas.index + k).random((rows, count)) for k in (0, 1)])
    starts = scene.rng(f"{purpose} starts").integers(samples, size=(rows, 1))
    return np.take_along_axis(draws, (np.arange(NT_CHUNK) + starts) // samples, axis=1)


def ducting(canvas: Canvas) -> None:
    """The air bends distant television into the telescope. Each station's paths beat at a few hertz."""
    rng = canvas.scene.rng("ducting")
    strength = _strength(canvas, 0.4)
    for lo in rng.choice(DISTANT_STATIONS_MHZ[:24], 16, replace=False):
        beats_hz = rng.uniform(2, 14, (5, 1))
        starts = rng.uniform(0, math.tau, (5, 1))
        field = 1 + 0.4 * np.cos(math.tau * beats_hz * canvas.times_s + starts).sum(axis=0)
        canvas.add(lo + 0.3, lo + TV_MHZ - 0.3, rng.uniform(0.6, 1.2) * strength * field**2)


def cellular(canvas: Canvas) -> None:
    """A new band of ten 5 MHz carriers, each busy or idle for 32 ms at a time."""
    busy = np.where(_held(canvas, "cellular", 10, 32) < 0.4, _strength(canvas, 1.1), 0)
    for carrier, level in enumerate(busy):
        canvas.add(452.25 + 5 * carrier, 456.75 + 5 * carrier, level)


def radar(canvas: Canvas) -> None:
    """Chirps down from 450 to 420 MHz. They are straight, but part of each passes for a dispersed sweep."""
    times = canvas.times_s
    strength = _strength(canvas, 1.6)
    axes = canvas.scene.axes
    rows = np.flatnonzero(np.abs(axes.centres_mhz() - 435) < 15)
    way = np.linspace(0, 1, len(rows))[:, None]
    for number in range(max(math.floor(times[0] / 0.8) - 4, 0), math.ceil(times[-1] / 0.8)):
        rng = canvas.scene.rng("radar", number)
        passes_s = 0.8 * (number + rng.random()) + rng.uniform(0.6, 2.4) * way
        lit = np.abs(times - passes_s) < 0.012
        canvas.power[rows[0] : rows[-1] + 1] += (canvas.coupling * strength * lit).astype(np.float32)


def gain_steps(canvas: Canvas) -> None:
    """An amplifier near saturation: a dozen 10 MHz parts of the band each drop a little, now and then."""
    lows = 400 + 10 * canvas.scene.rng("amplifiers").choice(40, 12, replace=False)
    drops = np.where(_held(canvas, "gain steps", len(lows), 128) < 0.5, _strength(canvas, 1.2), 0)
    for lo, drop in zip(lows, drops, strict=True):
        canvas.add(lo, lo + 10, -drop)


def storm(canvas: Canvas) -> None:
    _hop(canvas, *canvas.scene.storm_mhz, ONSET * canvas.scene.duration_s, math.inf)


def roaming(canvas: Canvas) -> None:
    lo, hi = canvas.scene.storm_mhz
    for turn in sorted({int(time_s / ROAM_EVERY_S) for time_s in canvas.times_s[[0, -1]]}):
        for start in canvas.scene.rng("roaming", turn).uniform(405, 520, 2):
            _hop(canvas, start, start + hi - lo, turn * ROAM_EVERY_S, (turn + 1) * ROAM_EVERY_S)


def _hop(canvas: Canvas, lo_mhz: float, hi_mhz: float, start_s: float, stop_s: float) -> None:
    """A signal in each coarse channel that jumps between its two halves at constant power.

    A mask made at 1024 channels sees only a steady level, and a sweep of low DM sums the jumps away.
    A sweep of high DM meets the fine channels at different times, and sees every jump.
    """
    scene = canvas.scene
    times = canvas.times_s
    edges = (scene.axes.freq_hi_mhz - np.array([hi_mhz, lo_mhz])) / scene.axes.channel_mhz / scene.nupfreq
    first, stop = np.clip(np.rint(edges), 0, COARSE_CHANNELS).astype(int)
    rng = scene.rng("hops", canvas.index, first)
    tones = rng.random((stop - first, NT_CHUNK // HOP_SAMPLES + 2)) < 0.5
    symbols = (np.arange(NT_CHUNK) + rng.integers(HOP_SAMPLES, size=(stop - first, 1))) // HOP_SAMPLES
    high = np.take_along_axis(tones, symbols, axis=1)[:, None]
    fade = np.clip(np.minimum(times - start_s, stop_s - times) / 0.5, 0, 1)
    level = _loudest_unclipped(canvas)[first:stop, None, None] * fade * scene.storm_level
    half = scene.nupfreq // 2
    fine = canvas.power.reshape(COARSE_CHANNELS, scene.nupfreq, NT_CHUNK)[first:stop]
    fine[:, :half] += high * level * scene.nupfreq / half
    fine[:, -half:] += ~high * level * scene.nupfreq / half


def _loudest_unclipped(canvas: Canvas) -> Doubles:
    """For each coarse channel, the level at which its noise just passes for that of a high gain."""
    variances = canvas.gains.reshape(COARSE_CHANNELS, -1).mean(axis=1, dtype=float) ** 2
    room = (variances.mean() + HOP_SIGMA * variances.std()) / variances
    # Half of the channel keeps its noise, and in the other half it grows by 1 + 2 * level.
    return np.maximum((np.sqrt(np.maximum(2 * room - 1, 1)) - 1) / 2, 0.05)


def flashes(canvas: Canvas) -> None:
    """Each 8 MHz flickers on its own, below the threshold of every clipper. A sweep can pick the peaks."""
    turn, place = divmod(canvas.index, FLASH_EVERY_CHUNKS)
    rng = canvas.scene.rng("flashes", turn)
    if rng.integers(FLASH_EVERY_CHUNKS) != place:
        return
    first = rng.integers(NT_CHUNK - FLASH_SAMPLES)
    bottom = rng.uniform(400, 420)
    for lo in bottom + 8 * np.arange(12):
        lit = np.repeat(rng.random(4) < 0.5, FLASH_SAMPLES // 4)
        canvas.add(
            lo, lo + 8, FLASH_LEVEL * canvas.scene.storm_level * lit, slice(first, first + FLASH_SAMPLES)
        )


_EVERYDAY = lte, tv, narrowband, broadband, aircraft
_STORMS = storm, roaming, flashes, ducting, cellular, radar, gain_steps
SOURCES = {source.__name__: source for source in _EVERYDAY + _STORMS}  # by the name of their ingredient
