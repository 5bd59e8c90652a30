version: 1
description: chime-2021-03, but it keeps the wide and the bright bursts that production erases
extends: chime-2021-03

# The steps are production's. Its values and groups can be set and replaced here too.
steps:
  # Takes dispersed pulses out of the data, and puts them back after the last step.
  - burst_guard: {channels: 1024, window: $window}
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
  - detrenders
