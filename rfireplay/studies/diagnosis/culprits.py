"""The culprit finder of `diagnose` and `tune`: where the RFI that passes a chain is, how wide and how fast.

Each channel of the cleaned data is scaled to unit variance, and summed in cells of `df` channels by `dt`
samples, for all powers of two. On noise, a cell's sum S of n kept samples has variance n. So over N cells,

    excess = sum(S^2 - n) / (N * df * dt)

is 0 on noise, with the scatter of a chi-squared mean, sqrt(2 / N). Patches of interference add to it, and
the excess is most significant in cells of the patches' own size: smaller cells add up less of a patch, and
larger ones are fewer.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.samples import Axes, CleanBlock
from rfireplay.statistics import split_evenly
from rfireplay.studies.diagnosis import thresholds

RangeSet = tuple[tuple[float, float], ...]  # the low and high edge of each range, in MHz
CellSize = tuple[int, int]  # channels and samples


@dataclass(frozen=True)
class Culprit:
    """Interference that passes the chain, in patches of about `df` channels by `dt` samples.

    Attributes:
        significance: of its excess variance, in sigma.
        low_mhz, high_mhz: the limits of 96% of that excess.
        band_fraction: the share of the band in which it was seen.
        time_fraction: the share of the seconds in which it was seen.
        stays: whether it keeps to the same frequencies.
        range_sets: static ranges in MHz that cover more and more of it. The last is a single range.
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


class CulpritFinder:
    """Takes cleaned blocks, of one beam or several, and measures their excess in each size of cell."""

    def __init__(self, axes: Axes) -> None:
        self._axes = axes
        self._bounds = split_evenly(axes.nfreq, min(axes.nfreq, thresholds.MOST_SUBBANDS))
        self._starts: list[int] = []  # of the blocks
        self._excess: dict[CellSize, list[Floats]] = defaultdict(list)  # by block, then by subband
        self._kept: dict[CellSize, list[Floats]] = defaultdict(list)  # likewise
        self._samples = 0

    def add(self, block: CleanBlock) -> None:
        if not block.mask.any():
            return
        self._starts.append(block.start)
        self._samples += block.nt
        for (df, dt), sums, counts in _cells(*in_noise_units(block)):
            # A cell counts by its kept share, as it does in a search.
            excess = np.einsum("ct,ct->c", sums, sums) - counts
            self._excess[df, dt].append(self._by_subband(excess / (df * block.nt), df))
            self._kept[df, dt].append(self._by_subband(counts / (df * block.nt), df))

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
        least = max(thresholds.SIGNIFICANT, thresholds.SECOND_CULPRIT * max(scores.values(), default=0))
        peaks = [
            cell
            for cell, score in scores.items()
            if score >= least and all(score >= scores[other] for other in scores if _beside(cell, other))
        ]
        return [self._culprit(cell, scores[cell]) for cell in sorted(peaks, key=lambda cell: -scores[cell])]

    def _above_quiet(self, cell: CellSize) -> Doubles:
        """The excess by block, in order of time, and by subband.

        Detrenders take noise out of large cells, which must not hide RFI.
        """
        excess = np.array(self._excess[cell], float)
        kept = np.array(self._kept[cell], float)
        live = kept.mean(axis=0) >= kept.mean(axis=0).max() / 2
        typical = np.median(excess.sum(axis=0)[live] / np.maximum(kept.sum(axis=0)[live], 1e-9))
        return (excess - min(typical, 0) * kept)[np.argsort(self._starts, kind="stable")]

    def _by_subband(self, by_row: np.ndarray, df: int) -> Floats:
        first_rows = np.minimum(self._bounds[:-1] // df, len(by_row) - 1)
        # Where a row spans several subbands, reduceat gives each of them that row.
        rows = np.maximum(np.diff(first_rows, append=len(by_row)), 1)
        return (np.add.reduceat(by_row, first_rows) / rows).astype(np.float32)

    def _culprit(self, cell: CellSize, significance: float) -> Culprit:
        axes = self._axes
        df, dt = cell

        # Where it is. Narrower cells show the edges better.
        narrow = next(size for size in ((df // 4, dt), (df // 2, dt), cell) if size in self._excess)
        excess = self._above_quiet(narrow)
        spectrum = excess.mean(axis=0)
        cells_per_subband = self._samples / dt * max(axes.nfreq / len(spectrum) / narrow[0], 1)
        levels = [level * spectrum.max() for level in thresholds.RANGE_LEVELS]
        hot = spectrum > max(thresholds.HOT_SIGMA * math.sqrt(2 / cells_per_subband), levels[-1])
        running = np.cumsum(np.maximum(spectrum, 1e-9) * (hot if hot.any() else 1))
        top, bottom = np.searchsorted(running, np.array([0.02, 0.98]) * running[-1])
        subbands = np.arange(len(spectrum))
        outside = np.maximum(top - subbands, subbands - bottom)  # how far beyond those limits
        ((low_mhz, high_mhz),) = self._ranges(outside <= 0)

        # When it is there, and whether it moves.
        by_block = self._above_quiet(cell).mean(axis=1)
        cells_per_block = axes.nfreq / df * self._samples / dt / len(by_block)
        active = by_block > thresholds.HOT_SIGMA * math.sqrt(2 / cells_per_block)
        stays = _stays(excess[active])
        if stays:
            covers = [*(hot & (spectrum > level) for level in levels), outside <= 0]
        else:
            covers = [outside <= thresholds.ROAMS * (bottom - top)]
        range_sets = dict.fromkeys(map(self._ranges, covers))
        return Culprit(
            *(df, dt, df * axes.channel_mhz, dt * axes.dt_s, significance, low_mhz, high_mhz),
            band_fraction=float(hot.mean()),
            time_fraction=float(active.mean()),
            stays=stays,
            range_sets=tuple(ranges for ranges in range_sets if 0 < len(ranges) <= thresholds.MOST_RANGES),
        )

    def _ranges(self, chosen: NDArray[np.bool_]) -> RangeSet:
        edges_mhz = self._axes.edges_mhz()[self._bounds]
        runs = reversed(subband_runs(chosen))
        return tuple(rounded_inward(edges_mhz[run[-1] + 1], edges_mhz[run[0]], self._axes) for run in runs)


def subband_runs(chosen: NDArray[np.bool_]) -> list[Ints]:
    """The chosen subbands in runs, which a small gap does not part."""
    found = np.flatnonzero(chosen)
    return (
        np.split(found, np.flatnonzero(np.diff(found) > thresholds.RANGE_GAP + 1) + 1) if len(found) else []
    )


def rounded_inward(low_mhz: float, high_mhz: float, axes: Axes) -> tuple[float, float]:
    """Short numbers within the outer channels of a range, which a static mask rounds outward again."""
    scale = 10 ** max(math.ceil(-math.log10(axes.channel_mhz / 2)), 0)
    return math.ceil(low_mhz * scale + 1e-6) / scale, math.floor(high_mhz * scale - 1e-6) / scale


def in_noise_units(block: CleanBlock) -> tuple[Floats, Floats]:
    """Each channel less its mean and over its own noise, and 1 for each sample that is kept."""
    assert block.intensity is not None
    counts = np.maximum(np.bitwise_count(block.mask).sum(axis=1), 1)
    power = np.einsum("ct,ct->c", block.intensity, block.intensity) / counts
    values = block.intensity * inverse_noise(power).astype(np.float32)[:, None]
    values -= (values.sum(axis=1) / counts).astype(np.float32)[:, None]
    kept = (block.kept() & (power > 0)[:, None]).astype(np.float32)
    values *= kept
    return values, kept


def inverse_noise(variances: Doubles) -> Doubles:
    """1 / sigma, or 0 where there is no data. The variances may be on any scale, however small."""
    return 1 / np.sqrt(np.where(variances > 0, variances, np.inf))


def _cells(values: Floats, kept: Floats) -> Iterator[tuple[CellSize, Floats, Floats]]:
    """The sums in cells of each size, and the kept samples in each row of them."""
    kept_by_channel = kept.sum(axis=1)
    dt = 1
    while dt <= thresholds.LONGEST_CELL:
        df = 1
        sums = values
        counts = kept_by_channel
        while df == 1 or len(sums) >= thresholds.FEWEST_ROWS:
            if df * dt >= thresholds.SMALLEST_CELL:
                yield (df, dt), sums, counts
            df *= 2
            sums = sums[:-1:2] + sums[1::2]
            counts = counts[:-1:2] + counts[1::2]
        if values.shape[1] % 2:
            return
        dt *= 2
        values = values[:, ::2] + values[:, 1::2]


def _beside(one: CellSize, other: CellSize) -> bool:
    return all(a <= 2 * b and b <= 2 * a for a, b in zip(one, other, strict=True))


def _stays(excess: Doubles) -> bool:
    """Whether the subbands that are hot in either half of the time are hot in the other too."""
    if len(excess) < 2:
        return False
    halves = [np.maximum(half.mean(axis=0), 0) for half in np.array_split(excess, 2)]
    for own, other in halves, halves[::-1]:
        hot = own > thresholds.RANGE_LEVELS[1] * own.max()
        if other[hot].sum() * own.sum() <= thresholds.STAYS * own[hot].sum() * other.sum():
            return False
    return True
