"""Synthetic data of several telescopes, with one kind of interference at a time, for `generic.py`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Floats
from rfireplay.bursts import Burst
from rfireplay.bursts.model import Pulse
from rfireplay.samples import Axes

BURSTS = 8
MEAN, SIGMA = 100, 10  # of the 8-bit samples, in the middle of the band


class Setup(NamedTuple):
    axes: Axes
    nt: int
    dm_max: float


SETUPS = {
    "1250-1550 MHz, 256 ch, 0.26 ms": Setup(Axes(256, 1250, 1550, 256e-6), 16384, 600),
    "1350-1450 MHz, 64 ch, 0.13 ms": Setup(Axes(64, 1350, 1450, 128e-6), 32768, 600),
    "400-800 MHz, 512 ch, 1.3 ms": Setup(Axes(512, 400, 800, 1.31e-3), 8192, 80),
    "700-4000 MHz, 416 ch, 0.5 ms": Setup(Axes(416, 700, 4000, 512e-6), 8192, 80),
    "110-190 MHz, 256 ch, 21 ms": Setup(Axes(256, 110, 190, 0.021), 8192, 60),
    "40-80 MHz, 192 ch, 84 ms": Setup(Axes(192, 40, 80, 0.084), 8192, 25),
}
Random = np.random.Generator


def _stretch(rng: Random, size: int, shortest: float, longest: float) -> slice:
    length = int(np.exp(rng.uniform(np.log(shortest), np.log(longest))))
    first = rng.integers(size - length)
    return slice(first, first + length)


def impulses(data: Floats, rng: Random) -> None:
    """Across the whole band, with a sloping spectrum, at S/N 10 to 100."""
    for _ in range(30):
        during = _stretch(rng, data.shape[1], 1, 100)
        spectrum = 1 + rng.uniform(-0.8, 0.8) * np.linspace(-1, 1, len(data))[:, None]
        data[:, during] += 10 ** rng.uniform(1, 2) * spectrum / np.sqrt(data[:, during].size)


def blips(data: Floats, rng: Random) -> None:
    """In part of the band, at S/N 10 to 300."""
    for _ in range(80):
        box = _stretch(rng, len(data), 2, len(data) / 2), _stretch(rng, data.shape[1], 1, 100)
        data[box] += 10 ** rng.uniform(1, 2.5) / np.sqrt(data[box].size)


def wander(data: Floats, rng: Random) -> None:
    """Red noise and a hum with harmonics, both stronger at one end of the band."""
    nt = data.shape[1]
    red = np.fft.irfft(np.fft.rfft(rng.standard_normal(nt)) / np.maximum(np.fft.rfftfreq(nt), 3e-4))
    hum = np.abs(np.sin(np.arange(nt) / rng.uniform(12, 30))) - 2 / np.pi
    data += np.outer(np.linspace(0.5, 1.5, len(data)), 0.2 * red / red.std() + 0.15 * hum).astype(np.float32)


def transmitter(data: Floats, rng: Random) -> None:
    """Keyed frames over an eighth of the band, and a steady noisy signal over a twentieth."""
    nfreq, nt = data.shape
    keyed, steady = _stretch(rng, nfreq, nfreq / 8, nfreq / 8), _stretch(rng, nfreq, nfreq / 20, nfreq / 20)
    data[keyed] += rng.uniform(1, 3) * (rng.random(nt // 16) < rng.uniform(0.2, 0.5)).repeat(16)
    data[steady] += 3 + 3 * rng.standard_normal(data[steady].shape, np.float32)


def narrowband(data: Floats, rng: Random) -> None:
    """One channel in twelve flickers, or has spikes."""
    nt = data.shape[1]
    for channel in rng.choice(len(data), len(data) // 12, replace=False):
        frame = 4 ** rng.integers(5)
        on = (rng.random(nt // frame) < 10 ** rng.uniform(-2.5, -0.5)).repeat(frame)
        data[channel] += 10 ** rng.uniform(0, 1.2) * on


def dropouts(data: Floats, rng: Random) -> None:
    """Zeros in a sixteenth of the band at a time."""
    for _ in range(40):
        first = rng.integers(16) * len(data) // 16
        data[first : first + len(data) // 16, _stretch(rng, data.shape[1], 8, 400)] = -1000


INTERFERENCE: dict[str, list[Callable[[Floats, Random], None]]] = {
    "none": [],
    **{kind.__name__: [kind] for kind in (impulses, blips, wander, transmitter, narrowband, dropouts)},
    "all": [impulses, blips, wander, transmitter, narrowband, dropouts],
}


def make_bursts(setup: Setup, rng: Random) -> list[Burst]:
    """From S/N 12 to 300 and 2 to 16 samples wide, at a tenth to nine tenths of the highest DM."""
    axes, bursts = setup.axes, []
    lead = axes.sweep_s(setup.dm_max)
    slot = (setup.nt * axes.dt_s - lead) / (BURSTS + 0.5)
    for k, snr in enumerate(rng.permutation(np.geomspace(12, 300, BURSTS))):
        time_s, dm = lead + slot * (k + rng.uniform(0.3, 0.7)), setup.dm_max * rng.uniform(0.1, 0.9)
        bursts.append(Burst(time_s, dm, min(axes.dt_s * 2 ** rng.uniform(1, 4), 0.2), float(snr)))
    return bursts


def make_data(setup: Setup, kind: str, seed: int) -> tuple[np.ndarray, list[Burst]]:
    """8-bit samples by channel and time, under a bandpass, and the bursts in them."""
    rng = np.random.default_rng([seed, setup.axes.nfreq, setup.nt, list(INTERFERENCE).index(kind)])
    data, bursts = rng.standard_normal((setup.axes.nfreq, setup.nt), np.float32), make_bursts(setup, rng)
    for burst in bursts:
        Pulse(burst, setup.axes).add_to(data, 0)
    for add in INTERFERENCE[kind]:
        add(data, rng)
    bandpass = 1 - 0.3 * np.linspace(-1, 1, len(data), dtype=np.float32)[:, None] ** 4
    return np.rint(bandpass * (MEAN + SIGMA * data)).clip(0, 255).astype(np.uint8), bursts
