version: 1
description: A model of CHIME/FRB's real-time search, to see the storms that the telescope saw

threshold: 7

# A tree bins time by nds / nups, and has `size` trials from DM 0, one per bin of sweep.
# At 16384 channels these reach DM 1656, 3313, 6625, 13251 and 13251.
# A trigger is the highest S/N in so many trials (dm_coarse_graining) by so many bins (time_coarse_graining).
trees:
  - {size: 32768, nds: 1, dm_coarse_graining: 16, time_coarse_graining: 16}
  - {size: 32768, nds: 2, dm_coarse_graining: 8, time_coarse_graining: 8}
  - {size: 32768, nds: 4, dm_coarse_graining: 8, time_coarse_graining: 8}
  - {size: 32768, nds: 8, dm_coarse_graining: 8, time_coarse_graining: 8}
  - {size: 16384, nds: 16, dm_coarse_graining: 8, time_coarse_graining: 8}

spectral_indices: [-3, 3]
scattering_ms: [0]

# Production's mask filler (docs/l1.md). Channels are summed without dividing by their noise, each with a
# weight that follows the median of its unmasked share, and masked samples are filled with noise.
running_variance:
  variance_s: 200          # how long a variance remembers
  reweighting_s: 400       # how long a weight takes to go from 0 to 1
  start: warm              # from the steady state of the first 120 s (warm_up_s); L1 itself starts cold
  normalisation: analytic  # or measured, under which a steady leak fades in variance_s
