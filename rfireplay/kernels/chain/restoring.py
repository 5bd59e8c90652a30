"""Between a mask of single channels and floats in rows of several."""

from rfireplay.array_types import Floats, Words
from rfireplay.kernels.jit import kernel
from rfireplay.kernels.simd import LANES, f32, lanes, load, store, where


@kernel
def count_kept(kept: Words, counts: Floats) -> None:
    """Write how many of each row's channels are kept at each sample."""
    df = kept.shape[0] // counts.shape[0]
    for row in range(counts.shape[0]):
        for j in range(kept.shape[1]):
            count = f32(0)
            for f in range(row * df, (row + 1) * df):
                count += f32(lanes(kept[f, j]))
            store(counts, (row, j * LANES), count)


@kernel
def add_to_kept(values: Floats, kept: Words, out: Floats) -> None:
    """Add each row of `values` to the kept samples of its channels."""
    df = kept.shape[0] // values.shape[0]
    for f in range(kept.shape[0]):
        row = f // df
        for j in range(kept.shape[1]):
            added = where(lanes(kept[f, j]), load(values, (row, j * LANES)), 0)
            store(out, (f, j * LANES), load(out, (f, j * LANES)) + added)
