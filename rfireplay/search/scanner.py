"""Searches one tree, a step at a time: S/N of every trial, its coarse maxima, and their candidates."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfireplay.kernels.buffers import aligned_zeros
from rfireplay.kernels.rings import BATCH, Ints, subband_sums
from rfireplay.kernels.triggers import CELL, GROUP, Sums, decode, local_maxima, probe, scan
from rfireplay.samples import Floats

from .calibration import Calibration, Zones
from .coverage import MIN_COVERAGE, Coverage
from .dedisperser import Dedisperser
from .filters import Scattering, Shapes, Spectrum, scattering_trial, spectral_trial
from .plan import SUBBANDS, SearchPlan
from .results import CANDIDATE, Records

MAX_CANDIDATES_PER_STEP = 256  # of one kind of trial; in a storm, the brightest are kept


@dataclass(frozen=True)
class _Kind:
    """A set of DM trials with one scattering time and one spectral index."""

    scattering: Scattering
    spectrum: Spectrum
    calibration: Calibration | None


class Scanner:
    """The first `trials` of one of the plan's trees."""

    def __init__(self, plan: SearchPlan, index: int, trials: int, dedisperser: Dedisperser) -> None:
        self.plan, self.index, self.trials, self.dedisperser = plan, index, trials, dedisperser
        self.tree = tree = plan.trees[index]
        self.sums = dedisperser.wirings[index].trials
        self.coverage = Coverage(plan, tree, trials)
        self.shapes = Shapes(tree)
        self.zones = Zones(tree)
        self.kinds = [self._kinds(ms) for ms in plan.search.scattering_ms]
        self._series = _scratch(BATCH + 1, (tree.nt + tree.halo) * tree.phases)
        self._best = _scratch(max(tree.levels, 2), tree.nt * tree.phases)
        self._weights = np.zeros(BATCH * SUBBANDS, np.float32)

    def _kinds(self, scattering_ms: float) -> list[_Kind]:
        plan, scattering = self.plan, scattering_trial(self.plan, self.tree, self.shapes, scattering_ms)
        return [
            _Kind(
                scattering,
                spectral_trial(plan, scattering, index),
                Calibration(plan, self.tree, self.zones, scattering.widths)
                if self.tree.history > 1
                else None,
            )
            for index in plan.search.spectral_indices
        ]

    def search(self, step: int, cells: range) -> tuple[Floats, Records] | None:
        """The triggers and candidates of the cells of a step that are in `cells`, if it has any.

        Steps before the first of `cells` must be searched too, as they calibrate those that follow.
        """
        kept = self.coverage.move_to(step)
        if kept.max() < MIN_COVERAGE:
            return None
        first = self.first_cell(step)
        start, stop = max(cells.start - first, 0), min(cells.stop - first, kept.shape[1])
        planes, candidates = [], []
        for kind, rings in self._prepared():
            gains, steady = self.coverage.gains(kind.spectrum.variance_weights, kind.scattering.aheads)
            scales = self._scales(kind, rings, step, steady)
            if start < stop:
                snr, found = self._scan(kind, rings, gains, scales)
                planes.append(snr[:, start:stop])
                candidates += [
                    self._describe(kind, rings, step, at[0], int(found[at]), snr[at], kept[at])
                    for at in _peaks(snr, self.plan.search.threshold)
                    if start <= at[1] < stop
                ]
        if not planes:
            return None
        shape = len(kept), len(self.plan.search.scattering_ms), -1, stop - start
        return np.stack(planes, axis=1).reshape(shape), np.array(candidates, CANDIDATE)

    def _prepared(self) -> Iterator[tuple[_Kind, Ints]]:
        """Each kind of trial, with the rings that it reads."""
        for kinds in self.kinds:
            scattering, rings = kinds[0].scattering, self.dedisperser.rings
            if scattering.ms:
                rings = self.dedisperser.scattered(self.index, scattering.decays, scattering.tails)
            for kind in kinds:
                yield kind, rings

    def _scan(self, kind: _Kind, rings: Ints, gains: Floats, scales: Floats) -> tuple[Floats, Ints]:
        """S/N by (group, cell), and a note of where in its cell each was found."""
        snr, found = np.full(gains.shape[1:], np.nan, np.float32), np.zeros(gains.shape[1:], np.int64)
        groups, zones = np.flatnonzero(gains.any(axis=(0, 2))), self.zones.positions
        arguments = gains, groups, zones, scales, self.shapes.most_taps, self._best, snr, found
        scan(self._source(kind, rings), *arguments)
        return snr, found

    def first_cell(self, step: int) -> int:
        return (step * self.tree.nt - self.tree.shift) // CELL

    def _source(self, kind: _Kind, rings: Ints) -> Sums:
        tree, store = self.tree, self.dedisperser
        scratch = self._weights, store.cursors, self._series
        step = tree.halo, tree.nt, kind.spectrum.weights, *scratch, tree.phases, self.shapes.edges
        return Sums(store.arena, rings, self.sums.links, self.sums.bounds, *step)

    def _scales(self, kind: _Kind, rings: Ints, step: int, steady: Floats) -> Floats:
        """By (zone, level, filter), with the last zone twice so that it can be interpolated."""
        white, zones = kind.spectrum.scales, self.zones
        scales = np.tile(white, (zones.count + 1, 1, 1))
        if kind.calibration:
            chosen = np.flatnonzero(zones.probes < self.trials)
            chosen = chosen[steady[0].any(axis=1)[zones.probes[chosen] // GROUP]]
            squares, counts = np.zeros((zones.count, *white.shape)), np.zeros((zones.count, len(white)))
            arguments = steady, zones.probes[chosen], zones.zone_of_probe[chosen], white, self._best
            probe(self._source(kind, rings), *arguments, squares, counts)
            kind.calibration.add(step, squares, counts)
            scales[:-1] *= kind.calibration.corrections()
        return scales

    def _describe(
        self, kind: _Kind, rings: Ints, step: int, group: int, found: int, snr: float, kept: float
    ) -> tuple[Any, ...]:
        """A row of CANDIDATE, at fine resolution."""
        tree, dt_s = self.tree, self.plan.axes.dt_s
        trial, level, k, last = decode(found)
        trial += group * GROUP
        taps = self.shapes.taps[level, k]
        first = (last - k << level) - tree.halo // 2 * tree.phases  # in fine bins from the step
        shares = np.zeros(SUBBANDS, np.float32)
        subband_sums(
            self.dedisperser.arena,
            rings,
            self.sums.links,
            self.sums.bounds,
            trial,
            tree.phases,
            first,
            taps,
            shares,
        )
        shares[: len(kind.spectrum.weights)] *= kind.spectrum.weights
        centre = step * tree.nt - tree.delay + (first + len(taps) / 2) / tree.phases
        return (
            centre * tree.binning * dt_s,
            (tree.first_sweep + trial * tree.sweep_step) * self.plan.dm_per_sample,
            snr,
            max(self.shapes.widths[level, k] / tree.phases, 1) * tree.binning * dt_s,
            kind.spectrum.index,
            kind.scattering.ms,
            max(1 - kept, 0),
            self.index,
            np.clip(shares / shares.sum(), -100, 100),
        )


def _peaks(snr: Floats, threshold: float) -> list[tuple[int, int]]:
    cells = np.empty(snr.size + 1, np.int64)
    cells = cells[: local_maxima(snr, threshold, cells)]
    brightest = cells[np.argsort(-snr.ravel()[cells], kind="stable")[:MAX_CANDIDATES_PER_STEP]]
    return [divmod(int(cell), snr.shape[1]) for cell in brightest]


def _scratch(rows: int, columns: int) -> Floats:
    """Rows with a cache line between them, so that they do not compete for the same cache sets."""
    return aligned_zeros(rows * (columns + 16), np.float32).reshape(rows, -1)
