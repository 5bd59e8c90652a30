"""Bursts that are injected to measure what a chain costs, and a quick measure of their S/N."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Doubles
from rfireplay.bursts import Burst, Population
from rfireplay.kernels.sweeps import Boxcar, sum_along_sweep
from rfireplay.samples import Axes, CleanBlock
from rfireplay.tuning.limits import ALL, CLASSES

# More bursts than this would raise the variance that coarse clippers measure, and so hide one another.
EVERY_S, FEWEST = 1.25, 12
OF_A_CLASS = 5  # are added for each class, since few of a population are in it
_POOL = 600  # bursts, among which those are sought


@dataclass(frozen=True)
class Probes:
    """Bursts with times on the beam's clock. The first `drawn` are a fair sample of the population."""

    bursts: tuple[Burst, ...]
    drawn: int

    def members(self, name: str, axes: Axes) -> list[bool]:
        return [i < self.drawn if name == ALL else CLASSES[name](b, axes) for i, b in enumerate(self.bursts)]


def draw_probes(
    population: Population, classes: Sequence[str], axes: Axes, spans_s: list[tuple[float, float]], key: int
) -> Probes:
    seconds = sum(stop - start for start, stop in spans_s)
    count = max(FEWEST, round(seconds / EVERY_S))
    counted = population if population.n or population.every_s else population.model_copy(update={"n": count})
    bursts = counted.draw(axes, spans_s, (key, 0))
    drawn = len(bursts)
    pool = population.model_copy(update={"n": _POOL, "every_s": None}).draw(axes, spans_s, (key, 1))
    for name in classes:
        members = [burst for burst in pool if CLASSES[name](burst, axes) and burst not in bursts]
        wanted = min(OF_A_CLASS, len(members), drawn // 4 + 1)
        bursts += [members[(2 * i + 1) * len(members) // (2 * wanted)] for i in range(wanted)]
    return Probes(tuple(bursts), drawn)


class ProbeSums:
    """For each burst and channel, the sum of the cleaned samples in a boxcar, and how many were kept.

    The same sums without the bursts hold the same noise and RFI. So their difference is the signal alone,
    and a few dozen bursts measure a loss to about a percent.
    """

    def __init__(self, bursts: Sequence[Burst], axes: Axes, origin: int) -> None:
        self._mhz, self._channels = axes.centres_mhz(), np.arange(axes.nfreq)
        self.sums, self.counts = np.zeros((2, len(bursts), 1, axes.nfreq))
        self._ones, self._zeros = np.ones(axes.nfreq), np.zeros(axes.nfreq)
        self._arrivals, self._widths = list[Doubles](), list[int]()
        for burst in bursts:
            power, tail = burst.spectrum(self._mhz) ** 2, burst.tail_s(self._mhz)
            smear = -np.diff(axes.time_to_edge_s(burst.dm, axes.edges_mhz()))
            length = np.hypot(burst.width_s, smear) + tail
            width = np.average(length, weights=power) if power.any() else 0
            centres = burst.time_s - axes.time_to_edge_s(burst.dm, self._mhz) + np.minimum(tail, width) / 2
            self._arrivals.append(centres / axes.dt_s - origin)
            self._widths.append(round(width / axes.dt_s) + 1)

    def add(self, block: CleanBlock) -> None:
        assert block.intensity is not None
        for i, (arrivals, width) in enumerate(zip(self._arrivals, self._widths, strict=True)):
            if arrivals[0] - width < block.start + block.nt and arrivals[-1] + width >= block.start:
                sweep = Boxcar(arrivals - block.start, self._zeros[:1], width, self._ones, self._channels)
                sum_along_sweep(block.intensity, self._zeros, self._ones, sweep, self.sums[i], self.counts[i])

    def snr_above(
        self, plain: "ProbeSums", variances: Doubles, weights: Doubles | None, indices: Sequence[float]
    ) -> Doubles:
        """The S/N in the best spectral trial. `weights` are L1's, or None to weight by the noise."""
        signals, best = (self.sums - plain.sums)[:, 0], np.zeros(len(self.sums))
        if weights is None:
            weights = np.divide(1, np.sqrt(variances), out=np.zeros(len(variances)), where=variances > 0)
            counts = self.counts[:, 0]
        else:  # L1 fills what is masked with noise
            counts = np.outer(self._widths, self._ones)
        for index in indices:
            gains = weights * (self._mhz / self._mhz[-1]) ** index
            noise = np.sqrt(counts @ (gains**2 * variances))
            best = np.maximum(best, signals @ gains / np.where(noise > 0, noise, np.inf))
        return best
