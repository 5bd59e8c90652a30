"""`rfireplay info`."""

from collections.abc import Iterator
from pathlib import Path

import click
from dask.utils import format_bytes

from rfireplay.acquisition import Beam, Survey
from rfireplay.cli.options import ifs_option, input_options
from rfireplay.options import Options
from rfireplay.phrases import counted, duration

_MOST_GAPS = 3
_IFS = {"stokes": "I, Q, U and V, of which I is read", "coherence": "AA, BB and cross terms; AA + BB is read"}


@click.command("info")
@input_options
@ifs_option
@click.option("--all", "everything", is_flag=True, help="List every gap, bad or ignored file, and failure.")
def command(inputs: tuple[str, ...], remap: tuple[tuple[str, str], ...], ifs: str, everything: bool) -> None:
    """Show the beams, time span, resolution, gaps and size of some data, or how far a run has come.

    INPUT is a file, a folder, a glob, a stream file or a run-list, of which only headers are read. For the
    --out folder of a run, it says what is done, under way, failed and not begun, and what finishes it.
    """
    from rfireplay.products import runs_in
    from rfireplay.replay import RunStatus, survey_input

    runs = [runs_in(Path(name)) for name in inputs]
    if all(runs):
        for path in (path for own in runs for path in own):
            for heading, text in RunStatus(path).lines(everything):
                click.echo(f"{heading:<10}{text}")
        return
    survey = survey_input(inputs, Options(remap=remap, ifs=ifs, progress=True))
    for beam in survey.beams:
        origin = beam.files[0].path if beam.outline.files == 1 else beam.origin
        click.echo(f"beam {beam.label}: {beam.format}, from {click.format_filename(origin)}")
        for name, text in _facts(beam, everything):
            click.echo(f"  {name:<12}{text}")
        click.echo()
    if everything:
        for kind, faults in (("bad", survey.faults), ("ignored", survey.ignored)):
            for fault in faults:
                click.echo(f"{kind}: {click.format_filename(str(fault))}")
    click.echo(_totals(survey, everything))


def _facts(beam: Beam, everything: bool) -> Iterator[tuple[str, str]]:
    axes = beam.axes
    clock = beam.clock
    yield "span", f"{duration(beam.duration_s)}, {beam.nt} samples"
    if clock.unix_ns is not None:
        yield "UTC", f"{clock.iso(0)} to {clock.iso(beam.duration_s)} (MJD {clock.mjd(0):.6f})"
    if clock.first_fpga is not None:
        yield "FPGA count", f"{clock.fpga(0)} to {clock.fpga(beam.duration_s)}"
    band = f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g} MHz"
    yield "resolution", f"{axes.nfreq} channels from {band}, {axes.dt_s * 1e3:g} ms"
    if coarser := sorted({file.binning for file in beam.files} - {1}):
        yield "", f"some files are coarser in time, by {' and '.join(map(str, coarser))}"
    if subbands := len({file.channel for file in beam.files if file.nfreq}):
        yield "", f"joined from {counted(subbands, 'subband')}"
    if beam.ifs:
        yield "four IFs", _IFS[beam.ifs]
    if axes.coherent_dm:
        yield "coherent DM", f"{axes.coherent_dm:g} was removed inside each channel"
    if axes.ref_dm:
        yield "refdm", f"{axes.ref_dm:g} was removed between the channels"
    if beam.l1_phase is not None:
        off = f"the data begins {beam.l1_phase} samples into a window; replay it with --phase l1"
        yield "L1's grid", off if beam.l1_phase else "the data begins with a window"
    yield from _gaps(beam, everything)
    yield "size", f"{format_bytes(beam.nbytes)} in {counted(beam.outline.files, 'file')}"
    if masks := sum(file.has_realtime_mask for file in beam.files):
        yield "L1's mask", f"stored in {counted(masks, 'file')}; see `rfireplay verify`"
    if beam.prelude:
        yield "runs first", ", ".join(str(step.get("class_name")) for step in beam.prelude)


def _gaps(beam: Beam, everything: bool) -> Iterator[tuple[str, str]]:
    gaps = beam.gaps()
    dt_s = beam.axes.dt_s
    missing = sum(stop - start for start, stop in gaps)
    yield (
        "gaps",
        f"{len(gaps)}, {duration(missing * dt_s)} in all ({missing / beam.nt:.1%})" if gaps else "none",
    )
    shown = gaps if everything else sorted(gaps, key=lambda gap: gap[0] - gap[1])[:_MOST_GAPS]
    for start, stop in sorted(shown):
        yield "", f"{start * dt_s:.3f} to {stop * dt_s:.3f} s"
    if len(shown) < len(gaps):
        yield "", f"and {len(gaps) - len(shown)} more, none longer; --all lists them"


def _totals(survey: Survey, everything: bool) -> str:
    beams = survey.beams
    seconds = sum((stop - start) * beam.axes.dt_s for beam in beams for start, stop in beam.spans())
    files = sum(beam.outline.files for beam in beams)
    size = sum(beam.nbytes for beam in beams)
    text = f"{counted(len(beams), 'beam')}, {duration(seconds)} of data"
    text += f", {format_bytes(size)} in {counted(files, 'file')}"
    left_out = {"bad file": survey.faults, "ignored file": survey.ignored}
    if counts := [counted(len(faults), kind) for kind, faults in left_out.items() if faults]:
        text += f"; {' and '.join(counts)}"
        text += "" if everything else " (--all lists them)"
    return text
