version: 1
description: A model of CHIME/FRB's real-time search, to see the storms that the telescope saw

threshold: 7

# A tree bins time by nds / nups, and has `size` trials from DM 0, one per bin of sweep.
# At 16384 channels these reach DM 1656, 3313, 6625, 13251 and 13251.
trees:
  - {size: 32768, nds: 1}
  - {size: 32768, nds: 2}
  - {size: 32768, nds: 4}
  - {size: 32768, nds: 8}
  - {size: 16384, nds: 16}

spectral_indices: [-3, 3]
scattering_ms: [0]

# Channels are summed without dividing by their noise, masked samples are filled with noise,
# and S/N is normalised by a slow running variance.
running_variance:
  variance_s: 200
  reweighting_s: 400
