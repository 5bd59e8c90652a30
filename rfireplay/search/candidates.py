"""Picks the peaks of a step's triggers, and fits the time, DM and width of each to make a candidate.

With the sum s_b of the fitted template in subband b, its variance v_b and the spectrum's weight w_b,

    S/N = sum(w_b s_b) / sqrt(sum(w_b^2 v_b))

times the calibration's correction. A subband's *share* is its term of the upper sum, over the sum.
"""

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.kernels import LANES, aligned_zeros
from rfireplay.kernels.search import fitting
from rfireplay.kernels.search.fitting import FitScratch, MaskHistory, Templates
from rfireplay.kernels.search.partial_sums import RingStage, StepPosition
from rfireplay.kernels.search.pulse_filters import DEPTHS
from rfireplay.kernels.search.rings import Table
from rfireplay.kernels.search.triggers import ScanOutput, local_maxima, unpack
from rfireplay.search.filters import decays_of, filter_taps, spectra_of
from rfireplay.search.network import scattering_samples
from rfireplay.search.plan import SearchPlan
from rfireplay.search.results import CANDIDATE, Records
from rfireplay.search.subbands import SUBBANDS, smearing_at
from rfireplay.search.trees import WIDEST_FIT, sweep_of

# Trials are coarse, and the worst placed of them sees about 0.7 of a pulse's S/N. So peaks are measured from
# that share of the threshold, but not from so low that noise alone would fill the quota.
_TRIGGER_SHARE = 0.7
_LEAST_TRIGGER = 4.8
_MOST_SHARE = 0.85  # of a threshold that is itself that low
BINS_PER_CANDIDATE = 8  # the quota of a step, for each plane of triggers
_REGIONS = 8  # in DM and in time. A storm in some of them does not use up the quota of the others
_ROUNDS = 5  # of halving the steps of a fit, which then places a pulse to a hundredth of its width
_HOPELESS_SHARE = 0.8  # of the threshold: neither the last rounds nor the calibration add a quarter
# A template that follows each subband's smearing wins back what coarse bins lose. Once the smearing is well
# resolved it would put S/N a third above that of direct dedispersion, so it is phased out between these
# smearings at mid-band, in bins.
_FOLLOWED_SMEARING = 1.4, 4.0
# Even a sum that holds so many standard deviations more samples than usual gets at most this many times
# too little variance. Noise of S/N 7 then stays below 9.
_SPARSE_SIGMA = 4.0
_SPARSE_EXCESS = 1.6


class CandidateFitter:
    """Makes the candidates of one of a plan's trees."""

    def __init__(
        self, plan: SearchPlan, index: int, net: RingStage, masks: MaskHistory, zones: Floats
    ) -> None:
        self._plan = plan
        self._index = index
        self._net = net
        self._masks = masks
        self._zones = zones
        self._tree = tree = plan.trees[index]
        self._spectra = spectra = spectra_of(plan, tree)
        threshold = plan.search.threshold
        network = plan.network(tree)
        self.least_trigger = threshold
        if not tree.listed:
            self.least_trigger = min(max(_TRIGGER_SHARE * threshold, _LEAST_TRIGGER), _MOST_SHARE * threshold)
        self._quota = network.nt // BINS_PER_CANDIDATE
        self._filters = np.array(sorted(filter_taps(tree)))
        self._subbands_of_widest = plan.layout.widest.firsts_in(plan.layout.events)

        centres = plan.centres_mhz(plan.subbands)
        weights = (centres / centres.mean()) ** spectra.indices[:, None]
        tau = spectra.scattering_ms[:, None] * scattering_samples(1, centres, plan.axes) / tree.bin_samples
        # A fit may leave the DM range, which shows that its pulse lies outside it.
        lowest, highest = (sweep / tree.bin_samples for sweep in plan.sweep_limits)
        lowest = max(lowest - WIDEST_FIT, sweep_of(0, plan.axes) / tree.bin_samples)
        self._templates = Templates(
            plan.layout.events.delays,
            smearing_at(plan.axes, centres),
            weights / weights.max(axis=1, keepdims=True),
            decays_of(tau, network.tail),
            network.tail,
            float(min(1.3 * tree.widest, WIDEST_FIT)),
            lowest,
            highest + WIDEST_FIT,
            1 if tree.listed else _ROUNDS,
            _HOPELESS_SHARE * threshold,
            plan.subband_trials,
        )
        length = 2 * fitting.REACH + network.tail + 2 * LANES
        self._scratch = FitScratch(
            aligned_zeros((SUBBANDS, fitting.FRACTIONS, 2, length)),
            np.zeros((SUBBANDS, fitting.FRACTIONS, 2)),
            aligned_zeros(length),
            np.arange(length, dtype=np.float32),
        )

    def candidates(
        self, position: StepPosition, triggers: ScanOutput, corrections: Floats, own: range
    ) -> Records:
        """Those that peak in the columns `own`. Each one's trigger is given its new S/N."""
        peaks = self._peaks(triggers.snr, triggers.found)
        inside = (peaks[2] >= own.start) & (peaks[2] < own.stop)
        if not inside.any():
            return np.empty(0, CANDIDATE)
        peaks = tuple(axis[inside] for axis in peaks)
        fits = self._starts(peaks[1], triggers.found[peaks])
        self._fit(position, fits)
        candidates = self.describe(position, fits, corrections, peaks[1])
        if self._tree.listed:
            candidates["snr"] = triggers.snr[peaks]
        triggers.snr[peaks] = candidates["snr"]
        return candidates[candidates["snr"] >= self._plan.search.threshold]

    def compile(self) -> None:
        self._fit(StepPosition(0, 0, 0, 0), np.zeros(0, fitting.FIT))

    def _fit(self, position: StepPosition, fits: Table) -> None:
        fitting.fit_candidates(self._net, position, self._masks, self._templates, self._scratch, fits)

    def _peaks(self, snr: Floats, found: Ints) -> tuple[Ints, ...]:
        """The brightest peak of every region, then the second brightest, and so on up to the quota."""
        flat = np.empty(snr.size + 1, np.int64)
        step = 0.0 if self._tree.listed else self._tree.sweep_step / self._tree.bin_samples
        flat = flat[: local_maxima(snr, found, self.least_trigger, (DEPTHS * step, step), flat)]
        if len(flat) > self._quota * len(snr):
            flat = flat[np.argsort(-snr.ravel()[flat], kind="stable")]
            _, row, column = np.unravel_index(flat, snr.shape)
            region = row * _REGIONS // snr.shape[1] * _REGIONS + column * _REGIONS // snr.shape[2]
            order = np.argsort(region, kind="stable")
            ranks = np.empty(len(flat), np.int64)
            ranks[order] = np.arange(len(flat)) - np.searchsorted(region[order], region[order])
            flat = flat[np.argsort(ranks, kind="stable")[: self._quota * len(snr)]]
        return np.unravel_index(flat, snr.shape)

    def _starts(self, groups: Ints, found: Ints) -> Table:
        tree = self._tree
        smearing = self._plan.smearing
        fits = np.zeros(len(found), fitting.FIT)
        fits["time"], width, trial, fits["spectrum"] = unpack(found)
        sweeps = tree.first_sweep + (groups * tree.dm_coarse_graining + trial) * tree.sweep_step
        fits["sweep"] = sweeps / tree.bin_samples
        fits["width"] = width
        for end in "first", "stop":
            fits[end] = self._subbands_of_widest[self._spectra.table[end][fits["spectrum"]]]
        if not tree.listed:
            step = tree.sweep_step / tree.bin_samples
            fits["spacing"] = np.clip(width, step, DEPTHS * step) * self._spectra.spacings[fits["spectrum"]]
        if smearing.known and not tree.listed:
            smeared = np.abs(sweeps - smearing.unsmeared) / tree.bin_samples
            fits["smearing"] = smeared * np.interp(smeared * smearing.per_sweep, _FOLLOWED_SMEARING, (1, 0))
        return fits

    def describe(self, position: StepPosition, fits: Table, corrections: Floats, groups: Ints) -> Records:
        """Rows of CANDIDATE for fits that have been measured."""
        plan = self._plan
        tree = self._tree
        count = len(self._templates.delays)
        bin_s = tree.bin_samples * plan.axes.dt_s
        edges = plan.axes.edges_mhz()[plan.subbands]
        summed = (np.arange(count) >= fits["first"][:, None]) & (np.arange(count) < fits["stop"][:, None])
        weights = self._templates.weights[fits["spectrum"]] * summed
        channels = np.diff(plan.subbands)
        sums, variances, kept = (
            fits[name][:, :count].astype(np.float64) for name in ("sums", "variances", "kept")
        )
        variances = variances * tree.upsampling
        kept = kept / (channels * tree.binning)
        width = np.hypot(fits["width"], fits["smearing"] * plan.smearing.per_sweep)
        signal = (weights * sums).sum(axis=1)

        rows = np.zeros(len(fits), CANDIDATE)
        rows["time_s"] = (position.first + fits["time"]) * bin_s
        rows["dm"] = plan.dm_of(fits["sweep"] * tree.bin_samples)
        rows["tree"] = self._index
        rows["snr"] = signal / np.sqrt(self._variance(fits, weights, variances, kept))
        rows["snr"] *= self._correction(corrections, fits["spectrum"], groups, width)
        rows["width_s"] = np.maximum(width, tree.upsampling) * bin_s
        rows["bin_s"] = bin_s
        rows["spectral_index"] = self._spectra.indices[fits["spectrum"]]
        rows["scattering_ms"] = self._spectra.scattering_ms[fits["spectrum"]]
        rows["summed_fraction"] = summed @ channels / plan.axes.nfreq
        rows["masked_fraction"] = np.clip(1 - (kept * summed) @ channels / (summed @ channels), 0, 1)
        rows["freq_hi_mhz"] = edges[fits["seen_first"]]
        rows["freq_lo_mhz"] = edges[fits["seen_stop"]]
        rows["subband_snr"] = np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            rows["shares"][:, :count] = np.nan_to_num(weights * sums / signal[:, None]).clip(-100, 100)
            snrs = sums / np.sqrt(variances)
        rows["subband_snr"][:, :count] = np.where(kept > 0, snrs, np.nan)
        return rows

    def _variance(self, fits: Table, weights: Doubles, variances: Doubles, kept: Doubles) -> Doubles:
        """The variance of each sum, which is raised where it rests on a few samples.

        Kept samples are counted by subband, so only their average along a sweep is known. When that is a
        handful, as under a steep spectrum and a ragged mask, chance can put several times as many in the sum.
        """
        variance = (weights**2 * variances).sum(axis=1)
        if len(self._masks.totals) and self._masks.spans.any():
            one_sample = fits["energies"][:, : weights.shape[1]]
            counted = one_sample * kept * np.diff(self._plan.subbands) * self._tree.binning
            usual = np.maximum(variances, counted)
            scatter = np.sqrt((weights**4 * one_sample * usual * np.maximum(1 - kept, 0)).sum(axis=1))
            variance = np.maximum(variance, (variance + _SPARSE_SIGMA * scatter) / _SPARSE_EXCESS)
        return np.asarray(np.where(variance > 0, variance, np.inf))

    def _correction(self, corrections: Floats, spectra: Ints, groups: Ints, widths: Doubles) -> Doubles:
        """That of the filter whose width is nearest."""
        ratios = self._spectra.widths[self._filters] / np.maximum(widths, 1)[:, None]
        nearest = self._filters[np.abs(np.log(ratios)).argmin(axis=1)]
        part, zones = np.modf(self._zones[groups])
        low, high = (corrections[spectra, zones.astype(np.int64) + k, nearest] for k in (0, 1))
        return np.asarray(low + (high - low) * part, np.float64)
