"""The closing detrenders of CHIME's chains, fused, on 8-bit samples.

The 8-bit samples still hold any pulses that the burst guard protects. But the detrenders are linear, so
`restore_fit` can give back their fit to the pulses alone. That is smooth, and so is made on few channels.
"""

import math
from collections.abc import Sequence

import numpy as np

from rfireplay.array_types import Floats, Words
from rfireplay.chain.frame import Plane, Resolution, Scratch
from rfireplay.chain.input_window import GuardedPulses
from rfireplay.chain.plan import ChainPlan
from rfireplay.chain.transforms.base import Transform, apply_all
from rfireplay.chain.transforms.detrenders import (
    PolynomialDetrender,
    SplineDetrender,
    legendre_tables,
    spline_knots,
)
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.chain import packed_detrend
from rfireplay.kernels.chain.bitmask import add_to_kept, count_kept
from rfireplay.kernels.chain.cell_sums import CellSums, sum_cells
from rfireplay.kernels.chain.downsample import Packed
from rfireplay.kernels.chain.spline import NSUMS, solve_splines


def fuses(tail: Sequence[Transform], piece: int) -> bool:
    """Whether the tail is a polynomial over the piece and then a spline, or just one of them, or empty."""
    steps = list(tail)
    if steps and isinstance(steps[-1], SplineDetrender):
        steps.pop()
    match steps:
        case [PolynomialDetrender(axis="time", window=window)]:
            return window == piece
    return not steps


class PackedTail:
    """Does what the plan's tail does, to within rounding, for a tail that `fuses`."""

    def __init__(self, plan: ChainPlan, scratch: Scratch, waterfall_df: int | None) -> None:
        nfreq = plan.axes.nfreq
        self._scratch = scratch
        polynomial = next((step for step in plan.tail if isinstance(step, PolynomialDetrender)), None)
        self._spline = next((step for step in plan.tail if isinstance(step, SplineDetrender)), None)
        self._terms, self._epsilon = (polynomial.degree + 1, polynomial.epsilon) if polynomial else (0, 0.0)
        basis, self._products = legendre_tables(plan.piece, self._terms)
        self._basis = aligned_zeros(basis.shape)
        self._basis[:] = basis
        nbins = self._spline.bins if self._spline else 1
        self._knots = spline_knots(nfreq, nbins)
        self._sums = aligned_zeros((nbins, NSUMS, plan.piece + LANES), np.float64)
        self._cubics = aligned_zeros((nbins, 4, plan.piece))
        self._groups = np.empty(nfreq + 1, np.int64), np.empty((nfreq, self._products.shape[1]))
        self._cuts = np.diff(self._knots[0], prepend=0) > 0
        self._cuts[:: waterfall_df or nfreq] = True

    def apply(self, packed: Packed, kept: Words, cells: CellSums | None, out: Floats | None) -> list[float]:
        """Update `kept`, and fill the waterfall's `cells` and the intensity `out` where they are given."""
        wanted = cells is not None or out is not None
        if not wanted and not self._terms:
            return []
        cuts = self._cuts.copy()
        cuts[:: len(kept) // len(packed[1])] = True
        count, masked = packed_detrend.find_groups(
            kept, cuts, self._products, self._terms, self._epsilon, self._groups
        )
        edges = self._groups[0][: count + 1]
        groups = edges, self._groups[1]
        if cells is not None or (wanted and self._spline):
            residuals = self._scratch.array("residuals", packed[0].shape)
            self._sums.fill(0)
            packed_detrend.sum_groups(packed, kept, groups, self._basis, self._knots, self._sums, residuals)
            if self._spline:
                cubics = self._scratch.array("cubics", self._cubics.shape, np.float64)
                solve_splines(self._sums, cubics.shape[2], self._spline.epsilon, cubics)
                self._cubics[:] = cubics
            if cells is not None:
                packed_detrend.waterfall_of_groups(kept, edges, residuals, self._knots, self._cubics, cells)
        if out is not None:
            packed_detrend.detrend_channels(packed, kept, groups, self._basis, self._knots, self._cubics, out)
        return [masked] if self._terms else []


def restore_fit(
    pulses: GuardedPulses, plan: ChainPlan, kept: Words, cells: CellSums | None, intensity: Floats | None
) -> None:
    """Add the tail's fit to one piece's pulses to its waterfall `cells` and its `intensity`, if given."""
    if cells is None and intensity is None:
        return
    plane = Plane(Resolution(plan.axes, pulses.df), plan.piece, Scratch(), is_copy=True)
    plane.intensity[:, : plan.piece] = pulses.intensity
    count_kept(kept, plane.weights)
    apply_all(plan.tail, plane, intensity_needed=True)
    fit = pulses.intensity - plane.intensity[:, : plan.piece]
    if intensity is not None:
        add_to_kept(fit, kept, intensity)
    if cells is not None:
        df = math.gcd(cells.df, pulses.df)
        counts = plane.weights
        if df < pulses.df:
            fit = fit.repeat(pulses.df // df, axis=0)
            counts = np.empty_like(fit)
            count_kept(kept, counts)
        sums, numbers = np.zeros((2, *cells.sums.shape), np.float32)
        sum_cells(fit, counts, plan.piece, True, cells._replace(sums=sums, counts=numbers, df=cells.df // df))
        cells.sums[:] += sums
