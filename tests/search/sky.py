"""Noise and pulses for the search's tests, and direct dedispersion to compare it with."""

from dataclasses import dataclass

import numpy as np

from rfireplay.samples import Axes, CleanBlock
from rfireplay.search import Search, Searcher, group_events, starting_filler

CHIME_DT = 0.00098304


def chime(nfreq):
    return Axes(nfreq, 400.0, 800.0, CHIME_DT)


def noise(axes, nt, seed=0):
    return np.random.default_rng(seed).standard_normal((axes.nfreq, nt), np.float32)


@dataclass(frozen=True)
class Pulse:
    """A top hat, smeared over each channel. `snr` is what a matched filter would find in unit noise."""

    time_s: float
    dm: float
    width_s: float
    snr: float
    spectral_index: float = 0
    scattering_ms: float = 0
    smeared: bool = True
    band: tuple[float, float] = (0, np.inf)

    def add_to(self, data, axes):
        at = (self.time_s - axes.time_to_edge_s(self.dm, axes.edges_mhz())) / axes.dt_s
        half, centres = self.width_s / axes.dt_s / 2, axes.centres_mhz()
        start, stop = at[:-1, None] - half, at[1:, None] + half
        if not self.smeared:
            start, stop = (start + stop) / 2 - half, (start + stop) / 2 + half
        tau = self.scattering_ms * 1e-3 * (centres[:, None] / 1000) ** -4 / axes.dt_s
        t = np.floor(start).astype(int) + np.arange(int((stop - start).max() + 8 * tau.max()) + 2)
        profile = np.clip(np.minimum(t + 1, stop) - np.maximum(t, start), 0, None) / (stop - start)
        if self.scattering_ms:
            decay = np.exp(-1 / tau[:, 0])
            for j in range(1, profile.shape[1]):
                profile[:, j] += decay * profile[:, j - 1]
            profile *= 1 - decay[:, None]
        profile *= (centres[:, None] / centres.mean()) ** self.spectral_index
        profile *= ((centres > self.band[0]) & (centres < self.band[1]))[:, None]
        profile *= self.snr / np.sqrt((profile**2).sum())
        inside = (t >= 0) & (t < data.shape[1])
        data[np.nonzero(inside)[0], t[inside]] += profile[inside]

    def direct_snr(self, data, axes, kept=None):
        """Of the sum of channels at the true DM, with the best boxcar, for data in unit noise."""
        at = (self.time_s - axes.time_to_edge_s(self.dm, axes.centres_mhz())) / axes.dt_s
        reach = int(self.width_s / axes.dt_s + at[-1] - at[-2]) + 8
        t = np.floor(at).astype(int)[:, None] + np.arange(-reach, reach)
        rows, columns = np.arange(axes.nfreq)[:, None], t.clip(0, data.shape[1] - 1)
        inside = (t == columns) & (True if kept is None else kept[rows, columns])
        sums, counts = (np.cumsum(np.r_[0, x.sum(axis=0)]) for x in (data[rows, columns] * inside, inside))
        return max(
            ((sums[w:] - sums[:-w]) / np.sqrt(np.maximum(counts[w:] - counts[:-w], 1))).max()
            for w in range(1, 2 * reach)
        )


def detrend(data, window=1024):
    """Remove a polynomial of degree 4 from every window, as CHIME's chain does."""
    basis = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, window), 4))[0].astype(
        np.float32
    )
    windows = data.reshape(-1, window)
    windows -= windows @ basis @ basis.T


def blocks(data, kept=None, *, start=0, stop=None, piece=1024, phase=0):
    """What a chain would give for the samples from `start` to `stop`. Blocks with no data are left out."""
    nt = data.shape[1]
    for first in range((max(start, 0) + phase) // piece * piece - phase, min(stop or nt, nt), piece):
        mask, intensity = np.zeros((len(data), piece), bool), np.zeros((len(data), piece), np.float32)
        ours, theirs = np.s_[:, max(-first, 0) : nt - first], np.s_[:, max(first, 0) : first + piece]
        mask[ours] = True if kept is None else kept[theirs]
        intensity[ours] = np.where(mask[ours], data[theirs], 0)
        if mask.any():
            yield CleanBlock(first, np.packbits(mask, axis=1, bitorder="little"), intensity)


def filler_at(plan, data, kept, seed, sample):
    """The mask filler as a first pass over the data would leave it, at the first block from `sample`."""
    filler = starting_filler(plan.search, plan.axes, blocks(data, kept), seed=seed)
    stop = -(-sample // plan.block) * plan.block
    if filler and stop > 0:
        for block in blocks(data, kept, stop=stop, piece=plan.block):
            filler.follow(block.start, block.intensity, block.mask)
        filler.skip_to(stop)
    return filler


def search_segment(plan, data, kept=None, *, own=None, on_triggers=None, seed=72, **cut):
    own = own or (0, data.shape[1])
    filler, extent = filler_at(plan, data, kept, seed, own[0] - plan.lead_in), (0, data.shape[1])
    searcher = Searcher(plan, own=own, extent=extent, on_triggers=on_triggers, filler=filler)
    for block in blocks(data, kept, start=own[0] - plan.lead_in, stop=own[1] + plan.lead_out, **cut):
        searcher.feed(block)
    return searcher.finish()


def find_events(data, axes, kept=None, search=None, **settings):
    plan = (search or Search(**settings)).plan(axes)
    return group_events([search_segment(plan, data, kept).candidates], plan)
