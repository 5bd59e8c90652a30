"""Puts the coarser chunks of an event dump on the time line of its finest ones.

A stored sample is the mean of `b` that were not kept. Repeating it `b` times would give noise that is
weaker and correlated, so that clippers and S/N would be wrong on each side of the change. We draw the
lost detail instead: `x + sigma (z - mean z)`, for `b` unit normal `z` and the channel's unbinned noise
`sigma`. Noise is then white at one level along the whole dump, and each bin keeps its mean.
"""

import numpy as np

from rfireplay.array_types import Floats
from rfireplay.samples import FloatBlock

_TILE = 256  # samples that share a random stream, so that any interval gets the same numbers
_CLIP = 4.0


def unbin(block: FloatBlock, factor: int, start: int, stop: int, seed: tuple[int, ...]) -> FloatBlock:
    """Samples `start` to `stop` of `block` at `factor` times its resolution."""
    sigma = (noise_level(block) * np.float32(np.sqrt(factor)))[:, None]
    nfreq, width = len(sigma), max(_TILE // factor, 1)
    intensity = np.empty((nfreq, stop - start), np.float32)
    weights = np.empty_like(intensity)
    for tile in range(start // (width * factor), (stop - 1) // (width * factor) + 1):
        stored = np.s_[:, tile * width : (tile + 1) * width]
        detail = np.random.default_rng([*seed, tile]).standard_normal((factor, nfreq, width), np.float32)
        fine = block.intensity[stored] + sigma * (detail - detail.mean(axis=0))
        first = tile * width * factor
        low, high = max(start, first), min(stop, first + width * factor)
        source, target = np.s_[:, low - first : high - first], np.s_[:, low - start : high - start]
        weights[target] = block.weights[stored].repeat(factor, axis=1)[source]
        intensity[target] = fine.transpose(1, 2, 0).reshape(nfreq, -1)[source]
    intensity[weights == 0] = 0
    return FloatBlock(start, intensity, weights)


@np.errstate(all="ignore")
def noise_level(block: FloatBlock) -> Floats:
    """Each channel's rms, from clipped differences of neighbours, which ignore drifts and bursts of RFI."""
    usable = (block.weights[:, 1:] > 0) & (block.weights[:, :-1] > 0)
    squares = np.square(np.diff(block.intensity, axis=1))
    variance = np.square(np.sqrt(squares).sum(axis=1, where=usable) / usable.sum(axis=1)) * np.pi / 2
    for _ in range(3):
        kept = usable & (squares <= (_CLIP**2 * variance).astype(np.float32)[:, None])
        variance = squares.sum(axis=1, where=kept) / kept.sum(axis=1)
    return np.nan_to_num(np.sqrt(variance / 2), posinf=0.0).astype(np.float32)
