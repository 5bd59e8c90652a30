version: 1
description: For other telescopes. No static mask, and any number of channels and sample time

values:
  rounds: 2
  std_sigma: 4
  intensity_sigma: 8  # high, since a burst in few channels is bright in single samples
  box_sigma: 6        # noise reaches this in a few windows out of a hundred
  window: 2 s         # becomes a power of two of samples, at least 1024

groups:
  round:
    # Impulses and blips, of any length and bandwidth.
    - box_clipper: {sigma: $box_sigma, window: $window}
    # Spikes in one channel.
    - intensity_clipper: {axis: time, sigma: $intensity_sigma, iter_sigma: 5, niter: 5, window: $window}
    # Channels that flicker or are loud, and then those whose variance stands out from the whole band's.
    - channel_clipper: {sigma: $std_sigma, window: $window}
    - std_dev_clipper: {axis: time, sigma: $std_sigma, window: $window}
  detrenders:
    # A line, and a tiny epsilon, so that a window with only a few samples in it is still fitted.
    - polynomial_detrender: {axis: time, degree: 1, epsilon: 1e-9, window: $window}

steps:
  # Takes dispersed pulses out of the data, and puts them back after the last step.
  - burst_guard: {sigma: 7, min_sweep: 2, min_band_sweep: 0.5, window: $window}
  - dropout_mask: {window: $window}
  - detrenders
  - {group: round, repeat: $rounds}
  - detrenders
  # Wandering gain and mains hum, if there are any, and then the faint impulses that they hid.
  - broadband_detrender: {adaptive: true, bins: 16, min_sweep_s: 0.001, window: $window}
  - box_clipper: {sigma: $box_sigma, window: $window}
