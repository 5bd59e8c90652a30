"""Models of RFI. Each draws on one chunk, the same for every beam, in units of the system's own power."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfireplay.formats.chime import COARSE_CHANNELS, NT_CHUNK
from rfireplay.samples import Floats
from rfireplay.simulate.scene import Scene

TV_MHZ = 6.0
LOCAL_STATIONS_MHZ = (488.0, 536.0, 578.0, 632.0)
DISTANT_STATIONS_MHZ = np.arange(470.0, 698.0, TV_MHZ)
AIRCRAFT_EVERY_S = 40.0
HOP_SAMPLES = 32
HOP_SIGMA = 2.7  # how far a storm's channels stand out in variance; CHIME's clippers cut at 3
ROAM_EVERY_S = 12.0
FLASH_EVERY_CHUNKS, FLASH_SAMPLES, FLASH_LEVEL = 4, 256, 0.042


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
        first, stop = math.floor(top), math.ceil(bottom)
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
        periods, phases = rng.uniform(1, 9, (3, 1)), rng.uniform(0, math.tau, (3, 1))
        fading = np.exp(0.25 * np.sin(math.tau * canvas.times_s / periods + phases).sum(axis=0))
        canvas.add(lo + 0.3, lo + TV_MHZ - 0.3, rng.uniform(0.4, 2) * fading)


def narrowband(canvas: Canvas) -> None:
    fixed, rng = canvas.scene.rng("carriers"), canvas.scene.rng("keying", canvas.index)
    for mhz, level in zip(fixed.uniform(401, 799, 16), fixed.lognormal(2.5, 1, 16), strict=True):
        switches = np.cumsum(rng.random(NT_CHUNK) < 0.004) + rng.integers(3)
        canvas.add(mhz, mhz + 0.025, level * (switches % 3 == 0))


def broadband(canvas: Canvas) -> None:
    rng = canvas.scene.rng("sparks", canvas.index)
    for _ in range(rng.poisson(1.2)):
        centre, span, first = rng.uniform(400, 800), rng.uniform(40, 500), rng.integers(NT_CHUNK)
        samples = slice(first, first + rng.geometric(0.25))
        canvas.add(centre - span / 2, centre + span / 2, rng.lognormal(-0.5, 0.8), samples)


def aircraft(canvas: Canvas) -> None:
    """One passes in each stretch of time. Its echo beats with the direct signal, ever more slowly."""
    stretch = min(AIRCRAFT_EVERY_S, canvas.scene.duration_s)
    current = int(canvas.times_s[0] / stretch)
    for number in range(max(current - 1, 0), current + 2):
        rng = canvas.scene.rng("aircraft", number)
        x = (canvas.times_s - (number + rng.uniform(0.3, 0.7)) * stretch) / rng.uniform(0.8, 1.6)
        if np.abs(x).min() < 4:
            for lo in rng.choice(DISTANT_STATIONS_MHZ, 6, replace=False):
                beat = 1 + 0.5 * np.cos(lo / 50 * x**2)
                canvas.add(lo, lo + TV_MHZ, rng.uniform(0.1, 0.8) * np.exp(-(x**2)) * beat)


def storm(canvas: Canvas) -> None:
    _hop(canvas, *canvas.scene.storm_mhz, 0.1 * canvas.scene.duration_s, math.inf)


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
    scene, times = canvas.scene, canvas.times_s
    edges = (scene.axes.freq_hi_mhz - np.array([hi_mhz, lo_mhz])) / scene.axes.channel_mhz / scene.nupfreq
    first, stop = np.clip(np.rint(edges), 0, COARSE_CHANNELS).astype(int)
    rng = scene.rng("hops", canvas.index, first)
    tones = rng.random((stop - first, NT_CHUNK // HOP_SAMPLES + 2)) < 0.5
    symbols = (np.arange(NT_CHUNK) + rng.integers(HOP_SAMPLES, size=(stop - first, 1))) // HOP_SAMPLES
    high = np.take_along_axis(tones, symbols, axis=1)[:, None]
    fade = np.clip(np.minimum(times - start_s, stop_s - times) / 0.5, 0, 1)
    level, half = _loudest_unclipped(canvas)[first:stop, None, None] * fade, scene.nupfreq // 2
    fine = canvas.power.reshape(COARSE_CHANNELS, scene.nupfreq, NT_CHUNK)[first:stop]
    fine[:, :half] += high * level * scene.nupfreq / half
    fine[:, -half:] += ~high * level * scene.nupfreq / half


def _loudest_unclipped(canvas: Canvas) -> NDArray[np.float64]:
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
    first, bottom = rng.integers(NT_CHUNK - FLASH_SAMPLES), rng.uniform(400, 420)
    for lo in bottom + 8 * np.arange(12):
        lit = np.repeat(rng.random(4) < 0.5, FLASH_SAMPLES // 4)
        canvas.add(lo, lo + 8, FLASH_LEVEL * lit, slice(first, first + FLASH_SAMPLES))


SOURCES: dict[str, Callable[[Canvas], None]] = {
    source.__name__: source for source in (lte, tv, narrowband, broadband, aircraft, storm, roaming, flashes)
}
