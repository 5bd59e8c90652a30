version: 1
description: The newest public production chain of CHIME/FRB, from March 2021

values:  # change any of these with --set, or with `set:` in a file that extends this one
  rounds: 6                # of nine clippers, both before and after the inner detrenders
  std_sigma: 3
  intensity_sigma: 5
  window: 4096             # samples that a clipper sees at once: 4 s
  polynomial_window: 1024

groups:
  round:  # df and dt are the channels and samples that are averaged before clipping
    - std_dev_clipper: {axis: time, sigma: $std_sigma, window: $window}
      repeat: 3
    - std_dev_clipper: {axis: freq, sigma: $std_sigma, window: $window}
      repeat: 2
    - intensity_clipper: {axis: freq, sigma: $intensity_sigma, iter_sigma: 5, niter: 9, window: $window}
    - intensity_clipper: {axis: time, sigma: $intensity_sigma, iter_sigma: 5, niter: 9, window: $window}
    - intensity_clipper: {axis: all, df: 2, dt: 16, sigma: $intensity_sigma, iter_sigma: 3, niter: 9, window: $window}
    - intensity_clipper: {axis: freq, df: 2, dt: 16, sigma: $intensity_sigma, iter_sigma: 3, niter: 9, window: $window}
  detrenders:
    - polynomial_detrender: {axis: time, degree: 4, epsilon: 0.01, window: $polynomial_window}
    - spline_detrender: {bins: 6, epsilon: 0.0003}
  auxiliary:  # not run here: the clippers that a hotfix can append against storms
    - std_dev_clipper: {axis: freq, df: 2, dt: 256, sigma: 3, two_pass: false, window: $window}
      repeat: 2

steps:
  - subpipeline:  # finds the mask on a copy with fewer channels
      channels: 1024
      steps:
        - mask_counter: {where: before_rfi}
        - static_mask:
            ranges: [[440.2099609375, 440.4052734375], [417.1630859375, 417.626953125],
                     [418.310546875, 419.2138671875], [781.8115234375, 786.6943359375],
                     [627.1728515625, 641.40625], [449.9755859375, 450.4150390625],
                     [453.2470703125, 453.3203125], [730.078125, 755.859375]]
        - {group: round, repeat: $rounds, with: {two_pass: true}}
        - detrenders
        - {group: round, repeat: $rounds, with: {two_pass: false}}
        - mask_counter: {where: after_rfi}
  - slow_pulsar_writer  # like the counters, it matters only to L1, and is kept for `config export`
  - detrenders
