"""Where the cells of a waterfall fall in a piece."""

from dataclasses import dataclass

import numpy as np

from rfireplay.kernels.binning import Cells
from rfireplay.samples import Binned


@dataclass(frozen=True)
class Binner:
    df: int
    dt: int
    nfreq: int
    nt: int  # of a piece

    def cells(self, start: int, already: int = 1) -> tuple[Binned, Cells]:
        """Zeros for the piece at `start`, and the same for a kernel whose rows hold `already` channels."""
        first, phase = divmod(start, self.dt)
        sums, counts = np.zeros((2, -(-self.nfreq // self.df), -(-(phase + self.nt) // self.dt)), np.float32)
        return Binned(self.df, self.dt, first, sums, counts), (
            sums,
            counts,
            self.df // already,
            self.dt,
            phase,
        )
