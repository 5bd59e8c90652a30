"""The search's trees in plain NumPy: each channel is shifted by itself, and each filter is a convolution."""

import numpy as np

from rfireplay.kernels.search.pulse_filters import DEPTHS, NARROW_LEVELS
from rfireplay.search.filters import filter_taps, spectra_of


def channel_lags(plan, tree, trial):
    """By how many bins a trial delays each channel, with the roundings of every stage."""
    network, layout = plan.network(tree), plan.layout
    lags = np.full(plan.axes.nfreq, np.nan)

    def descend(indices, sweep, delay, lag):
        for index in indices:
            node = network.nodes[index]
            slope, own_lag = np.rint(sweep * node["per_unit"]), lag + np.rint(sweep * (node["delay"] - delay))
            if index >= network.narrow:
                descend(range(node["first"], node["stop"]), slope * node["unit"], node["delay"], own_lag)
                continue
            channels = slice(node["first"], node["stop"])
            assert np.isnan(lags[channels]).all()
            rounded = np.clip(slope, node["lowest"], node["highest"]) * node["unit"]
            lags[channels] = own_lag + np.floor(
                rounded * (layout.channel_delays[channels] - node["delay"]) + 0.5
            )

    sweep = (tree.first_sweep + trial * tree.sweep_step) / tree.bin_samples
    descend(range(network.widest, len(network.nodes)), sweep, 0, 0)
    return lags.astype(int)


def binned(data, tree):
    return data.reshape(len(data), -1, tree.binning).sum(axis=2).repeat(tree.upsampling, axis=1)


def series(plan, tree, trial, bins, weights, start, stop):
    """A trial's weighted sum of binned channels, for arrivals in bins `start` to `stop`."""
    times = np.arange(start, stop) - channel_lags(plan, tree, trial)[:, None]
    return weights @ np.take_along_axis(bins, times, axis=1)


def triggers(plan, tree, spectrum, group, bins, variances, start, stop):
    """One coarse DM's triggers for bins `start` to `stop`, where each channel has a steady variance."""
    row, size, pad = spectra_of(plan, tree).table[spectrum], tree.time_coarse_graining, 128
    weights = row["weights"][plan.layout.widest.holding(np.arange(plan.axes.nfreq))]
    best = np.full((stop - start) // size, -np.inf)
    for trial in range(group * tree.dm_coarse_graining, (group + 1) * tree.dm_coarse_graining):
        summed = series(plan, tree, trial, bins, weights, start - pad, stop + pad)
        for place, taps in filter_taps(tree).items():
            level = min(place // 4, NARROW_LEVELS)
            if level < row["depths"][trial % DEPTHS]:
                firsts = (
                    np.arange(pad, pad + stop - start, 1 << level)
                    - ((len(taps) >> level) - 1) // 2 * 2**level
                )
                # With upsampling, neighbouring bins hold the same sample.
                noise = (taps**2).sum() + (taps[1:] * taps[:-1]).sum() * (tree.upsampling - 1)
                snr = np.correlate(summed, taps)[firsts] / np.sqrt(
                    noise * tree.binning * weights**2 @ variances
                )
                best = np.maximum(best, snr.reshape(len(best), -1).max(axis=1))
    return best
