"""The two clippers, which mask outliers of the intensity and of its variance (the paper, section 3.1).

Both first average cells of `df` channels by `dt` samples, as a subpipeline does, and mask whole cells. Both
use the weighted moments of a *line* (equations 5 and 6):

    mean = sum(W I) / sum(W)        var = sum(W (I - mean)^2) / sum(W)

With `axis: time` a line is one channel of the window, with `freq` one time sample, and with `all` the whole
window. `sigma` counts standard deviations.
"""

from typing import Self

import numpy as np
from pydantic import Field

from rfireplay.array_types import Doubles, Floats, Words
from rfireplay.chain.frame import Misfit, Plane, Resolution
from rfireplay.chain.transforms.base import (
    Axis,
    Factor,
    FactorOrAll,
    LineAxis,
    OutlierMask,
    check_factors,
)
from rfireplay.kernels.chain.clippers import COLUMNS, EPS, ROWS, WHOLE, ClipLimits, find_outliers
from rfireplay.kernels.chain.moments import HIGH, LOW


class Clipper(OutlierMask):
    axis: Axis
    sigma: float = Field(gt=0)
    df: FactorOrAll = 1
    dt: Factor = 1
    two_pass: bool = True

    def flag(self, cells: Plane) -> Words | None:
        """The cells to mask, or None if there are none."""
        raise NotImplementedError

    def cell_samples(self) -> int:
        return self.dt

    def fitted(self, resolution: Resolution) -> Self:
        df = resolution.nfreq if isinstance(self.df, str) else self.df
        resolution.downsampled(df, self.dt)
        return super().fitted(resolution).model_copy(update={"df": df})

    def title(self) -> str:
        cell = "" if self.df == self.dt == 1 else f", {self.df}x{self.dt}"
        return f"{self.kind} ({self.axis}{cell})"

    def clip(self, plane: Plane) -> float:
        flagged = self.flag(plane.cells(int(self.df), self.dt))
        return 0 if flagged is None else plane.mask(flagged, int(self.df), self.dt)

    def floored(self, moments: Doubles) -> Doubles:
        """`moments` with 0 for a variance that production cannot tell from its rounding errors.

        This floor is all that `two_pass` changes here, since our sums are in float64 either way.
        """
        _, mean, var = moments
        var[var < mean * mean * ((100 * EPS) ** 2 if self.two_pass else 1000 * EPS)] = 0
        return moments

    def check_exportable(self, resolution: Resolution) -> None:
        super().check_exportable(resolution)
        if isinstance(self.df, str) or self.sigma < 1:
            raise Misfit("rf_pipelines needs a number for df and a sigma of at least 1", "change them")
        check_factors(self.df, self.dt)


class StdDevClipper(Clipper):
    """Mask the channels (`axis: time`) or time samples (`axis: freq`) whose variance stands out.

    Over the lines with var > 0, take the plain mean m and the standard deviation s of their variances. A line
    is masked if |var - m| >= sigma s (the paper, equation 7), or if its var is 0. Despite the name, the test
    is on variances and not on their roots. With fewer than two such lines, rf_pipelines masks the whole
    window.
    """

    kind = "std_dev_clipper"
    rf_class = "std_dev_clipper"
    rf_keys = ("axis", "sigma", "Df", "Dt", "two_pass", "nt_chunk")

    axis: LineAxis

    def flag(self, cells: Plane) -> Words | None:
        weight, _, var = self.floored(cells.moments(along_time=self.axis == "time")[0])
        bad = weight > 0
        live = var[var > 0]
        if live.size >= 2:
            bad &= ~((var > 0) & (abs(var - live.mean()) < self.sigma * live.std()))
        if not bad.any():
            return None
        return cells.channel_mask(bad) if self.axis == "time" else cells.sample_mask(bad)

    def check_exportable(self, resolution: Resolution) -> None:
        super().check_exportable(resolution)
        if resolution.nfreq % 8:
            raise Misfit(
                f"rf_pipelines needs a multiple of 8 channels here, not {resolution.nfreq}", "keep more"
            )


class IntensityClipper(Clipper):
    """Mask the samples that stand out from their channel, their time sample or the whole window.

    A sample is masked if |I - mean| >= sigma sqrt(var) (the paper, equation 3). Outliers would raise var and
    so hide themselves. So the moments are taken `niter` times, each time after the first without the samples
    that lie `iter_sigma` or more standard deviations from the last mean.
    """

    kind = "intensity_clipper"
    rf_class = "intensity_clipper"
    rf_keys = ("axis", "sigma", "iter_sigma", "niter", "Df", "Dt", "two_pass", "nt_chunk")

    iter_sigma: float = Field(0, ge=0)  # 0 stands for sigma
    niter: int = Field(1, ge=1, le=1000)

    def per_sample(self) -> bool:
        return self.axis == "freq" and not self.window

    def flag(self, cells: Plane) -> Words | None:
        moments, extent = cells.moments(along_time=self.axis != "freq")
        if self.axis == "all":
            moments, extent = _pooled(moments, extent)
        axis = {"time": ROWS, "freq": COLUMNS, "all": WHOLE}[self.axis]
        flagged = cells.blank_mask()
        limits = ClipLimits(float(self.sigma), float(self.iter_sigma or self.sigma), self.niter)
        found = find_outliers(cells.arrays, cells.nt, axis, self.floored(moments), extent, limits, flagged)
        return flagged if found else None

    def check_exportable(self, resolution: Resolution) -> None:
        super().check_exportable(resolution)
        if 0 < self.iter_sigma < 1:
            raise Misfit("rf_pipelines needs an iter_sigma of at least 1", "raise it")


def _pooled(rows: Doubles, extent: Floats) -> tuple[Doubles, Floats]:
    """The moments and extent of a whole window, from those of its rows."""
    weight, mean, var = rows
    share = weight / (weight.sum() or 1)
    centre = (share * mean).sum()
    moments = np.array([[weight.sum()], [centre], [(share * (var + (mean - centre) ** 2)).sum()]])
    return moments, np.array([[extent[LOW].min()], [extent[HIGH].max()]], np.float32)
