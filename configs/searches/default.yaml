version: 1
description: Find pulses and judge a chain. Calibrated, and sensitive from the first second

threshold: 7  # S/N of the faintest event kept

# The trees follow from the data's band, channels and sample time. They stop sooner than dm_max
# if one channel's own smearing would fill a quarter of a second.
dm_max: 13000
max_width_ms: 100

# Every combination of these is a full set of trials, and costs about half of a search.
spectral_indices: [0]
scattering_ms: [0]  # at 1 GHz
