"""What the chain leaves of a culprit: where it is in the band, how wide and how fast.

The cleaned samples are summed in cells of every size. On noise, a sum has a known variance. Patches of
interference add to that, and the excess is most significant in cells of the patches' own size: smaller
cells add up less of a patch, and larger ones are fewer.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rfireplay.array_types import Doubles, Floats
from rfireplay.samples import Axes, CleanBlock

RangeSet = tuple[tuple[float, float], ...]
CellSize = tuple[int, int]  # channels and samples

MAX_BANDS = 1024  # the resolution of CHIME's static mask
LONGEST_CELL = 256  # samples; detrenders remove what is slower
FEWEST_ROWS = 8  # of cells across the band, and likewise
SMALLEST_CELL = 8  # samples in all; what is smaller is the work of any chain's own clippers
SIGNIFICANT = 8.0  # sigma. Noise reaches about 3 in the best of the sizes, and a few bursts add as much
SECOND_CULPRIT = 0.2  # of the first one's significance; less than that cannot keep a storm going
HOT_SIGMA = 4.0  # noise passes this in none of 1024 bands
RANGE_LEVELS = 0.5, 0.2, 0.06  # of the highest excess: the core of a culprit, most of it, and all of it
MAX_RANGES = 32  # more are no short hotfix
ROAMS = 0.2  # of the span that a moving culprit was seen in. It may go that much further on either side
STAYS = 0.6  # of the excess that ranges hold in the half that chose them, they must hold in the other


@dataclass(frozen=True)
class Culprit:
    """Interference that passes the chain, in patches of about `df` channels by `dt` samples.

    Attributes:
        low_mhz, high_mhz: the limits of 96% of its excess variance.
        band_fraction: the share of the band in which it was seen.
        time_fraction: the share of the seconds in which it was seen.
        stays: whether it keeps to the same frequencies.
        range_sets: static ranges in MHz that cover more and more of it.
    """

    df: int
    dt: int
    width_mhz: float
    duration_s: float
    significance: float
    low_mhz: float
    high_mhz: float
    band_fraction: float
    time_fraction: float
    stays: bool
    range_sets: tuple[RangeSet, ...]

    def __str__(self) -> str:
        size = f"patches about {self.width_mhz:.2g} MHz wide and {1000 * self.duration_s:.3g} ms long"
        where = f"from {self.low_mhz:.0f} to {self.high_mhz:.0f} MHz"
        shares = f"{self.band_fraction:.0%} of the band, {self.time_fraction:.0%} of the time"
        return f"{size}, {where} ({shares}), {'at fixed' if self.stays else 'at changing'} frequencies"


def in_noise_units(block: CleanBlock) -> tuple[Floats, Floats]:
    """Each channel over its own noise, and 1 for each sample that is kept."""
    assert block.intensity is not None
    counts = np.bitwise_count(block.mask).sum(axis=1)
    power = np.einsum("ct,ct->c", block.intensity, block.intensity) / np.maximum(counts, 1)
    scale = np.divide(1, np.sqrt(power), out=np.zeros(len(power)), where=power > 0).astype(np.float32)
    values = block.intensity * scale[:, None]
    values -= (values.sum(axis=1) / np.maximum(counts, 1)).astype(np.float32)[:, None]
    kept = (block.kept() & (power > 0)[:, None]).astype(np.float32)
    values *= kept
    return values, kept


class ScaleMeter:
    """Takes cleaned blocks, in order of time, and measures the excess variance in cells of each size."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._bands = min(axes.nfreq, MAX_BANDS)
        self._excess: dict[CellSize, list[Floats]] = {}  # by block, then by band
        self._kept: dict[CellSize, list[Floats]] = {}  # likewise
        self._samples = 0

    def add(self, block: CleanBlock) -> None:
        if not block.mask.any():
            return
        self._samples += block.nt
        for (df, dt), sums, counts in _cells(*in_noise_units(block)):
            # A cell counts by its kept share, as it does in a search.
            by_row = (np.einsum("ct,ct->c", sums, sums) - counts.sum(axis=1)) / (df * block.nt)
            self._excess.setdefault((df, dt), []).append(self._by_band(by_row, df))
            self._kept.setdefault((df, dt), []).append(self._by_band(counts[:, 0] / (df * block.nt), df))

    def significances(self) -> dict[CellSize, float]:
        """For each size, the excess over the whole band in units of its scatter on noise."""
        return {
            (df, dt): float(self._above_quiet((df, dt)).mean())
            * math.sqrt(self._axes.nfreq / df * self._samples / dt / 2)
            for df, dt in self._excess
        }

    def culprits(self) -> list[Culprit]:
        """One for each size that stands out from its neighbours, the strongest first."""
        scores = self.significances()
        least = max(SIGNIFICANT, SECOND_CULPRIT * max(scores.values(), default=0))
        peaks = [
            cell
            for cell, score in scores.items()
            if score >= least and all(score >= scores[other] for other in scores if _beside(cell, other))
        ]
        return [self._culprit(cell, scores[cell]) for cell in sorted(peaks, key=lambda cell: -scores[cell])]

    def _above_quiet(self, cell: CellSize) -> Doubles:
        """The excess by block and band. Detrenders take noise out of large cells, which must not hide RFI."""
        excess, kept = np.array(self._excess[cell], float), np.array(self._kept[cell], float)
        live = kept.mean(axis=0) >= kept.mean(axis=0).max() / 2
        typical = np.median(excess.sum(axis=0)[live] / np.maximum(kept.sum(axis=0)[live], 1e-9))
        return excess - min(typical, 0) * kept

    def _by_band(self, by_row: np.ndarray, df: int) -> Floats:
        first_rows = np.minimum(
            np.arange(self._bands) * self._axes.nfreq // self._bands // df, len(by_row) - 1
        )
        # Where a row spans several bands, reduceat gives each of them that row.
        rows = np.maximum(np.diff(first_rows, append=len(by_row)), 1)
        return (np.add.reduceat(by_row, first_rows) / rows).astype(np.float32)

    def _culprit(self, cell: CellSize, significance: float) -> Culprit:
        (df, dt), axes = cell, self._axes
        # Narrower cells show the edges better.
        narrow = next(size for size in ((df // 4, dt), (df // 2, dt), cell) if size in self._excess)
        excess = self._above_quiet(narrow)
        rows_per_band = max(axes.nfreq / self._bands / narrow[0], 1)
        noise = math.sqrt(2 * dt / self._samples / rows_per_band)
        spectrum, in_time = excess.mean(axis=0), self._above_quiet(cell).mean(axis=1)
        hot = spectrum > max(HOT_SIGMA * noise, RANGE_LEVELS[-1] * spectrum.max())
        held = np.cumsum(np.maximum(spectrum, 1e-9) * (hot if hot.any() else 1))
        top, bottom = np.searchsorted(held, np.array([0.02, 0.98]) * held[-1])
        active = in_time > HOT_SIGMA * math.sqrt(2 * df * dt * len(in_time) / axes.nfreq / self._samples)
        stays = _stays(excess[active])
        chosen = [hot & (spectrum > level * spectrum.max()) for level in RANGE_LEVELS] if stays else []
        outside = np.maximum(top - np.arange(self._bands), np.arange(self._bands) - bottom)
        envelope = outside <= (0 if stays else ROAMS * (bottom - top))
        sets = dict.fromkeys(self._ranges(bands) for bands in [*chosen, envelope])
        ((low, high),) = self._ranges(outside <= 0)
        return Culprit(
            *(df, dt, df * axes.channel_mhz, dt * axes.dt_s, significance, low, high),
            *(float(hot.mean()), float(active.mean()), stays),
            tuple(ranges for ranges in sets if 0 < len(ranges) <= MAX_RANGES),
        )

    def _ranges(self, chosen: np.ndarray) -> RangeSet:
        edges = self._axes.edges_mhz()[np.arange(self._bands + 1) * self._axes.nfreq // self._bands]
        found = np.flatnonzero(chosen)
        runs = np.split(found, np.flatnonzero(np.diff(found) > 3) + 1)  # a dead channel parts no range
        ranges = [(edges[run[-1] + 1], edges[run[0]]) for run in runs[::-1] if len(run)]
        return tuple(inside(low, high, self._axes.channel_mhz) for low, high in ranges)


def inside(low: float, high: float, channel_mhz: float) -> tuple[float, float]:
    """Short numbers within the outer channels of a range, which a static mask rounds outward again."""
    scale = 10 ** max(math.ceil(-math.log10(channel_mhz / 2)), 0)
    return math.ceil(low * scale + 1e-6) / scale, math.floor(high * scale - 1e-6) / scale


def _cells(values: Floats, kept: Floats) -> Iterator[tuple[CellSize, Floats, Floats]]:
    """The sums in cells of each size, and the kept samples in each row of them."""
    dt, in_rows = 1, kept.sum(axis=1, keepdims=True)
    while dt <= LONGEST_CELL:
        df, sums, counts = 1, values, in_rows
        while df == 1 or len(sums) >= FEWEST_ROWS:
            if df * dt >= SMALLEST_CELL:
                yield (df, dt), sums, counts
            rows = len(sums) // 2 * 2
            df, sums, counts = 2 * df, sums[:rows:2] + sums[1:rows:2], counts[:rows:2] + counts[1:rows:2]
        if values.shape[1] % 2:
            return
        dt, values = 2 * dt, values[:, ::2] + values[:, 1::2]


def _beside(one: CellSize, other: CellSize) -> bool:
    return all(a <= 2 * b and b <= 2 * a for a, b in zip(one, other, strict=True))


def _stays(excess: Doubles) -> bool:
    """Whether the bands that are hot in either half of the time are hot in the other too."""
    if len(excess) < 2:
        return False
    halves = [np.maximum(half.mean(axis=0), 0) for half in np.array_split(excess, 2)]
    for own, other in halves, halves[::-1]:
        hot = own > RANGE_LEVELS[1] * own.max()
        if other[hot].sum() * own.sum() <= STAYS * own[hot].sum() * other.sum():
            return False
    return True
