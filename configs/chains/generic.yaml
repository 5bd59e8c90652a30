version: 1
description: For other telescopes. No static mask, and any number of channels and sample time

# With few channels or short samples, a burst is bright in single samples and nearly undispersed. So this
# chain clips far more gently than CHIME's, and detrends along frequency only where a pulse would survive it.
values:
  rounds: 3
  std_sigma: 4
  intensity_sigma: 8
  window: 2 s  # becomes a power of two of samples, at least 1024

groups:
  round:
    # Channels that are noisy, or that flicker slowly.
    - std_dev_clipper: {axis: time, sigma: $std_sigma, window: $window}
    - std_dev_clipper: {axis: time, dt: 16, sigma: $std_sigma, window: $window}
    # Spikes in one channel.
    - intensity_clipper: {axis: time, sigma: $intensity_sigma, iter_sigma: 5, niter: 5, window: $window}
    # Impulses across the whole band at once.
    - intensity_clipper: {axis: time, df: all, sigma: $intensity_sigma, iter_sigma: 4, niter: 5, window: $window}
  detrenders:
    # A line, and a tiny epsilon, so that a window with only a few samples in it is still fitted.
    - polynomial_detrender: {axis: time, degree: 1, epsilon: 1e-9, window: $window}

steps:
  - detrenders
  - {group: round, repeat: $rounds}
  - detrenders
  - broadband_detrender: {bins: 12, window: $window}  # changes of gain, and faint undispersed RFI
