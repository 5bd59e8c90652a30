"""beam.h5: a beam's statistics, and its segments' waterfalls joined into one."""

import h5py
import numpy as np

from rfireplay.products.beam import BeamRun
from rfireplay.products.cells import Cell, read_columns, touched
from rfireplay.products.sealed import open_hdf5, read_seal, writing_hdf5
from rfireplay.products.segment import describe_beam, raw_cell
from rfireplay.spans import within

_TIME_BINS = 4096
# A virtual dataset copies nothing. But HDF5 keeps all its files open, and reads NaN in silence for any that
# it cannot open. The usual limit is 256 open files on macOS and 1024 on Linux, and a user may open several
# beams. So more than a few segments are copied if that is cheap, and very many whatever it costs.
_FEW_SEGMENTS = 8
_MANY_SEGMENTS = 128
_CHEAP_BYTES = 2**26
_CHUNK_VALUES = 2**16


def write_index(beam: BeamRun) -> None:
    with writing_hdf5(beam.run.directory.index(beam.label)) as (file, _, facts):
        facts["input"] = _count_input(beam)
        describe_beam(file, beam.entry)
        file.attrs.update(start=beam.start, stop=beam.stop)
        file["spans"] = np.array(beam.spans, np.int64).reshape(-1, 2)
        names, shares = zip(*beam.masked_by_step(), strict=True)
        edges, by_time = beam.masked_by_time(columns=_TIME_BINS)
        file.update(masked_by_channel=beam.masked_by_channel(), masked_by_time=by_time, time_edges_s=edges)
        file.update(masked_by_step=shares, step_names=np.array(names, h5py.string_dtype()))
        masks = file.create_group("mask")
        for segment in beam.segments:
            masks[segment.path.stem] = h5py.ExternalLink(segment.path.name, "mask")
        if beam.cell:
            _join(file, "waterfall", beam, beam.cell)
            _join(file, "raw", beam, raw_cell(beam.axes))


def input_read(beam: BeamRun) -> tuple[int, int]:
    """How many files the run read of this beam, and their bytes."""
    path = beam.run.directory.index(beam.label)
    seal = read_seal(path) if path.exists() else None
    files, nbytes = seal.facts["input"] if seal else _count_input(beam)
    return files, nbytes


def _count_input(beam: BeamRun) -> tuple[int, int]:
    sizes = {file.path: file.size for file in beam.source.files if within(beam.spans, file.start, file.stop)}
    return len(sizes), sum(sizes.values())


def _join(file: h5py.File, name: str, beam: BeamRun, cell: Cell) -> None:
    df, dt = cell
    shape = (-(-beam.axes.nfreq // df), len(touched(0, beam.nt, dt)))
    count = len(beam.segments)
    cheap = 4 * shape[0] * beam.samples / dt < _CHEAP_BYTES
    join = _copy if count > (_FEW_SEGMENTS if cheap else _MANY_SEGMENTS) else _link
    join(file, name, beam, shape, dt).attrs.update(df=df, dt=dt, first_column=0, units="input intensity")


def _link(file: h5py.File, name: str, beam: BeamRun, shape: tuple[int, int], dt: int) -> h5py.Dataset:
    layout = h5py.VirtualLayout(shape, np.float32)
    for segment in beam.segments:
        columns = touched(segment.start, segment.stop, dt)
        source = h5py.VirtualSource(segment.path.name, name, (shape[0], len(columns)), np.float32)
        layout[:, columns.start : columns.stop] = source
    return file.create_virtual_dataset(name, layout, fillvalue=np.nan)


def _copy(file: h5py.File, name: str, beam: BeamRun, shape: tuple[int, int], dt: int) -> h5py.Dataset:
    chunks = shape[0], min(shape[1], max(1, _CHUNK_VALUES // shape[0]))
    dataset = file.create_dataset(name, shape, np.float32, chunks=chunks, fillvalue=np.nan)
    for segment in beam.segments:
        with open_hdf5(segment.path) as source:
            for first, values in read_columns(source[name], touched(segment.start, segment.stop, dt)):
                if not np.isnan(values).all():  # so that gaps take no space
                    dataset[:, first : first + values.shape[1]] = values
    return dataset
