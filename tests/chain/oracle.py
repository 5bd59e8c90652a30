"""The chain in plain NumPy, with float64 sums and no shortcut. It shares no code with the package."""

import math

import numpy as np

EPS = 1.19e-7
RIPPLE = np.array(
    [1.282558, 1.256449, 1.198693, 1.105860, 0.982097, 0.844562, 0.722474, 0.648123,
     0.643479, 0.709965, 0.827771, 0.965153, 1.091866, 1.189025, 1.251061, 1.280864]
)  # fmt: skip
AXES = {"time": 1, "freq": 0, "all": None}


def ratio(a, b):
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=b > 0)


def stored(values):
    """Between steps, intensity is float32."""
    return values.astype(np.float32).astype(np.float64)


def downsample(intensity, weights, df, dt):
    shape = len(weights) // df, df, -1, dt
    total = weights.reshape(shape).sum((1, 3))
    return stored(ratio((weights * intensity).reshape(shape).sum((1, 3)), total)), stored(total)


def upsample(cells, df, dt):
    return cells.repeat(df, 0).repeat(dt, 1)


def moments(intensity, weights, axis):
    total = weights.sum(axis, keepdims=True)
    mean = ratio((weights * intensity).sum(axis, keepdims=True), total)
    return mean, ratio((weights * (intensity - mean) ** 2).sum(axis, keepdims=True), total)


def first_moments(step, intensity, weights):
    mean, var = moments(intensity, weights, AXES[step.axis])
    floor = (100 * EPS * mean) ** 2 if step.two_pass else 1000 * EPS * mean**2
    return mean, np.where(var < floor, 0, var)


def std_dev_clipper(step, intensity, weights):
    cells = downsample(intensity, weights, step.df, step.dt)
    _, var = first_moments(step, *cells)
    live = var[var > 0]
    keep = (var > 0) & (abs(var - live.mean()) < step.sigma * live.std()) if live.size > 1 else False
    weights *= upsample(np.broadcast_to(keep, cells[0].shape), step.df, step.dt)


def intensity_clipper(step, intensity, weights):
    values, cell_weights = downsample(intensity, weights, step.df, step.dt)
    mean, var = first_moments(step, values, cell_weights)
    for _ in range(step.niter - 1):
        chosen = abs(values - mean) < (step.iter_sigma or step.sigma) * np.sqrt(var)
        previous, (mean, var) = mean, moments(values, cell_weights * chosen, AXES[step.axis])
        var[(var < (100 * EPS * previous) ** 2) | (var < 1000 * EPS * (mean - previous) ** 2)] = 0
    weights *= upsample(abs(values - mean) < step.sigma * np.sqrt(var), step.df, step.dt)


def polynomial_detrender(step, intensity, weights):
    if step.axis == "freq":
        intensity, weights = intensity.T, weights.T
    n = intensity.shape[1]
    basis = np.polynomial.legendre.legvander((2 * np.arange(n) + 1) / n - 1, step.degree)
    matrices = np.einsum("rt,ti,tj->rij", weights, basis, basis, optimize=True)
    left, good = matrices.copy(), np.ones(len(weights), bool)
    for k in range(step.degree + 1):
        pivot = left[:, k, k]
        good &= pivot > step.epsilon * matrices[:, k, k]
        left = left - ratio(left[:, :, k, None] * left[:, None, k, :], pivot[:, None, None])
    fits = np.linalg.solve(matrices[good], ((weights * intensity)[good] @ basis)[..., None])[..., 0]
    intensity[good] = stored(intensity[good] - fits @ basis.T)
    weights[~good] = 0


def spline_detrender(step, intensity, weights):
    n, nbins = len(intensity), step.bins
    design, roughness = np.zeros((n, 2 * nbins + 2)), np.zeros((2 * nbins + 2,) * 2)
    hermite = [
        np.polynomial.Polynomial(c) for c in ([1, 0, -3, 2], [0, 1, -2, 1], [0, 0, 3, -2], [0, 0, -1, 1])
    ]
    block = np.array([[(p.deriv() * q.deriv()).integ()(1) for q in hermite] for p in hermite])
    for b in range(nbins):
        rows = np.arange(int(b * n / nbins + 0.5), int((b + 1) * n / nbins + 0.5))
        x = nbins * (rows + 0.5) / n - b
        design[rows, 2 * b : 2 * b + 4] = np.transpose([p(x) for p in hermite])
        roughness[2 * b : 2 * b + 4, 2 * b : 2 * b + 4] += block
    live = weights.sum(0) > 0
    w = weights[:, live]
    matrices = np.einsum("ft,fi,fj->tij", w, design, design, optimize=True)
    matrices += (step.epsilon * w.sum(0) / nbins)[:, None, None] * roughness
    fits = np.linalg.solve(matrices, ((w * intensity[:, live]).T @ design)[..., None])[..., 0]
    intensity[:, live] = stored(intensity[:, live] - design @ fits.T)


def broadband_detrender(step, intensity, weights):
    if step.bins:
        var = moments(intensity, weights, 1)[1]
        noise = np.sqrt(np.where(var > 0, var, 1))
        intensity /= noise
        spline_detrender(step, intensity, weights)
        intensity[:] = stored(intensity * noise)


def grow_mask(step, intensity, weights):
    masked = np.pad(weights == 0, [(step.channels,) * 2, (step.samples,) * 2])
    box = 2 * step.channels + 1, 2 * step.samples + 1
    weights *= ~np.lib.stride_tricks.sliding_window_view(masked, box).any((2, 3))


WINDOWED = {
    function.__name__: function
    for function in (
        std_dev_clipper,
        intensity_clipper,
        polynomial_detrender,
        spline_detrender,
        broadband_detrender,
        grow_mask,
    )
}


def apply(steps, intensity, weights, axes, binning=1):
    """Run fitted steps in place on float64 arrays that hold whole windows."""
    nfreq, nt = intensity.shape
    for step in steps:
        if step.kind in WINDOWED:
            length = step.window // binning or nt
            for start in range(0, nt, length):
                part = np.s_[:, start : start + length]
                WINDOWED[step.kind](step, intensity[part], weights[part])
        elif step.kind == "subpipeline":
            df = step.df or nfreq // (step.channels or nfreq)
            dt = step.dt or (step.total_dt or binning) // binning
            inner = downsample(intensity, weights, df, dt)
            apply(step.steps, *inner, axes, binning * dt)
            weights *= upsample(inner[1] > step.w_cutoff, df, dt)
        elif step.kind == "static_mask":
            top, per_mhz = axes.freq_hi_mhz, nfreq / (axes.freq_hi_mhz - axes.freq_lo_mhz)
            for low, high in step.ranges:
                first, stop = (
                    math.floor((top - high) * per_mhz + 0.001),
                    math.ceil((top - low) * per_mhz - 0.001),
                )
                weights[max(0, first) : max(0, stop)] = 0
        elif step.kind == "spike_mask":
            weights[15::16] = 0
        elif step.kind == "derippler":
            gains = stored(1 + step.fudge_factor * (np.resize(RIPPLE, nfreq) - 1))
            intensity[:] = stored(intensity / gains[:, None])
        else:
            assert step.kind in ("mask_counter", "slow_pulsar_writer"), step.kind


def clean(plan, blocks, start, stop):
    """The intensity and weights as given, and as cleaned."""
    intensity, weights = np.zeros((2, plan.axes.nfreq, stop - start))
    for block in (block.decoded() for block in blocks):
        part = np.s_[:, block.start - start : block.start - start + block.nt]
        good = np.isfinite(block.intensity) & np.isfinite(block.weights) & (block.weights > 0)
        intensity[part], weights[part] = np.where(good, block.intensity, 0), np.where(good, block.weights, 0)
    given = intensity.copy(), weights.copy()
    apply(plan.head + plan.tail, intensity, weights, plan.axes)
    return given, (intensity, weights)


def binned_means(values, kept, start, df, dt):
    """Cells counted from sample 0, where `values` begins at sample `start`."""
    pad = (0, -len(values) % df), (start % dt, -(start + values.shape[1]) % dt)
    sums, counts = (np.pad(a, pad) for a in (values * kept, kept * 1.0))
    shape = len(sums) // df, df, -1, dt
    with np.errstate(invalid="ignore"):
        return sums.reshape(shape).sum((1, 3)) / counts.reshape(shape).sum((1, 3))
