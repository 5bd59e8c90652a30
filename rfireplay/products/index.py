"""beam.h5: a beam's statistics, and its segments' waterfalls joined as virtual datasets that copy nothing."""

import h5py
import numpy as np

from rfireplay.formats.writing import whole_file
from rfireplay.products.beam import BeamRun
from rfireplay.products.cells import Cell, touched
from rfireplay.products.segment import describe_beam, raw_cell

_TIME_BINS = 4096


def write_index(beam: BeamRun) -> None:
    with whole_file(beam.run.directory.index(beam.label)) as sink, h5py.File(sink, "w") as file:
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


def _join(file: h5py.File, name: str, beam: BeamRun, cell: Cell) -> None:
    df, dt = cell
    rows = -(-beam.axes.nfreq // df)
    layout = h5py.VirtualLayout((rows, len(touched(0, beam.nt, dt))), np.float32)
    for segment in beam.segments:
        columns = touched(segment.start, segment.stop, dt)
        source = h5py.VirtualSource(segment.path.name, name, (rows, len(columns)), np.float32)
        layout[:, columns.start : columns.stop] = source
    dataset = file.create_virtual_dataset(name, layout, fillvalue=np.nan)
    dataset.attrs.update(df=df, dt=dt, first_column=0, units="input intensity")
