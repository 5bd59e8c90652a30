"""L1's mask filler in plain NumPy, and masks to try it on."""

import numpy as np


def follow(intensity, kept, dt_s, variance_s, reweighting_s, state=None):
    """The weight and the variance after each run of 32 samples, each by (channel, run)."""
    nfreq = len(kept)
    share = kept.reshape(nfreq, -1, 32).mean(axis=2)
    power = np.where(kept, intensity.astype(float) ** 2, 0).reshape(nfreq, -1, 32).mean(axis=2)
    weight, variance, evidence = np.zeros((3, nfreq)) if state is None else state
    rate, step = 32 * dt_s / variance_s, 32 * dt_s / reweighting_s
    total, history = variance * evidence, []
    for run in range(share.shape[1]):
        total = total + rate * (power[:, run] - total)
        evidence = evidence + rate * (share[:, run] - evidence)
        weight = weight + np.clip(share[:, run] - weight, -step, step)
        history.append((weight, total / np.maximum(evidence, 1e-300)))
    return np.transpose(history, (1, 2, 0))


def ragged(rng, nfreq, nt):
    """Noise of many levels, and a mask that takes single samples and stretches from 0 to 100% of each."""
    intensity = (rng.normal(size=(nfreq, nt)) * rng.lognormal(0, 1, (nfreq, 1))).astype(np.float32)
    stretches = rng.random((nfreq, nt // 48 + 1)) >= np.linspace(0, 1, nfreq)[:, None]
    kept = stretches.repeat(48, axis=1)[:, :nt] & (rng.random((nfreq, nt)) >= 0.3 * rng.random((nfreq, 1)))
    return intensity * kept, kept


def packed(kept):
    return np.packbits(kept, axis=1, bitorder="little")
