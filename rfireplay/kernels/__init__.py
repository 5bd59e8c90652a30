"""Numba functions on plain arrays, with no I/O and no config. All the heavy arithmetic is here.

A folder or file that is named after a package, such as `chain/` or `sweeps.py`, serves that package alone.
The rest is what kernels are made with. Read `jit.py` first, for the `@kernel` decorator, and then `simd.py`,
for the vectors in which the loops are written.
"""

from rfireplay.kernels.cache import watch_compiling
from rfireplay.kernels.simd import LANES, aligned_zeros
