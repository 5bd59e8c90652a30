"""What all exports share: the part of a beam that they write, where they may write it, and its `.inf`."""

import contextlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from rfireplay import __version__, arguments
from rfireplay.array_types import Doubles
from rfireplay.errors import InputError
from rfireplay.formats import (
    CHIME_TELESCOPE_ID,
    PHYSICAL_OFFSET_MHZ,
    TELESCOPES,
    BadFile,
    Hdf5Chunk,
    IntensityHdf5,
    Keyword,
    MsgpackChunk,
    open_source,
    packed_angle,
    remove_partials,
    sexagesimal,
)
from rfireplay.products import BeamRun, Run, as_beam, choose_interval, write_bytes
from rfireplay.samples import K_DM, Axes
from rfireplay.sky import pointing_of
from rfireplay.times import Time

BeamLike = BeamRun | Run | str | Path
_CHUNKS = (MsgpackChunk.name, Hdf5Chunk.name)
_CHIME = (*_CHUNKS, IntensityHdf5.name)
_ROUNDING = 4e-16  # two steps of a double
PRESTO_K_DM = 1 / 0.000241  # s MHz^2 / (pc cm^-3)
_ANALYST = "Data analyzed by"
_LONGEST_VALUE = 39  # PRESTO's smallest buffer for a value; it stops at a longer one


@dataclass(frozen=True)
class Excerpt:
    """Samples `start` to `stop` of a beam. `axes` has the physical band and the exported channels."""

    beam: BeamRun
    start: int
    stop: int
    axes: Axes

    @property
    def nt(self) -> int:
        return self.stop - self.start

    @cached_property
    def keywords(self) -> dict[str, Keyword]:
        """The input's source, position and telescope, with the excerpt's own start and channels."""
        beam = self.beam
        axes = self.axes
        given = self._input_keywords()
        keys: dict[str, Keyword] = {"source_name": f"beam_{beam.label}", "nbeams": 1, "ibeam": beam.number}
        if beam.source.format in _CHIME:
            keys["telescope_id"] = CHIME_TELESCOPE_ID
        keys |= given | self.position((self.start + self.stop) / 2 * axes.dt_s)
        top = float(axes.centres_mhz()[0])
        mjd = beam.clock.mjd(self.start * axes.dt_s) or 0.0
        for key, value, size in (("fch1", top, top), ("foff", -axes.channel_mhz, top), ("tstart", mjd, mjd)):
            # What only rounding has changed stays as the input wrote it, so that headers compare equal.
            if not math.isclose(float(given.get(key, math.inf)), value, rel_tol=0, abs_tol=_ROUNDING * size):
                keys[key] = value
        return keys

    def position(self, time_s: float) -> dict[str, Keyword]:
        """Where a CHIME beam points then, as the sky drifts by. Other beams have their header's."""
        beam = self.beam
        mjd = beam.clock.mjd(time_s)
        pointing = pointing_of(beam.number, beam.axes, mjd)
        if beam.source.format not in _CHIME or mjd is None or math.isnan(pointing.y_deg):
            return {}
        ra_deg, dec_deg = pointing.position(mjd)
        return {"src_raj": round(packed_angle(ra_deg / 15), 4), "src_dej": round(packed_angle(dec_deg), 4)}

    def physical(self, time_s: ArrayLike, dm: ArrayLike) -> tuple[Doubles, Doubles]:
        """The arrival time and the DM of the catalog's pulses, in the physical band.

        A search of CHIME's nominal band fits its own sweep to a pulse that follows the physical frequencies.
        This undoes that fit. Where the two bands are the same, it changes nothing.
        """
        searched = self.beam.axes
        scale = 1.0
        offset_s = 0.0
        if shift_mhz := self.axes.freq_lo_mhz - searched.freq_lo_mhz:
            centres = searched.centres_mhz()
            true = self.axes.time_to_edge_s(1.0, centres + shift_mhz)
            scale, offset_s = np.polyfit(true, searched.time_to_edge_s(1.0, centres), 1)
        return np.asarray(time_s) - np.asarray(dm) * offset_s, np.asarray(dm) * scale

    def require_finished(self, lacking: str) -> None:
        beam = self.beam
        if len(beam.segments) < len(beam.entry.segments):
            raise InputError(
                f"{beam.run.path}: beam {beam.label} is unfinished, so lacks {lacking}; finish the run"
            )

    def _input_keywords(self) -> dict[str, Keyword]:
        source = self.beam.source
        if not source.keywords:  # the runs of the first release did not store them
            with contextlib.suppress(BadFile):
                return dict(open_source(source.files[0].path).header.keywords)
        return source.keywords


def choose_excerpt(given: BeamLike, start: Time | None, stop: Time | None, channels: int | None) -> Excerpt:
    beam = as_beam(given)
    axes = beam.axes
    if channels is not None:
        channels = arguments.whole("channels", channels, least=1)
        if axes.nfreq % channels:
            raise InputError(f"{axes.nfreq} channels cannot be averaged to {channels}; choose a divisor")
    shift = PHYSICAL_OFFSET_MHZ if beam.source.format in _CHUNKS else 0.0
    low = axes.freq_lo_mhz + shift
    high = axes.freq_hi_mhz + shift
    first, last = choose_interval(beam, start, stop)
    axes = replace(axes, nfreq=channels or axes.nfreq, freq_lo_mhz=low, freq_hi_mhz=high)
    return Excerpt(beam, first, last, axes)


def check_destination(beam: BeamRun, given: str | Path, overwrite: bool) -> Path:
    """The path, if an export may be written there. What a killed export left of it is removed."""
    path = arguments.path("path", given)
    run = beam.run
    if not path.parent.is_dir():
        raise InputError(f"{path}: its folder does not exist; make it first")
    remove_partials([path])
    if not path.exists():
        return path
    if path.is_dir():
        raise InputError(f"{path}: it is a folder; name a file")
    sources = [*run.record.inputs, *(name for each in run.beams.values() for name in each.source.sizes)]
    if any(Path(source).exists() and path.samefile(source) for source in sources):
        raise InputError(f"{path}: it is an input of the run; choose another name")
    real = path.resolve()
    own_files = (run.directory.manifest.resolve(), run.directory.events.resolve())
    if real in own_files or real.is_relative_to(run.directory.folder(beam.label).parent.resolve()):
        raise InputError(f"{path}: it is a part of the run; choose another name")
    # An .inf that an earlier export left holds nothing that the new one lacks.
    if not (overwrite or (path.suffix == ".inf" and _is_our_inf(path))):
        raise InputError(f"{path}: it exists; choose another name, or replace it with --overwrite")
    return path


def write_inf(path: Path, excerpt: Excerpt, dm: float = 0.0) -> None:
    """The file that PRESTO opens beside a `.singlepulse` or a `.mask`.

    Its C programs take the values by their order, and its Python by their labels.
    """
    keys = excerpt.keywords
    axes = excerpt.axes
    telescope = TELESCOPES.get(int(keys.get("telescope_id", 0))) or keys.get("telescope", "Unknown")
    values = {
        "Telescope used": telescope,
        "Instrument used": keys.get("backend", "Unknown"),
        "Object being observed": keys["source_name"] or "Unknown",
        "J2000 Right Ascension (hh:mm:ss.ssss)": sexagesimal(float(keys.get("src_raj", 0))),
        "J2000 Declination     (dd:mm:ss.ssss)": sexagesimal(float(keys.get("src_dej", 0))),
        "Data observed by": keys.get("observer", "Unknown"),
        "Epoch of observation (MJD)": f"{keys['tstart']:.15f}",
        "Barycentered?           (1 yes, 0 no)": int(bool(keys.get("barycentric"))),
        "Number of bins in the time series": excerpt.nt,
        "Width of each time series bin (sec)": f"{axes.dt_s:.15g}",
        "Any breaks in the data? (1 yes, 0 no)": 0,
        "Type of observation (EM band)": "Radio",
        "Beam diameter (arcsec)": 0,
        "Dispersion measure (cm-3 pc)": f"{dm:.2f}",
        "Central freq of low channel (MHz)": f"{axes.centres_mhz()[-1]:.12g}",
        "Total bandwidth (MHz)": f"{axes.freq_hi_mhz - axes.freq_lo_mhz:.12g}",
        "Number of channels": axes.nfreq,
        "Channel bandwidth (MHz)": f"{axes.channel_mhz:.12g}",
        _ANALYST: f"rfireplay {__version__}",
    }
    lines = [_line("Data file name without suffix", path.stem, 199)]
    lines += [_line(label, value, _LONGEST_VALUE) for label, value in values.items()]
    lines += [
        " Any additional notes:",
        f"    DMs are for a dispersion constant of {K_DM} s MHz^2. PRESTO's is {PRESTO_K_DM:.3f},",
        f"    so it finds the same pulse at {K_DM / PRESTO_K_DM:.6f} times the DM.",
    ]
    write_bytes(path, "".join(f"{line}\n" for line in lines).encode("ascii", errors="replace"))


def _line(label: str, value: object, longest: int) -> str:
    return f" {label:<39}=  {' '.join(str(value).split())[:longest]}"


def _is_our_inf(path: Path) -> bool:
    with path.open("rb") as file:
        return _line(_ANALYST, "rfireplay", _LONGEST_VALUE).encode() in file.read(4096)
