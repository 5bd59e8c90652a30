"""The detrenders, which subtract a smooth fit (the paper, section 3.2).

Slow changes of gain and broadband RFI would otherwise swell the variance by which the clippers judge, and add
up along every sweep of the search. A fit takes some of a wide or hardly dispersed pulse too.
"""

from functools import lru_cache
from typing import Self

import numpy as np
from pydantic import Field

from rfireplay.chain.frame import Misfit, Plane, Resolution, padded
from rfireplay.chain.transforms.base import FreqAxis, LineAxis, Windowed
from rfireplay.chain.transforms.subbands import (
    FEWEST_CHANNELS,
    MOST_SUBBANDS,
    is_dedispersed,
    subtract_common_modes,
    why_dedispersed,
)
from rfireplay.kernels import aligned_zeros
from rfireplay.kernels.chain.polynomial import Tables, detrend_rows, transpose
from rfireplay.kernels.chain.spline import Knots, detrend_columns

MAX_TABLE = 2**27  # entries of the table of products
CHANNELS_PER_BIN = 64  # with fewer, the broadband detrender would take a share of every pulse
MIN_CHANNELS = 128  # with fewer, so would a single bin, whose cubic has four terms


@lru_cache(maxsize=8)
def legendre_tables(n: int, terms: int) -> Tables:
    """The polynomials at `n` points, and the running sums of the product of each two."""
    values = np.polynomial.legendre.legvander((2 * np.arange(n) + 1) / n - 1, max(0, terms - 1))
    i, j = np.tril_indices(terms)
    basis = aligned_zeros((terms, padded(n)), np.float64)
    products = aligned_zeros((n + 1, padded(len(i))), np.float64)
    basis[:, :n] = values.T[:terms]
    products[1:, : len(i)] = np.cumsum(values[:, i] * values[:, j], axis=0)
    return basis, products


@lru_cache(maxsize=8)
def spline_knots(nfreq: int, nbins: int) -> Knots:
    """Each channel's bin, and its position there from -1/2 to 1/2."""
    starts = (np.arange(nbins) * nfreq / nbins + 0.5).astype(np.int64)
    bins = np.searchsorted(starts, np.arange(nfreq), side="right") - 1
    return bins, nbins * (np.arange(nfreq) + 0.5) / nfreq - bins - 0.5


def _erases_bursts(resolution: Resolution) -> list[str]:
    """The remark of a step that subtracts from each time sample what its channels share."""
    if not is_dedispersed(resolution.axes):
        return []
    cause = f"removes bursts near DM {resolution.axes.ref_dm:g}, to which the data is already dedispersed"
    return [f"{cause} (refdm); use --chain generic"]


class PolynomialDetrender(Windowed):
    """Subtract a polynomial from each channel (`axis: time`) or time sample, or mask it if none fits.

    The fit f minimises sum(W (I - f)^2) among the sums of Legendre polynomials P_0(z) to P_degree(z), where
    point i of n lies at z = (2 i + 1) / n - 1. The normal equations are solved by Cholesky's method. A pivot
    that is not above `epsilon` times its diagonal element shows that too little is kept to fix a term. That
    channel or time sample of the window is then masked.
    """

    kind = "polynomial_detrender"
    rf_class = "polynomial_detrender"
    rf_keys = ("axis", "polydeg", "epsilon", "nt_chunk")

    axis: LineAxis = "time"
    degree: int = Field(ge=0, le=32)
    epsilon: float = Field(0.01, ge=0, lt=1)

    def per_sample(self) -> bool:
        return self.axis == "freq"

    def fitted(self, resolution: Resolution) -> Self:
        step = super().fitted(resolution)
        n = resolution.nfreq if self.axis == "freq" else step.length // resolution.dt
        if n <= self.degree:
            raise Misfit(f"{n} points cannot fix a polynomial of degree {self.degree}", "lower the degree")
        if n * padded((self.degree + 1) * (self.degree + 2) // 2) > MAX_TABLE:
            raise Misfit(f"degree {self.degree} over {n} points needs too much memory", "lower either")
        return step

    def remarks(self, resolution: Resolution) -> list[str]:
        return _erases_bursts(resolution) if self.axis == "freq" else []

    def title(self) -> str:
        return f"{self.kind} ({self.axis})"

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        if self.axis == "freq":
            return [self._along_frequency(frame, intensity_needed)]
        masked = 0.0
        for plane in frame.windows(self.length):
            poor = np.empty(plane.resolution.nfreq, np.bool_)
            tables = legendre_tables(plane.nt, self.degree + 1)
            detrend_rows(plane.intensity, plane.weights, tables, self.epsilon, intensity_needed, poor)
            if intensity_needed:
                plane.invalidate()
            masked += plane.mask_channels(poor)
        return [masked]

    def _along_frequency(self, plane: Plane, subtract: bool) -> float:
        nfreq = plane.resolution.nfreq
        strip = 64
        intensity, weights = plane.scratch.array("transposed", (2, strip, padded(nfreq) + 16))
        weights[:, nfreq:] = 0
        poor = np.zeros(padded(plane.nt), np.bool_)
        tables = legendre_tables(nfreq, self.degree + 1)
        for start in range(0, plane.nt, strip):
            count = min(strip, plane.nt - start)
            given = plane.columns_from(start)
            transpose(given[0], nfreq, count, intensity)
            transpose(given[1], nfreq, count, weights)
            detrend_rows(intensity, weights[:count], tables, self.epsilon, subtract, poor[start:])
            transpose(intensity, count, nfreq, given[0])
        plane.invalidate()
        return plane.mask(plane.sample_mask(poor))

    def check_exportable(self, resolution: Resolution) -> None:
        super().check_exportable(resolution)
        if self.degree > 20 or not self.epsilon:
            raise Misfit("rf_pipelines needs a degree of at most 20 and an epsilon above 0", "change them")


class SplineDetrender(Windowed):
    """Subtract a cubic spline along frequency from each time sample. It never masks.

    The band is cut into `bins` equal parts, and the spline f has a value and a slope at each of their edges.
    With x in units of a bin, it minimises

        sum(W (I - f)^2) + epsilon sum(W) / bins * integral of (df/dx)^2 dx

    The second term keeps f level where a bin is masked. The "degree 12" of the paper's table 2 is 6 bins.
    """

    kind = "spline_detrender"
    rf_class = "spline_detrender"
    rf_keys = ("axis", "nbins", "epsilon", "nt_chunk")
    masks = False

    axis: FreqAxis = "freq"
    bins: int = Field(ge=1, le=1024)
    epsilon: float = Field(0.0003, ge=0)

    def per_sample(self) -> bool:
        return True

    def fitted(self, resolution: Resolution) -> Self:
        if resolution.nfreq < 2 * self.bins:
            raise Misfit(f"{resolution.nfreq} channels are too few for {self.bins} bins", "use fewer bins")
        return super().fitted(resolution)

    def remarks(self, resolution: Resolution) -> list[str]:
        return _erases_bursts(resolution)

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        if intensity_needed:
            knots = spline_knots(frame.resolution.nfreq, self.bins)
            detrend_columns(frame.intensity, frame.weights, frame.nt, knots, self.bins, self.epsilon)
            frame.invalidate()
        return []

    def check_exportable(self, resolution: Resolution) -> None:
        super().check_exportable(resolution)
        if resolution.nfreq < 16 * self.bins:
            raise Misfit(
                "rf_pipelines needs 16 channels per bin", f"use at most {resolution.nfreq // 16} bins"
            )


class BroadbandDetrender(Windowed):
    """Subtract from each time sample what many channels have in common, in units of each channel's noise.

    If `adaptive`, that is the mean of each of up to `bins` subbands, but only on the time scales on which
    it varies by more than noise does. Otherwise it is a spline of up to `bins` bins, on all time scales.

    A pulse that is nearly undispersed across a bin would be subtracted with the RFI. So there are fewer
    `bins` where a pulse at DM 100 crosses the band in less than `min_sweep_s` per bin.
    """

    kind = "broadband_detrender"
    masks = False

    bins: int = Field(ge=0, le=1024)
    epsilon: float = Field(0.0003, ge=0)
    min_sweep_s: float = Field(0.1, gt=0)
    adaptive: bool = False

    def fitted(self, resolution: Resolution) -> Self:
        nfreq = resolution.nfreq
        safe = int(resolution.axes.sweep_s(100) / self.min_sweep_s)
        if not self.adaptive:
            bins = min(self.bins, nfreq // CHANNELS_PER_BIN, safe) if nfreq >= MIN_CHANNELS else 0
        elif is_dedispersed(resolution.axes):
            bins = 0
        else:
            most = min(self.bins, nfreq // FEWEST_CHANNELS, max(safe, 1), MOST_SUBBANDS // 2)
            bins = 2 ** most.bit_length() // 2
        return super().fitted(resolution).model_copy(update={"bins": bins})

    def remarks(self, resolution: Resolution) -> list[str]:
        fewest = FEWEST_CHANNELS if self.adaptive else MIN_CHANNELS
        if self.bins:
            return _erases_bursts(resolution)
        if self.adaptive and is_dedispersed(resolution.axes):
            why = why_dedispersed(resolution.axes)
        elif resolution.nfreq < fewest:
            why = f"since it needs {fewest} channels"
        elif self.adaptive:
            why = "since it has 0 bins"
        else:
            why = "since it has 0 bins or DM 100 sweeps in less than min_sweep_s"
        return [f"does nothing, {why}, so undispersed interference is not subtracted"]

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        for plane in frame.windows(self.length) if intensity_needed and self.bins else ():
            if self.adaptive:
                subtract_common_modes(plane, self.bins, self.epsilon)
            else:
                self._subtract_spline(plane)
        return []

    def _subtract_spline(self, plane: Plane) -> None:
        var = plane.moments(along_time=True)[0][2]
        noise = np.sqrt(np.where(var > 0, var, 1)).clip(1e-30).astype(np.float32)
        plane.divide_channels(noise)
        SplineDetrender(bins=self.bins, epsilon=self.epsilon).apply(plane, intensity_needed=True)
        plane.divide_channels(np.reciprocal(noise))
