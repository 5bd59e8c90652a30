"""Noise, bursts and a chain's output as plain arrays."""

import numpy as np

from rfireplay.bursts.model import Pulse
from rfireplay.chain import Cleaner, load_chain
from rfireplay.samples import Axes, FloatBlock

CHIME = Axes(1024, 400.0, 800.0, 0.00098304)
L_BAND = Axes(128, 1250.0, 1550.0, 0.001)
LEVEL = 30  # times the noise, as at CHIME


def noise(axes, nt, seed=0):
    return np.random.default_rng(seed).standard_normal((axes.nfreq, nt), np.float32) + np.float32(LEVEL)


def shape_of(axes, nt, *bursts):
    shape = np.zeros((axes.nfreq, nt), np.float32)
    for burst in bursts:
        Pulse(burst, axes).add_to(shape, 0)
    return shape


def cleaned(chain, axes, values, weights=None):
    """The intensity, which is 0 where it is masked, and the mask."""
    cleaner = Cleaner(load_chain(chain).plan(axes), intensity=True)
    weights = np.ones_like(values) if weights is None else weights
    blocks, nt = [FloatBlock(0, values, weights)], values.shape[1]
    starts = range(0, nt, cleaner.plan.window)
    parts = [(b.intensity.copy(), b.kept()) for start in starts for b in cleaner.clean(blocks, start)]
    return tuple(np.hstack(each)[:, :nt] for each in zip(*parts, strict=True))


def share_kept(chain, axes, background, shape):
    """The share of a burst's S/N that a chain leaves, by a matched filter."""
    return float((cleaned(chain, axes, background + shape)[0] * shape).sum() / (shape * shape).sum())


def highest_zero_dm_snr(intensity):
    """Of the whole band's sum, in any boxcar of 1 to 128 samples."""
    totals = np.cumsum(intensity.sum(axis=0, dtype=float)) / np.sqrt(len(intensity))
    return max((totals[w:] - totals[:-w]).max() / np.sqrt(w) for w in 2 ** np.arange(8))
