"""The width, time and band of a burst, fitted to raw data that is still full of interference.

The boxcar of the highest S/N is often a blip or a swell of the baseline. So each boxcar is cut into cells,
by subband and time, and no cell may count for much. The burst is in the boxcar that is best *filled*.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Ints
from rfireplay.bursts import LIMITS, Burst
from rfireplay.products import BeamRun
from rfireplay.replay import stream_interval
from rfireplay.statistics import centre_and_spread, median, middle_mean
from rfireplay.studies.explanation.stages import Dedispersed, PulseFilter
from rfireplay.sweeps import COINCIDENCE_S, best_range, snr_of

_BINS = 768
_SUBBANDS = 24
# The boxcars, as the bins in a cell and the cells in a row.
_SHAPES = [(1, 1), (1, 2), (1, 3), (1, 4), (1, 5), (2, 3)]
_SHAPES += [(bins, 4) for bins in (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 40, 48)]
_FLANK_CELLS = 12  # on either side, whose median is the level
_SATURATION = 6.0  # the most S/N that one subband can add
_LEAST_FILL = 5.5  # the best of the many boxcars reaches about 4 in noise
_LEAST_BAND_FILL = 7.0  # more than one subband can give, since a transmitter often fills one
_BAND_SIGMA = 4.0  # what the best of the many bands adds to noise, in quadrature
_BAND_GAIN = 1.1  # less is only a sloping spectrum
_NEARLY_AS_FULL = 0.85  # a bright burst fills many boxcars alike, and its S/N must choose among them


class _Boxcars(NamedTuple):
    """Boxcars of one `width`. `cells` is the S/N by (flank, boxcar, subband, cell), and NaN without data."""

    starts: Ints
    width: int
    cells: Doubles

    def fills(self) -> tuple[Doubles, Doubles]:
        """The saturated signal by (flank, boxcar, subband), and its variance on noise."""
        most = _SATURATION / self.cells.shape[-1] ** 0.5
        share = np.isfinite(self.cells).mean(axis=-1)
        return np.nansum(self.cells.clip(-most, most), axis=-1) / self.cells.shape[-1] ** 0.5, share

    def fill(self, rows: slice) -> Doubles:
        """A pulse falls off on both sides, and a drift on only one, so the worse flank counts."""
        return snr_of(*(each[..., rows].sum(axis=-1) for each in self.fills())).min(axis=0)

    def snr(self, rows: slice) -> Doubles:
        """Not saturated, but without the brightest and the faintest quarter of the subbands."""
        cells = self.cells[:, :, rows]
        counts = np.isfinite(cells).sum(axis=-1)
        by_subband = np.where(counts > 0, snr_of(np.nansum(cells, axis=-1), counts.astype(float)), np.nan)
        return np.nan_to_num(middle_mean(by_subband) * np.sqrt((counts > 0).sum(axis=-1))).min(axis=0)


def fit_in_input(beam: BeamRun, burst: Burst) -> tuple[Burst, float]:
    """The burst with the width, time and band that fit the raw data best, and its rough S/N there.

    A given band is kept, and so is all the rest if no burst stands out.
    """
    pulse = PulseFilter(burst, beam.axes)
    profile = Dedispersed(pulse, max(1, round(burst.width_s / beam.axes.dt_s / 4)), _BINS)
    for piece in stream_interval(beam, *profile.sums.span, chain="none"):
        profile.sums.add(piece.clean)
    edges_s = profile.time_edges_s
    signal, noise, edges_mhz = profile.by_subband(_SUBBANDS, pulse.spectrum)
    trials = [_boxcars(signal, noise, edges_s, *shape) for shape in _SHAPES]
    rows = _best_band(trials) if burst.freq_lo_mhz is None else None
    if rows:
        low = float(edges_mhz[rows.stop])
        high = float(edges_mhz[rows.start])
        burst = replace(burst, freq_lo_mhz=low, freq_hi_mhz=high)
    fills = np.concatenate([trial.fill(rows or slice(None)) for trial in trials])
    if fills.max() < _LEAST_FILL:
        return burst, float(fills.max())
    snrs = np.concatenate([trial.snr(rows or slice(None)) for trial in trials])
    best = int(np.argmax(np.where(fills >= _NEARLY_AS_FULL * fills.max(), snrs, -np.inf)))
    start, width = [(start, trial.width) for trial in trials for start in trial.starts][best]
    start_s = float(edges_s[start])
    stop_s = float(edges_s[start + width])
    time_s = max(burst.time_s + (start_s + stop_s) / 2, 0)
    width_s = min(stop_s - start_s, LIMITS["width_s"][1])
    return replace(burst, time_s=time_s, width_s=width_s), float(max(snrs[best], fills.max()))


def _boxcars(signal: Doubles, noise: Doubles, edges_s: Doubles, length: int, count: int) -> _Boxcars:
    """Those of `count` cells of `length` bins that lie near the middle."""
    width = length * count
    bins = signal.shape[1]
    starts = np.arange(0, bins - width + 1, max(width // 16, 1))
    # What the clippers leave of a bright burst is its edge, so the given time may lie at one end.
    starts = starts[(edges_s[starts] <= COINCIDENCE_S) & (edges_s[starts + width] >= -COINCIDENCE_S)]
    totals = [np.pad(each.cumsum(axis=1), ((0, 0), (1, 0))) for each in (signal, noise)]

    def cells(firsts: Ints) -> tuple[Doubles, Doubles]:
        """The mean of each, in units of the noise, and the root of its number of samples."""
        sums, counts = (t[:, (firsts + length).clip(0, bins)] - t[:, firsts.clip(0, bins)] for t in totals)
        full = length * noise.max(axis=1).reshape(-1, *[1] * firsts.ndim)
        counts = np.where(counts > full / 5, counts, np.nan)
        return sums / counts, np.sqrt(counts)

    means, roots = cells(np.arange(0, bins, length))
    # A subband with a transmitter in it scatters by more than its noise says.
    scatter = np.fmax(centre_and_spread((means - median(means)[:, None]) * roots)[1] / 1.2, 1)
    means, roots = cells(starts[:, None] + length * np.arange(count))
    beyond = length * np.arange(1, _FLANK_CELLS + 1)
    flanks = starts[:, None] - length - beyond, starts[:, None] + width + beyond
    levels = np.stack([median(cells(firsts)[0]) for firsts in flanks])
    with_level = np.sqrt(1 + count * np.pi / 2 / _FLANK_CELLS)  # a row of cells shares the level's error
    snrs = (means - levels[..., None]) * roots / (scatter[:, None, None] * with_level)
    return _Boxcars(starts, width, snrs.swapaxes(1, 2))


def _best_band(trials: list[_Boxcars]) -> slice | None:
    """The subbands that hold the burst, if it is clearly not in all."""
    best = 0.0
    rows = slice(None)
    whole = 0.0
    for trial in trials:
        fills, variances = trial.fills()
        ranges = best_range(fills.mean(axis=0), variances.mean(axis=0))
        boxcar = ranges.snr.argmax()
        own = slice(int(ranges.first[boxcar]), int(ranges.stop[boxcar]))
        if (fill := float(trial.fill(own).max())) > best:
            best = fill
            rows = own
        whole = max(whole, float(trial.fill(slice(None)).max()))
    clear = best > _LEAST_BAND_FILL and best**2 > whole**2 + _BAND_SIGMA**2 and best > _BAND_GAIN * whole
    return rows if clear else None
