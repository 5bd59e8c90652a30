"""Everyday RFI. Each model draws on one chunk, alike in every beam, in units of the system power."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rfireplay.array_types import Floats
from rfireplay.formats import NT_CHUNK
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


SOURCES: dict[str, Callable[[Canvas], None]] = {
    source.__name__: source for source in (lte, tv, narrowband, broadband, aircraft)
}
