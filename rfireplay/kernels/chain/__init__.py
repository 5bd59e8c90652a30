"""The loops of the RFI chain. The formula of each step is with its class, in `rfireplay.chain.transforms`.

Read `moments.py` first: it and `clippers.py` do most of the work of CHIME's chains. Samples come in through
`downsample.py`, are masked in `bitmask.py`, are detrended by `polynomial.py` and `spline.py` (or by both at
once in `packed_detrend.py`), and leave through `cell_sums.py`. `robust.py` and `burst_guard.py` serve the
chains for other telescopes.
"""
