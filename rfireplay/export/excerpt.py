"""The part of a beam that is exported, as other programs should see it."""

import contextlib
import math
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property
from pathlib import Path

from rfireplay import arguments
from rfireplay.errors import InputError
from rfireplay.formats import (
    CHIME_TELESCOPE_ID,
    PHYSICAL_OFFSET_MHZ,
    BadFile,
    Hdf5Chunk,
    IntensityHdf5,
    Keyword,
    MsgpackChunk,
    open_source,
)
from rfireplay.products import BeamRun, Run, as_run, choose_beam, choose_interval
from rfireplay.samples import Axes
from rfireplay.times import Time

BeamLike = BeamRun | Run | str | Path
_CHUNKS = (MsgpackChunk.name, Hdf5Chunk.name)
_ROUNDING = 4e-16  # two steps of a double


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
        beam, axes, given = self.beam, self.axes, self._input_keywords()
        keys: dict[str, Keyword] = {"source_name": f"beam_{beam.label}", "nbeams": 1, "ibeam": beam.number}
        if beam.source.format in (*_CHUNKS, IntensityHdf5.name):
            keys["telescope_id"] = CHIME_TELESCOPE_ID
        keys |= given
        top, mjd = float(axes.centres_mhz()[0]), beam.clock.mjd(self.start * axes.dt_s) or 0.0
        for key, value, size in (("fch1", top, top), ("foff", -axes.channel_mhz, top), ("tstart", mjd, mjd)):
            # What only rounding has changed stays as the input wrote it, so that headers compare equal.
            if not math.isclose(float(given.get(key, math.inf)), value, rel_tol=0, abs_tol=_ROUNDING * size):
                keys[key] = value
        return keys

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
    beam = given if isinstance(given, BeamRun) else _only_beam(as_run(given))
    axes = beam.axes
    if channels is not None:
        channels = arguments.whole("channels", channels, least=1)
        if axes.nfreq % channels:
            raise InputError(f"{axes.nfreq} channels cannot be averaged to {channels}; choose a divisor")
    shift = PHYSICAL_OFFSET_MHZ if beam.source.format in _CHUNKS else 0.0
    low, high = axes.freq_lo_mhz + shift, axes.freq_hi_mhz + shift
    first, last = choose_interval(beam, _time("start", start), _time("stop", stop))
    return Excerpt(
        beam, first, last, replace(axes, nfreq=channels or axes.nfreq, freq_lo_mhz=low, freq_hi_mhz=high)
    )


def _only_beam(run: Run) -> BeamRun:
    if len(run.beams) > 1:
        raise InputError(
            f"{run.path}: it has several beams; give one, as in run.beams[{next(iter(run.beams))}]"
        )
    return choose_beam(run, None)


def _time(name: str, given: object) -> Time | None:
    if given is None or isinstance(given, str | datetime):
        return given
    return str(given) if type(given).__name__ == "datetime64" else arguments.real(name, given)


def as_share(name: str, given: object) -> float:
    share = arguments.real(name, given)
    if not 0 <= share < 1:
        raise InputError(
            f"--{name.replace('_', '-')} {share:g}: give a share of 0 or more and below 1, as in 0.5"
        )
    return share
