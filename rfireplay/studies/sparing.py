"""Cleaning the input again so that one event's burst comes through whole, whatever the chain.

A chain clips a bright burst and detrends a wide one. So the samples that the burst lights are swapped for
noise before the chain sees them, and the difference is added to what comes out:

    output = chain(stand-in) + (input - stand-in),    on the samples that the chain keeps

Interference beside the burst is masked as ever, and so are the channels and times that it spoils where they
cross the burst. The burst guard does the like for the pulses that it recognises. Here the event says where to
look, so any DM and width will do. The method is our own.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.chain import Chain
from rfireplay.products import Event
from rfireplay.replay import ChainStream, stream_interval
from rfireplay.samples import Block, CleanBlock, FloatBlock, PackedBlock
from rfireplay.statistics import centre_and_spread, running_median, split_evenly
from rfireplay.sweeps import SweepSums, duration_s, snr_of

STRIP_BINS = 192  # of half the event's width. The burst may reach a quarter of them to either side
COARSE_BIN = 16  # samples in a bin of a second strip, for a burst that is too wide for the first
MARGIN_BINS = 4  # are spared on either side of what is lit
SUBBANDS = 64
LIT_SNR = 3.5  # of a bin, when no subband may give more than the next
SUBBAND_SNR = 4.0
BLIP_SNR = 5.0  # a blip is this bright, on top of
BLIP_RATIO = 8.0  # this many times the burst nearby, which scintillation reaches in 0.4% of the band
_BLIP_ROWS = 1024
_LEAST_SAMPLES = 16  # from which a channel's noise is measured


class SparedBurst:
    """Where an event's burst is in the input, and a `Feed` in which noise stands in for it.

    Attributes:
        hidden: which bins of the strip along the sweep the chain is not to see, by (channel, bin).
        width_s: the event's, unless the burst is far wider.
        note: what is done, for the user.
    """

    def __init__(self, event: Event) -> None:
        axes = event.beam.axes
        self.event = event
        self.beam = event.beam
        self.spans = event.beam.source.spans
        self._taken: list[tuple[int, slice, Floats]] = []
        strip, self.width_s = _read_strip(event)
        self._strip = strip
        # Only a long sweep tells another pulse in the strip from an impulse.
        long_sweep = duration_s(axes, event.dm) > STRIP_BINS * strip.width * axes.dt_s
        moments = strip.typical_moments(_LEAST_SAMPLES, np.arange(STRIP_BINS))
        lit = _lit_bins(_profile(strip, *moments), bool(long_sweep))
        # The level drifts, so the stand-in takes that of the nearest bins.
        near = ndimage.binary_dilation(lit, iterations=max(lit.sum(), 4 * _LEAST_SAMPLES // strip.width))
        self._means, variances = strip.typical_moments(_LEAST_SAMPLES, np.flatnonzero(near & ~lit))
        # Unless there is no data there.
        self._means = np.where(variances > 0, self._means, moments[0])
        self._rms = np.sqrt(moments[1])
        self.hidden = lit & (self._rms > 0)[:, None]
        for rows in SUBBANDS, _BLIP_ROWS:
            snr = _row_snr(strip, rows, self._means, moments[1])
            self.hidden[:, lit] &= ~_blips(np.nan_to_num(snr[:, lit]), axes.nfreq)
        hidden_ms = 1e3 * lit.sum() * strip.width * axes.dt_s
        self.note = f"{hidden_ms:.0f} ms along the sweep were hidden from the chain, to keep the pulse whole"
        spots = (~self.hidden[self._rms > 0, STRIP_BINS // 2]).any()
        self.note += ", but not spots that far outshine it." if spots else "."

    def cleaned(self, start: int, stop: int, chain: Chain) -> Iterator[tuple[CleanBlock, CleanBlock]]:
        """Each piece that touches these samples, without the burst and with it."""
        plan = chain.plan(self.beam.axes, prelude=self.beam.source.prelude)
        for piece in ChainStream(self, plan, self.beam.phase, intensity=True).pieces(start, stop):
            block = piece.clean
            assert block.intensity is not None
            intensity = block.intensity.copy()
            for first, channels, taken in self._taken:
                a = max(first, block.start) - block.start
                b = min(first + taken.shape[1] - block.start, block.nt)
                if a < b:
                    kept = np.unpackbits(block.mask[channels], axis=1, bitorder="little")[:, a:b]
                    shift = block.start - first
                    intensity[channels, a:b] += kept * taken[:, a + shift : b + shift]
            yield block, replace(block, intensity=intensity)

    def read(self, start: int, stop: int) -> list[Block]:
        pieces = stream_interval(self.beam, start, stop, chain="none")
        blocks = {block.start: block for piece in pieces for block in piece.blocks}
        self._taken = []
        return [self._stand_in(block) for block in blocks.values()]

    def _stand_in(self, block: Block) -> Block:
        strip = self._strip
        bins = np.flatnonzero(self.hidden.any(axis=0))
        if not len(bins):
            return block
        firsts = strip.firsts - block.start
        crossing = (firsts + bins[0] * strip.width < block.nt) & (firsts + (bins[-1] + 1) * strip.width > 0)
        if not crossing.any():
            return block
        channels, part = _channels_of(block, np.flatnonzero(crossing))
        original = part.decoded()
        places = (
            np.arange(block.nt, dtype=np.int32) - firsts[channels, None].astype(np.int32)
        ) // strip.width
        hidden = np.take_along_axis(self.hidden[channels], places.clip(0, STRIP_BINS - 1), axis=1)
        present = (original.weights > 0) & np.isfinite(original.intensity)
        hidden &= present
        noise = np.random.default_rng(abs(block.start)).standard_normal(hidden.shape, np.float32)
        # A detrender would subtract the smooth part of this noise from the real samples, so it has none.
        noise -= ndimage.uniform_filter1d(noise, max(len(firsts) // 16, 16), axis=0, mode="constant")
        noise *= self._rms[channels, None]
        noise += self._means[channels, None]
        block = _with_samples(block, channels, np.where(hidden, noise, original.intensity), hidden, present)
        stand_in = _channels_of(block, np.flatnonzero(crossing))[1].decoded().intensity
        taken = np.subtract(original.intensity, stand_in, out=np.zeros_like(noise), where=present)
        self._taken.append((block.start, channels, taken))
        return block


def strips_of(event: Event) -> list[SweepSums]:
    """Empty bins along an event's sweep, in which to look for its burst. The last reaches furthest."""
    axes = event.beam.axes
    width = max(2, round(event.width_s / axes.dt_s / 2))
    centres = event.passing_s(axes.centres_mhz()) / axes.dt_s
    return [SweepSums.image(centres, each, STRIP_BINS) for each in sorted({width, max(width, COARSE_BIN)})]


def _read_strip(event: Event) -> tuple[SweepSums, float]:
    """The strip that suits the burst, and its width. The search may have seen only an edge of it."""
    strips = strips_of(event)
    fine = strips[0]
    coarse = strips[-1]
    for piece in stream_interval(event.beam, *coarse.span, chain="none"):
        for strip in strips:
            strip.add(piece.clean)
    profile = _profile(coarse, *coarse.typical_moments(_LEAST_SAMPLES, np.arange(STRIP_BINS)))
    runs = ndimage.label(_against_scatter(profile) > LIT_SNR)[0]
    own = runs[STRIP_BINS // 2 - 1 : STRIP_BINS // 2 + 1].max()
    samples = np.count_nonzero(runs == own) * coarse.width if own else 0
    if samples > STRIP_BINS / 6 * fine.width:
        return coarse, samples * event.beam.axes.dt_s
    return fine, event.width_s


def _row_snr(strip: SweepSums, rows: int, means: Doubles, variances: Doubles) -> Doubles:
    """By (row, bin). It is NaN where there is no data."""
    weights = np.divide(1, np.sqrt(variances), out=np.zeros_like(means), where=variances > 0)
    bounds = split_evenly(len(means), min(rows, len(means)))
    signal, variance = strip.by_subband(bounds, weights, means, variances)
    return np.where(variance > 0, snr_of(signal, variance), np.nan)


def _against_scatter(snr: Doubles) -> Doubles:
    """Nothing has been cleaned yet, so the noise may be far from white."""
    centre, spread = centre_and_spread(snr)
    return (snr - centre[..., None]) / np.maximum(spread, 1)[..., None]


def _profile(strip: SweepSums, means: Doubles, variances: Doubles) -> Doubles:
    """S/N by bin, in which a burst stands out by how much of the band it lights."""
    subbands = _against_scatter(_row_snr(strip, SUBBANDS, means, variances)).clip(-SUBBAND_SNR, SUBBAND_SNR)
    with np.errstate(invalid="ignore"):
        return np.nansum(subbands, axis=0) / np.sqrt(np.isfinite(subbands).sum(axis=0))


def _lit_bins(profile: Doubles, with_other_pulses: bool) -> NDArray[np.bool_]:
    """The catalog gives the width of what the chain left of a burst, so this measures all of it."""
    tails = np.convolve(profile, np.ones(MARGIN_BINS), "same") / np.sqrt(MARGIN_BINS)
    bright = (_against_scatter(np.array([profile, tails])) > LIT_SNR).any(axis=0)
    from_middle = np.abs(np.arange(STRIP_BINS) - (STRIP_BINS - 1) / 2)
    lit = bright & (from_middle < STRIP_BINS / 4) | (from_middle < 1)
    pulses = ndimage.label(ndimage.binary_dilation(lit, iterations=MARGIN_BINS))[0]
    return np.asarray(pulses > 0 if with_other_pulses else pulses == pulses[STRIP_BINS // 2])


def _blips(snr: Doubles, nfreq: int) -> NDArray[np.bool_]:
    """By (channel, bin): what outshines the burst in the nearest eighth of the band is left to the chain."""
    burst = running_median(snr.max(axis=1), len(snr) // 8 | 3)
    noise = np.sqrt(2 * np.log(snr.shape[1]))  # about the highest of so many values
    blips = np.abs(snr) > BLIP_SNR + BLIP_RATIO * np.maximum(burst - noise, 0)[:, None]
    return np.repeat(blips, np.diff(split_evenly(nfreq, len(snr))), axis=0)


def _channels_of(block: Block, wanted: Ints) -> tuple[slice, Block]:
    """A range of channels that has the wanted ones, and that part of the block."""
    if isinstance(block, FloatBlock):
        channels = slice(wanted[0], wanted[-1] + 1)
        return channels, FloatBlock(block.start, block.intensity[channels], block.weights[channels])
    packets = slice(wanted[0] // block.nupfreq, wanted[-1] // block.nupfreq + 1)
    channels = slice(packets.start * block.nupfreq, packets.stop * block.nupfreq)
    return channels, PackedBlock(
        block.start, block.data[channels], block.scales[packets], block.offsets[packets]
    )


def _with_samples(
    block: Block, channels: slice, values: Floats, changed: NDArray[np.bool_], present: NDArray[np.bool_]
) -> Block:
    """A copy. Packed samples stay packed, since as floats they would take eight times the memory."""
    if isinstance(block, FloatBlock):
        intensity = block.intensity.copy()
        intensity[channels] = values
        return replace(block, intensity=intensity)
    block = PackedBlock(block.start, block.data.copy(), block.scales.copy(), block.offsets.copy())

    def by_packet(samples: NDArray[Any]) -> NDArray[Any]:
        shape = -1, block.nupfreq, block.scales.shape[1], block.nt_per_packet
        return samples.reshape(shape).swapaxes(1, 2)

    # The bytes of a packet within a bright burst do not reach down to the noise, so it gets a new range.
    packets = by_packet(changed).any(axis=(2, 3))
    kept = by_packet(present)[packets]
    cells = by_packet(values)[packets]
    low = cells.min(axis=(1, 2), where=kept, initial=np.inf, keepdims=True)
    high = cells.max(axis=(1, 2), where=kept, initial=-np.inf, keepdims=True)
    scales = np.where(high > low, (high - low) / 253, 1)
    rows = slice(channels.start // block.nupfreq, channels.stop // block.nupfreq)
    by_packet(block.data[channels])[packets] = np.where(kept, np.rint((cells - low) / scales) + 1, 0)
    block.scales[rows][packets] = scales.ravel()
    block.offsets[rows][packets] = (low - scales).ravel()
    return block
