"""Where the cells of a waterfall fall in a piece."""

from dataclasses import dataclass

import numpy as np

from rfireplay.kernels.chain.cell_sums import CellSums
from rfireplay.samples import Binned


@dataclass(frozen=True)
class CellLayout:
    df: int
    dt: int
    nfreq: int
    nt: int  # of a piece

    def cells(self, start: int, already: int = 1) -> tuple[Binned, CellSums]:
        """Zeros for the piece at `start`, and the same for a kernel whose rows hold `already` channels."""
        first, offset = divmod(start, self.dt)
        shape = -(-self.nfreq // self.df), -(-(offset + self.nt) // self.dt)
        sums, counts = np.zeros((2, *shape), np.float32)
        for_kernel = CellSums(sums, counts, self.df // already, self.dt, offset)
        return Binned(self.df, self.dt, first, sums, counts), for_kernel
