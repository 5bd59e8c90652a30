"""Giving back what the fused closing detrenders took of the pulses that were set aside.

They work on the 8-bit samples, which still hold the pulses. But they are linear, so their fit to the pulses
alone can be added afterwards. It is smooth, and so is made on the guard's few channels.
"""

import math

import numpy as np

from rfireplay.array_types import Floats, Words
from rfireplay.chain.aside import Aside
from rfireplay.chain.frame import Scratch
from rfireplay.chain.plan import ChainPlan
from rfireplay.chain.plane import Plane
from rfireplay.chain.resolution import Resolution
from rfireplay.chain.transform import apply_all
from rfireplay.kernels.chain.cell_sums import CellSums, sum_cells
from rfireplay.kernels.chain.restoring import add_to_kept, count_kept


def restore_fit(
    aside: Aside, plan: ChainPlan, kept: Words, cells: CellSums | None, intensity: Floats | None
) -> None:
    """Add the tail's fit to one piece's pulses to its waterfall `cells` and its `intensity`, if given."""
    if cells is None and intensity is None:
        return
    plane = Plane(Resolution(plan.axes, aside.df), plan.piece, Scratch(), is_copy=True)
    plane.intensity[:, : plan.piece] = aside.intensity
    count_kept(kept, plane.weights)
    apply_all(plan.tail, plane, intensity_needed=True)
    fit = aside.intensity - plane.intensity[:, : plan.piece]
    if intensity is not None:
        add_to_kept(fit, kept, intensity)
    if cells is not None:
        df = math.gcd(cells.df, aside.df)
        counts, (sums, numbers) = plane.weights, np.zeros((2, *cells.sums.shape), np.float32)
        if df < aside.df:
            fit = fit.repeat(aside.df // df, axis=0)
            counts = np.empty_like(fit)
            count_kept(kept, counts)
        sum_cells(
            fit, counts, plan.piece, True, CellSums(sums, numbers, cells.df // df, cells.dt, cells.offset)
        )
        cells.sums[:] += sums
