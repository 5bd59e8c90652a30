"""Random data and chains, and the comparison of the chain with its oracle."""

import numpy as np

from rfireplay.chain import Chain, Cleaner, flatten
from rfireplay.samples import Axes, FloatBlock, PackedBlock

from . import oracle

NFREQ, NT = 96, 2048
CHIME = Axes(16384, 400.0, 800.0, 0.00098304)
AXES = Axes(NFREQ, 400.0, 800.0, 0.001)


def chain_of(*items):
    stored = {"name": "test", "source": "", "settings": [], "mask_file": "", "steps": list(items)}
    return Chain.from_dict(stored)


def of_kind(chain, suffix):
    return [step for step in flatten(chain.steps) if step.kind.endswith(suffix)]


def stormy(rng, nfreq=NFREQ, nt=NT):
    """Noise on a bandpass, with loud channels, blips and spikes."""
    values = rng.normal(size=(nfreq, nt)) + np.linspace(20, 30, nfreq)[:, None] + np.sin(np.arange(nt) / 300)
    values[rng.integers(nfreq, size=3)] += 4 * rng.normal(size=(3, nt))
    values[:, rng.integers(nt, size=8)] += 5 * rng.normal(size=(nfreq, 8))
    for f, t, df, dt in zip(*(rng.integers(1, n, size=12) for n in (nfreq, nt, 12, 60)), strict=True):
        values[f : f + df, t : t + dt] += rng.exponential(5)
    values[rng.integers(nfreq, size=60), rng.integers(nt, size=60)] += rng.exponential(12, 60)
    return values


def float_blocks(rng, nfreq=NFREQ, nt=NT):
    """Two blocks with a gap between them, and weights that are not binary."""
    values = stormy(rng, nfreq, nt).astype(np.float32)
    weights = rng.uniform(0.5, 2, values.shape).astype(np.float32) * (rng.random(values.shape) > 0.01)
    weights[rng.integers(nfreq)] = 0
    weights[rng.integers(nfreq), nt // 8 :] = 0
    cut = int(rng.integers(100, nt - 200))
    return [
        FloatBlock(a, values[:, a:b].copy(), weights[:, a:b].copy())
        for a, b in ((0, cut), (cut + 37, nt - 5))
    ]


def packed_blocks(rng, nfreq=NFREQ, nt=NT, nupfreq=4, nt_per_packet=16):
    """Chunks of 1024 with lost packets and a few saturated samples."""
    packets = stormy(rng, nfreq, nt).reshape(nfreq // nupfreq, nupfreq, -1, nt_per_packet)
    low, high = packets.min((1, 3)), packets.max((1, 3))
    scales = ((high - low) / 220).astype(np.float32)
    offsets = (low - 18 * scales).astype(np.float32)
    data = np.rint((packets - offsets[:, None, :, None]) / scales[:, None, :, None]).astype(np.uint8)
    data *= (rng.random(scales.shape) > 0.01)[:, None, :, None]
    data[rng.integers(len(data)), :, 8:] = 0
    data = data.reshape(nfreq, nt)
    data[rng.integers(nfreq, size=20), rng.integers(nt, size=20)] = 255
    columns = 1024 // nt_per_packet
    parts = [np.s_[:, k * columns : (k + 1) * columns] for k in range(nt // 1024)]
    return [
        PackedBlock(
            1024 * k, data[:, 1024 * k : 1024 * (k + 1)].copy(), scales[part].copy(), offsets[part].copy()
        )
        for k, part in enumerate(parts)
    ]


def random_step(rng, kind, nfreq=NFREQ, binning=1, depth=0):
    def pick(*options):
        return options[rng.integers(len(options))]

    window = pick(256, 512, 1024, 2048)
    cells = {"df": pick(1, 1, 2, 3 if nfreq % 3 == 0 else 1), "dt": pick(1, 1, 2, 8, 16), "window": window}
    clipper = {**cells, "sigma": rng.uniform(2.5, 5), "two_pass": pick(True, False)}
    if kind == "subpipeline":
        df, dt = pick(1, 2, 4 if nfreq > 48 else 1), pick(1, 1, 2)
        steps = random_steps(rng, nfreq // df, binning * dt, depth + 1)
        return {kind: {"df": df, "dt": dt, "w_cutoff": pick(0, 0, df * dt * 0.51), "steps": steps}}
    keys = {
        "std_dev_clipper": {**clipper, "axis": pick("time", "freq"), "sigma": 2 + clipper["sigma"] / 4},
        "intensity_clipper": {
            **clipper,
            "axis": pick("time", "freq", "all"),
            "niter": pick(1, 2, 9),
            "iter_sigma": pick(0, 2.5, 5),
        },
        "polynomial_detrender": {"axis": pick("time", "freq"), "degree": pick(0, 2, 4, 7), "window": window},
        "spline_detrender": {"bins": pick(1, 2, 5), "epsilon": pick(0.0003, 0.1)},
        "broadband_detrender": {"bins": pick(1, 2, 3), "window": window},
        "static_mask": {
            "ranges": [[low, low + rng.uniform(0, 20)] for low in rng.uniform([380, 400], [810, 800])]
        },
        "grow_mask": {
            **pick({"channels": 1}, {"samples": 1}, {"channels": 1, "samples": 5}),
            "window": window,
        },
        "spike_mask": {},
        "derippler": {"fudge_factor": rng.uniform(-1, 1)},
    }
    return {kind: keys[kind]}


def random_steps(rng, nfreq=NFREQ, binning=1, depth=0):
    """Some steps, run twice over, so that what was remembered of the first round is put to use."""
    kinds = ["std_dev_clipper", "intensity_clipper"] * 4 + [
        "polynomial_detrender",
        "spline_detrender",
        "static_mask",
    ]
    kinds += ["subpipeline"] * 3 * (depth < 2) + ["spike_mask", "derippler"] * (nfreq % 16 == 0)
    chosen = rng.choice(kinds, size=rng.integers(2, 6))
    return [random_step(rng, str(kind), nfreq, binning, depth) for kind in chosen] * 2


def stitched(parts):
    """The means of consecutive `Binned` pieces, which may share their outer cells."""
    first = parts[0].first
    sums, counts = np.zeros((2, len(parts[0].sums), parts[-1].first + parts[-1].sums.shape[1] - first))
    for part in parts:
        columns = np.s_[:, part.first - first : part.first - first + part.sums.shape[1]]
        sums[columns] += part.sums
        counts[columns] += part.counts
    with np.errstate(invalid="ignore"):
        return sums / counts


def assert_matches_oracle(chain, blocks, axes=AXES, phase=0, cell=(8, 16), tolerance=2e-4):
    """The masks are equal and the values close, whichever products are asked for. Returns the mask."""
    plan = chain.plan(axes)
    starts = range(-phase, max((b.start + b.nt for b in blocks), default=1), plan.window)
    (given, given_weights), (values, weights) = oracle.clean(plan, blocks, -phase, starts[-1] + plan.window)
    kept, present = weights > 0, given_weights > 0
    for products in ({}, {"intensity": True, "waterfall": cell, "raw": (1, cell[1])}):
        cleaner, pieces, masks, intensities, accounted = Cleaner(plan, **products), [], [], [], 0
        for start in starts:
            for piece in cleaner.clean(blocks, start):
                pieces.append(piece)
                masks.append(piece.kept())
                intensities.append(np.array(piece.intensity))
            accounted += cleaner.present - cleaner.masked.sum()
        np.testing.assert_array_equal(np.hstack(masks), kept)
        assert abs(accounted - kept.sum()) <= len(plan.step_names) * len(starts) / 2  # each count is rounded
    close = {"rtol": 1e-5, "atol": tolerance * max(1, np.median(abs(values[kept])) if kept.any() else 0)}
    np.testing.assert_allclose(np.hstack(intensities), values * kept, **close)
    waterfall, raw = (stitched([getattr(piece, name) for piece in pieces]) for name in ("waterfall", "raw"))
    np.testing.assert_allclose(waterfall, oracle.binned_means(values, kept, -phase, *cell), **close)
    np.testing.assert_allclose(raw, oracle.binned_means(given, present, -phase, 1, cell[1]), rtol=1e-5)
    return kept
