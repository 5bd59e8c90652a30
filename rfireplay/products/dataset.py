"""A beam's products as an xarray Dataset. Each chunk of its dask arrays is one call of a `BeamRun` method."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from rfireplay.products.cells import recorded, touched
from rfireplay.products.masks import word_edges

if TYPE_CHECKING:
    import xarray

_CHUNK_BYTES = 2**26
_TIME_BINS = 4096


def dataset_of(beam: Any) -> xarray.Dataset:
    """`beam` is a `BeamRun`, whose module imports this one."""
    import xarray

    axes = beam.axes
    bins = word_edges(beam.start, beam.stop, beam.phase, _TIME_BINS)
    steps = ["missing", *beam.entry.steps]
    coordinates = {
        "freq_mhz": ("freq_mhz", axes.centres_mhz(), {"units": "MHz"}),
        "step": steps,
        **_times(beam, "", np.arange(beam.nt)),
        **_times(beam, "bin_", np.maximum(bins[:-1], 0)),
    }
    variables = {
        "mask": (("freq_mhz", "time_s"), _lazy(beam.mask, (axes.nfreq, beam.nt), bool)),
        "read": ("time_s", _lazy(partial(_is_read, beam), (beam.nt,), bool)),
        "masked_by_channel": ("freq_mhz", _lazy_whole(beam.masked_by_channel, axes.nfreq)),
        "masked_by_time": ("bin_time_s", _lazy_whole(partial(_masked_by_time, beam), len(bins) - 1)),
        "masked_by_step": ("step", _lazy_whole(partial(_masked_by_step, beam), len(steps))),
    }
    if beam.cell:
        df, dt = beam.cell
        edges_mhz = axes.edges_mhz()[[*range(0, axes.nfreq, df), axes.nfreq]]
        shape = len(edges_mhz) - 1, len(touched(0, beam.nt, dt))
        coordinates["cell_freq_mhz"] = "cell_freq_mhz", (edges_mhz[:-1] + edges_mhz[1:]) / 2, {"units": "MHz"}
        coordinates |= _times(beam, "cell_", dt * np.arange(shape[1]))
        variables["waterfall"] = (
            ("cell_freq_mhz", "cell_time_s"),
            _lazy(partial(_columns, beam), shape, np.float32),
        )
    return xarray.Dataset(variables, coordinates, {"beam": beam.number, "chain": beam.run.chain.name})


def _times(beam: Any, prefix: str, samples: NDArray[np.int64]) -> dict[str, Any]:
    """The coordinates of one time axis. UTC is lazy, since a night has 40 million samples."""
    name = f"{prefix}time_s"
    seconds = samples * beam.axes.dt_s
    coordinates: dict[str, Any] = {name: (name, seconds, {"units": "s"})}
    if beam.clock.unix_ns is not None:
        import dask.array

        lazy = dask.array.from_array(seconds, chunks=_CHUNK_BYTES // 8, name=False)
        coordinates[f"{prefix}utc"] = name, lazy.map_blocks(beam.clock.datetime64, dtype="M8[us]")
    return coordinates


def _lazy(read: Callable[[int, int], NDArray[Any]], shape: tuple[int, ...], dtype: DTypeLike) -> Any:
    """An array in chunks along its last axis. `read` gives the part from one index of that to another."""
    import dask
    import dask.array

    *rows, length = shape
    step = max(1, _CHUNK_BYTES // (int(np.prod(rows)) * np.dtype(dtype).itemsize))
    reader = dask.delayed(read, pure=False)
    spans = ((start, min(start + step, length)) for start in range(0, length, step))
    chunks = [
        dask.array.from_delayed(reader(start, stop), (*rows, stop - start), dtype) for start, stop in spans
    ]
    return dask.array.concatenate(chunks, axis=-1)


def _lazy_whole(read: Callable[[], NDArray[np.float64]], length: int) -> Any:
    import dask
    import dask.array

    return dask.array.from_delayed(dask.delayed(read, pure=False)(), (length,), np.float64)


def _is_read(beam: Any, start: int, stop: int) -> NDArray[np.bool_]:
    return recorded(beam.spans, np.arange(start, stop + 1)) > 0


def _columns(beam: Any, start: int, stop: int) -> NDArray[np.float32]:
    return beam.waterfall(start * beam.cell[1], stop * beam.cell[1])


def _masked_by_time(beam: Any) -> NDArray[np.float64]:
    return beam.masked_by_time(columns=_TIME_BINS)[1]


def _masked_by_step(beam: Any) -> NDArray[np.float64]:
    return np.array([share for _, share in beam.masked_by_step()])
