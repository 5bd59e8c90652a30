"""The transforms for other telescopes in plain, slow NumPy. NaN is a masked sample."""

import itertools

import numpy as np


def spread(values):
    return 1.4826 * np.nanmedian(np.abs(values - np.nanmedian(values)))


def dropouts(values):
    """Runs of one value that chance would begin less than once in a billion samples."""
    flagged = np.zeros(values.shape, bool)
    for row, out in zip(values, flagged, strict=True):
        lengths = np.array([len(list(run)) for _, run in itertools.groupby(row.tolist())])
        for first, length in zip(lengths.cumsum() - lengths, lengths, strict=True):
            if length >= 4 and row[first] <= row.mean() + row.std() / 2:
                followers = row[1:][row[:-1] != row[first]]
                repeat = ((followers == row[first]).sum() + 1) / (len(followers) + 2)
                out[first : first + length] = repeat ** (length - 1) <= 1e-9
    return flagged


def bad_channels(values, sigma):
    nfreq, nt = values.shape
    offsets, variance = values - np.nanmean(values, axis=1, keepdims=True), np.nanvar(values, axis=1)
    loudness, length = np.log(variance) / 2, nfreq // 4 | 1
    firsts = (np.arange(nfreq) - length // 2).clip(0, nfreq - length)
    above = loudness - [np.nanmedian(loudness[first : first + length]) for first in firsts]
    bad = above > max(sigma * spread(above), np.log(2))
    for count in itertools.takewhile(lambda count: count >= 16, (nt // 4**k for k in itertools.count(1))):
        sums = np.nansum(offsets.reshape(nfreq, count, -1), axis=2)
        redness = np.log((sums**2).sum(axis=1) / np.isfinite(values).sum(axis=1) / variance)
        limit = max(sigma * max(spread(redness), np.sqrt(2 / count)), np.log(2))
        bad |= redness > max(np.nanmedian(redness), 0) + limit
    return bad


def without_boxes(values, sigma, mask_above, subbands):
    """For 1024 samples or fewer, in which no statistic is taken from a thinned row."""
    mean, noise = np.nanmean(values, axis=1, keepdims=True), np.nanstd(values, axis=1, keepdims=True)
    standard, (nfreq, nt) = (values - mean) / noise, values.shape
    sizes = [(1, 1)] + [(2**k, 2) for k in range(12) if nt // 2**k >= 32]
    heights = [nfreq // subbands * 2**k for k in range(subbands.bit_length())]
    for (binning, length), height in itertools.product(sizes, heights):
        for top, _ in itertools.product(range(0, nfreq, height), range(3)):
            _remove_boxes(standard[top : top + height], binning, length, sigma, mask_above)
    return standard * noise + mean


def _remove_boxes(rows, binning, length, sigma, mask_above):
    bins = rows.reshape(len(rows), -1, binning)
    sums, counts = (np.convolve(np.nansum(a, (0, 2)), np.ones(length), "valid") for a in (bins, bins == bins))
    snrs = sums / np.sqrt(np.where(counts, counts, np.nan))
    if not (np.abs(snrs) > sigma).any():
        return
    limit, snrs = sigma * max(spread(snrs), 1), np.append(np.nan_to_num(snrs - np.nanmedian(snrs)), 0)
    for t in np.flatnonzero(np.abs(snrs) > limit):
        mean = snrs[t] / np.sqrt(counts[t])
        if abs(mean) > mask_above:
            bins[:, t : t + length] = np.nan
        elif length == 1 or abs(snrs[t - 1]) < abs(snrs[t]) >= abs(snrs[t + 1]):
            bins[:, t : t + length] -= mean


def _octaves(row, count):
    for k in range(count - 1):
        taps = np.zeros(2 * 2**k + 1)
        taps[:: 2**k] = 0.25, 0.5, 0.25
        smooth = np.convolve(np.pad(row, 2**k, "reflect"), taps, "valid")
        yield row - smooth
        row = smooth
    yield row


def _excess(row, references):
    count = len(row).bit_length() - 4
    impulse = np.arange(-4096, 4097) == 0
    found, gain = 0, 0
    parts = zip(*(_octaves(each.astype(float), count) for each in (impulse, row, *references)), strict=True)
    for k, (response, part, *quiet) in enumerate(parts):
        variance, *others = (1.4826 * np.median(np.abs([part, *quiet]), axis=1)) ** 2 / (response @ response)
        if k == 0:
            least = min(np.median(others), 1)
        noise = max(np.median(others), least)
        ratio = variance / noise
        taken = ratio > 1.2 and (gain > 0 or ratio > 1 + 4 * np.sqrt(5.4 * 2**k / len(row)))
        gain = 1 - 1 / ratio if taken else 0
        jumps = np.abs(part) > 4.5 * np.sqrt(noise * (response @ response))
        found += part * np.where(np.convolve(jumps, np.ones(2 ** (k + 2) + 1), "same") > 0, 1, gain)
    return found


def without_common_modes(values, bins, subbands):
    """With no masked sample, the modes are Haar's wavelets across the band."""
    nfreq = len(values)
    noise = values.std(axis=1, keepdims=True)
    standard = (values - values.mean(axis=1, keepdims=True)) / noise

    def wavelets(parts):
        return np.kron(np.eye(parts // 2), np.repeat([1, -1], nfreq // parts)) / np.sqrt(2 * nfreq / parts)

    references = wavelets(subbands)[:: subbands // 16] @ standard
    modes = np.vstack([np.full(nfreq, nfreq**-0.5), *(wavelets(2**k) for k in range(1, bins.bit_length()))])
    return values - noise * sum(np.outer(mode, _excess(mode @ standard, references)) for mode in modes)
