version: 1
description: Find pulses and judge a chain. Calibrated, and sensitive from the first second

threshold: 7  # S/N of the faintest event kept

# The trees follow from the data's band, channels and sample time. They stop before dm_max, with
# a warning, if one channel's own smearing would fill a quarter of a second.
dm_min: 0
dm_max: 13000
max_width_ms: 100

# coherent_dm: 560       # the DM removed inside each channel, if the header does not give it
# subband_trials: true   # also search parts of the band; the default for bands wider than 2:1

# Every combination of these is a full set of trials.
spectral_indices: [0]
scattering_ms: [0]  # at 1 GHz
