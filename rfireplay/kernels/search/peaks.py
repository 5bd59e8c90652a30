"""Reads a step's triggers: their local maxima, and their share of the DM-time image."""

import numpy as np

from rfireplay.array_types import Floats, Ints
from rfireplay.kernels.lean import lean_inline, lean_kernel
from rfireplay.kernels.search.triggers import TIME_BITS, TRIAL_SHIFT, WIDTH_BITS


@lean_inline
def _overlap(ours: int, theirs: int, rows_apart: int, sweeps: tuple[float, float]) -> bool:
    """Whether the filters of two triggers come within their widths of each other at both ends of the band."""
    widths = (ours >> TIME_BITS & (1 << WIDTH_BITS) - 1) + (theirs >> TIME_BITS & (1 << WIDTH_BITS) - 1)
    later = (theirs & (1 << TIME_BITS) - 1) - (ours & (1 << TIME_BITS) - 1)
    longer = (
        rows_apart * sweeps[0] + ((theirs >> TRIAL_SHIFT & 0xFF) - (ours >> TRIAL_SHIFT & 0xFF)) * sweeps[1]
    )
    return max(abs(later), abs(later - longer)) <= widths + sweeps[1]


@lean_kernel
def local_maxima(snr: Floats, found: Ints, threshold: float, sweeps: tuple[float, float], out: Ints) -> int:
    """List the flat indices of the triggers from `threshold` up that no neighbour in their plane exceeds.

    `sweeps` has the bins of sweep between rows and between trials. A neighbour in another row then counts
    only if it could be the same pulse, or else a bright pulse's echoes would hide the pulse that follows it.
    With zeros for `sweeps`, every neighbour counts.
    """
    count, (planes, rows, columns) = 0, snr.shape
    for plane in range(planes):
        for row in range(rows):
            reaching = 0
            for column in range(columns):
                reaching += snr[plane, row, column] >= np.float32(threshold)
            for column in range(columns if reaching else 0):
                highest = snr[plane, row, column] >= np.float32(threshold)
                for r in range(max(row - 1, 0), min(row + 2, rows) if highest else 0):
                    for c in range(max(column - 1, 0), min(column + 2, columns)):
                        if highest and snr[plane, r, c] > snr[plane, row, column]:
                            apart = r != row and sweeps[0] > 0
                            highest = apart and not _overlap(
                                found[plane, row, column], found[plane, r, c], r - row, sweeps
                            )
                out[count] = (plane * rows + row) * columns + column
                count += highest
    return count


@lean_kernel
def highest_by_row(snr: Floats, firsts: Ints, stops: Ints, out: Floats) -> None:
    """Raise row i of `out` to rows `firsts[i]` to `stops[i]` of every plane."""
    for i in range(len(firsts)):
        for plane in range(len(snr)):
            for row in range(np.uint64(firsts[i]), np.uint64(stops[i])):
                for column in range(snr.shape[2]):
                    value = snr[plane, row, column]
                    out[i, column] = value if value > out[i, column] else out[i, column]
