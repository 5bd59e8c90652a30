"""Running a planned chain, window by window.

`Cleaner` is the fast way, which replays use. `watch_window` shows the data after every step. It is slow, and
meant for a few windows.

`PackedTail` is the cleaner's short cut for CHIME's closing detrenders, fused, on 8-bit samples. Those still
hold any pulses that the burst guard protects. But the detrenders are linear, so `restore_fit` can give back
their fit to the pulses alone. That is smooth, and so is made on few channels.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfireplay.array_types import Floats, Words
from rfireplay.chain.frame import Plane, Resolution, Scratch
from rfireplay.chain.input_window import CellLayout, GuardedPulses, InputWindow, Piece
from rfireplay.chain.plan import ChainPlan
from rfireplay.chain.transforms import detrenders
from rfireplay.chain.transforms.base import Subpipeline, Transform, apply_all
from rfireplay.chain.transforms.burst_guard.guard import PulseExtractor
from rfireplay.chain.transforms.detrenders import PolynomialDetrender, SplineDetrender
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.chain import packed_detrend
from rfireplay.kernels.chain.bitmask import add_to_kept, count_kept, weights_above
from rfireplay.kernels.chain.cell_sums import CellSums, copy_kept, sum_cells
from rfireplay.kernels.chain.downsample import Packed
from rfireplay.kernels.chain.spline import NSUMS, solve_splines
from rfireplay.samples import Block, CleanBlock


class Cleaner:
    """Owns the buffers for one chain on one beam. Only the products that are asked for are computed.

    `waterfall` and `raw` are the channels and samples of a cell. Once the pieces of a window have all
    been taken, `present` is how many of its samples were not missing, and `masked` how many each of
    `plan.step_names` masked.
    """

    def __init__(
        self,
        plan: ChainPlan,
        *,
        intensity: bool = False,
        waterfall: tuple[int, int] | None = None,
        raw: tuple[int, int] | None = None,
    ) -> None:
        self.plan = plan
        shape = plan.axes.nfreq, plan.piece
        scratch = Scratch()
        self.present = 0
        self.masked = np.zeros(len(plan.step_names), np.int64)
        self._intensity = aligned_zeros(shape) if intensity else None
        self._waterfall = CellLayout(*waterfall, *shape) if waterfall else None
        self._raw = CellLayout(*raw, *shape) if raw else None
        self._needs_values = intensity or waterfall is not None
        self._input = InputWindow(Resolution(plan.axes), plan.window, plan.piece, scratch, self._raw)
        self._extractor = PulseExtractor(plan.guard, Resolution(plan.axes)) if plan.guard else None
        self._fused = None
        if fuses(plan.tail, plan.piece):
            self._fused = PackedTail(plan, scratch, waterfall[0] if waterfall else None)

    def clean(self, blocks: Sequence[Block], start: int) -> Iterator[CleanBlock]:
        """Clean the window that begins at `start`.

        `blocks` should reach `plan.margin` beyond it on both sides. What they leave out is missing.
        """
        window = self._input
        pulses = self._extractor.extract(blocks, start, window.nt) if self._extractor else None
        window.open(blocks, start, pulses)
        needed = self._needs_values or any(step.reads_intensity() for step in self.plan.tail)
        head = apply_all(self.plan.head, window, needed)
        tail = np.zeros(len(self.masked) - len(head))
        for piece in window.pieces:
            waterfall, cells = self._waterfall.cells(piece.start) if self._waterfall else (None, None)
            if piece.blocks:
                tail += self._finish(piece, cells)
            elif self._intensity is not None:
                self._intensity.fill(0)
            raw = piece.raw or (self._raw.cells(piece.start)[0] if self._raw else None)
            yield CleanBlock(piece.start, piece.kept.view(np.uint8), self._intensity, waterfall, raw)
        window.pieces = []  # lets go of the input's memory before the next window is read
        self.present = window.present
        self.masked = np.rint([*head, *tail]).astype(np.int64)

    def _finish(self, piece: Piece, cells: CellSums | None) -> list[float]:
        packed = self._input.packed(piece)
        if self._fused and packed is not None:
            self._input.scan(piece)
            amounts = self._fused.apply(packed, piece.kept, cells, self._intensity)
            if piece.pulses:
                restore_fit(piece.pulses, self.plan, piece.kept, cells, self._intensity)
            return amounts
        plane = self._input.load(piece)
        amounts = apply_all(self.plan.tail, plane, self._needs_values)
        self._input.restore(piece, plane)
        weights_above(plane.weights, plane.nt, 0.0, piece.kept)
        if cells is not None:
            sum_cells(plane.intensity, plane.weights, plane.nt, False, cells)
        if self._intensity is not None:
            copy_kept(plane.intensity, plane.weights, self._intensity)
        return amounts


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
        basis, self._products = detrenders.legendre_tables(plan.piece, self._terms)
        self._basis = aligned_zeros(basis.shape)
        self._basis[:] = basis
        nbins = self._spline.bins if self._spline else 1
        self._knots = detrenders.spline_knots(nfreq, nbins)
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


@dataclass(frozen=True)
class StepView:
    """The data after a step. The arrays are the chain's own, and hold until the next view is taken."""

    name: str
    path: tuple[int, ...]  # (1, 37) is step 37 inside step 1, not counting taps. () is the input.
    df: int  # the input's channels in one channel here
    dt: int  # the input's samples in one sample here
    intensity: Floats
    weights: Floats
    step: Transform | None = None


def watch_window(plan: ChainPlan, blocks: Sequence[Block], start: int) -> Iterator[StepView]:
    """The window that begins at `start`: as it came in, and then after each step.

    Within a subpipeline the views are of its copy, beginning with the fresh copy as its step 0. The view
    of the subpipeline itself follows, and shows the data outside with the copy's mask applied. Pulses
    that a burst guard protects are shown in every view, though the steps do not see them.
    """
    window = InputWindow(Resolution(plan.axes), plan.window, plan.piece, Scratch(), None)
    window.open(blocks, start)
    plane = window.downsampled(1, 1)
    yield _view("input", (), plane)
    pulses = plan.guard and PulseExtractor(plan.guard, window.resolution).extract(blocks, start, plan.window)
    if pulses:
        pulses.add_to(plane, -1)
    for view in _watch(plan.steps, plane, ()):
        yield replace(view, intensity=view.intensity + pulses.in_cells(view.df, view.dt)) if pulses else view


def _watch(steps: Sequence[Transform], plane: Plane, path: tuple[int, ...]) -> Iterator[StepView]:
    for number, step in enumerate(steps, 1):
        if isinstance(step, Subpipeline):
            copy = plane.downsampled(*step.factors(plane.resolution))
            yield _view("downsample", (*path, number, 0), copy)
            yield from _watch(step.steps, copy, (*path, number))
            plane.mask(step.flagged_in(copy), *step.factors(plane.resolution))
        else:
            step.apply(plane, intensity_needed=True)
        yield _view(step.title(), (*path, number), plane, step)


def _view(name: str, path: tuple[int, ...], plane: Plane, step: Transform | None = None) -> StepView:
    intensity, weights = (array[:, : plane.nt] for array in plane.arrays)
    return StepView(name, path, plane.resolution.df, plane.resolution.dt, intensity, weights, step)
