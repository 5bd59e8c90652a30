"""Small data files, and plain ways to read them back. The telescope writers share no code with ours."""

import struct

import h5py
import hdf5plugin
import numpy as np
from astropy.io import fits

from rfireplay.acquisition import find_beams
from rfireplay.formats import whole_file, write_msgpack
from rfireplay.samples import PackedBlock

SPAN = 1024 * 384
EPOCH_NS = 1_600_000_000 * 10**9
TSAMP = 1e-3


def packed(seed=0, nupfreq=1):
    rng = np.random.default_rng(seed)
    data = np.frombuffer(rng.bytes(1024 * nupfreq * 1024), np.uint8).reshape(-1, 1024)
    scales, offsets = rng.uniform(0.5, 2, (2, 1024, 64)).astype(np.float32)
    return PackedBlock(0, data, scales, offsets)


def chunk(path, index, *, seed=None, beam=72, nupfreq=1, epoch_ns=EPOCH_NS, **options):
    """Chunk number `index` of a beam, with samples of its own."""
    path.parent.mkdir(parents=True, exist_ok=True)
    block = packed(index if seed is None else seed, nupfreq)
    write_msgpack(path, block, beam=beam, fpga=index * SPAN, epoch_ns=epoch_ns, **options)
    return path


def chunks(folder, indices, **options):
    return [chunk(folder / f"chunk_{index:08d}.msg", index, **options) for index in indices]


def only_beam(*inputs, **options):
    (beam,) = find_beams(inputs, **options).beams
    return beam


def values(block):
    floats = block.decoded()
    return np.where(floats.weights > 0, floats.intensity, np.nan)


def samples(beam, start=0, stop=None, on_fault=None):
    """(channel, sample), with NaN where missing."""
    stop = beam.nt if stop is None else stop
    result = np.full((beam.axes.nfreq, stop - start), np.nan, np.float32)
    for block in beam.reader(on_fault).read(start, stop):
        first, last = max(start, block.start), min(stop, block.start + block.nt)
        result[:, first - start : last - start] = values(block)[:, first - block.start : last - block.start]
    return result


def noise(bits, shape, seed=0):
    """(time, polarisation, channel) over the whole unsigned range of a bit depth."""
    rng = np.random.default_rng(seed)
    if bits == 32:
        return rng.normal(size=shape).astype(np.float32)
    return rng.integers(0, 2**bits, shape, np.uint16 if bits == 16 else np.uint8)


def _pack_bits(data, bits, order):
    planes = np.unpackbits(data.astype(np.uint8).reshape(-1, 1), axis=1, bitorder="little")[:, :bits]
    return np.packbits(planes if order == "little" else planes[:, ::-1], bitorder=order)


def filterbank(path, data, bits=8, table=None, **changes):
    def string(text):
        return struct.pack("<i", len(text)) + text.encode()

    keys = {"source_name": "B0329+54", "data_type": 1, "nchans": data.shape[2], "nifs": data.shape[1]}
    keys |= {"nbits": bits, "tstart": 59000.5, "tsamp": TSAMP, "fch1": 1500.0, "foff": -2.0} | changes
    header = string("HEADER_START")
    for key, value in keys.items():
        if isinstance(value, bytes):
            header += string(key) + value
        elif value is not None:
            code = "<b" if key == "signed" else "<i" if isinstance(value, int) else "<d"
            header += string(key) + (string(value) if isinstance(value, str) else struct.pack(code, value))
    if table is not None:
        entries = b"".join(string("fchannel") + struct.pack("<d", freq) for freq in table)
        header += string("FREQUENCY_START") + entries + string("FREQUENCY_END")
    body = _pack_bits(data, bits, "little") if bits < 8 else data
    path.write_bytes(header + string("HEADER_END") + body.tobytes())
    return path


def psrfits(path, data, bits=8, nsblk=100, columns=None, primary=None, code=None, **cards):
    nt, npol, nchan = data.shape
    rows = nt // nsblk
    cells = {
        "OFFS_SUB": (np.arange(rows)[:, None] + 0.5) * nsblk * TSAMP,
        "DAT_FREQ": np.tile(1500 - 2.0 * np.arange(nchan), (rows, 1)),
        "DAT_WTS": np.ones((rows, nchan)),
        "DAT_OFFS": np.zeros((rows, npol * nchan)),
        "DAT_SCL": np.ones((rows, npol * nchan)),
    } | (columns or {})
    made = [fits.Column(name, f"{cell.shape[1]}E", array=cell) for name, cell in cells.items()]
    stored = (_pack_bits(data, bits, "big") if bits < 8 else data).reshape(rows, -1)
    code = code or {16: "I", 32: "E"}.get(bits, "B")
    stored = stored.view({"B": np.uint8, "I": np.int16, "E": np.float32}[code])
    made.append(fits.Column("DATA", f"{stored.shape[1]}{code}", array=stored))
    table = fits.BinTableHDU.from_columns(made, name="SUBINT")
    table.header.update(NCHAN=nchan, NPOL=npol, NBITS=bits, NSBLK=nsblk, TBIN=TSAMP, NBIN=1, NSUBOFFS=0)
    table.header.update({"POL_TYPE": "AA+BB", "CHAN_BW": -2.0} | cards)
    first = fits.PrimaryHDU()
    first.header.update(FITSTYPE="PSRFITS", OBS_MODE="SEARCH", OBSBW=0, OBSFREQ=1501.0 - nchan)
    first.header.update({"STT_IMJD": 59000, "STT_SMJD": 43200, "STT_OFFS": 0.25} | (primary or {}))
    fits.HDUList([first, table]).writeto(path)
    return path


def listen_hdf5(path, data, **changes):
    """As blimpy writes it: compressed, with an empty mask, and angles in hours and degrees."""
    keys = {
        "fch1": 1500.0,
        "foff": -2.0,
        "tsamp": TSAMP,
        "tstart": 59000.5,
        "source_name": np.bytes_("B0329+54"),
    }
    keys |= {"nchans": data.shape[2], "nifs": data.shape[1], "nbits": 8 * data.itemsize, "telescope_id": 6}
    with h5py.File(path, "w") as root:
        root.attrs.update(CLASS=np.bytes_("FILTERBANK"), VERSION=np.bytes_("1.0"))
        options = {"chunks": (min(len(data), 300), 1, min(data.shape[2], 8)), **hdf5plugin.Bitshuffle()}
        root.create_dataset("data", data=data, **options).attrs.update(keys | changes)
        root.create_dataset("mask", data.shape, np.uint8, **options)
    return path


def write_intensity_hdf5(path, block, axes, *, start_s=0.0):
    """Write `block` as one polarisation. `start_s` is the time of the beam's sample 0."""
    with whole_file(path) as sink, h5py.File(sink, "w") as root:
        root["index_map/freq"] = axes.edges_mhz()[:-1] * 1e6
        root["index_map/time"] = start_s + (block.start + np.arange(block.nt)) * axes.dt_s
        root.create_dataset("index_map/pol", data=["XX"], dtype=h5py.string_dtype("ascii"))
        chunks = (axes.nfreq, 1, min(block.nt, 128))
        root.create_dataset("intensity", data=block.intensity[:, None], chunks=chunks)
        root.create_dataset("weight", data=block.weights[:, None], chunks=chunks)
