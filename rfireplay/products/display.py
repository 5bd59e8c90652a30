"""The table that a notebook shows for a run."""

from collections.abc import Sequence
from html import escape

from rfireplay.phrases import duration
from rfireplay.products.beam import BeamRun

_MOST_ROWS = 20


def beam_table(title: str, beams: Sequence[BeamRun], notes: Sequence[str]) -> str:
    rows = [_cells(beam) for beam in beams[:_MOST_ROWS]]
    head = "".join(f"<th>{name}</th>" for name in rows[0])
    body = "".join(f"<tr>{''.join(f'<td>{escape(text)}</td>' for text in row.values())}</tr>" for row in rows)
    more = [f"{len(beams) - _MOST_ROWS} more beams are not shown"] * (len(beams) > _MOST_ROWS)
    below = "".join(f"<p>{escape(note)}</p>" for note in [*more, *notes[:_MOST_ROWS]])
    return f"<p><b>{escape(title)}</b></p><table><tr>{head}</tr>{body}</table>{below}"


def _cells(beam: BeamRun) -> dict[str, str]:
    axes = beam.axes
    cells = {
        "beam": str(beam.key),
        "first sample (UTC)": (beam.clock.iso(0) or "")[:19].replace("T", " "),
        "channels": str(axes.nfreq),
        "band (MHz)": f"{axes.freq_lo_mhz:g} to {axes.freq_hi_mhz:g}",
        "data read": duration(beam.seconds),
        "masked": f"{beam.masked_fraction:.1%}" if beam.samples else "",
    }
    # The events of an unfinished run would have to be grouped first, which is too slow for a glance.
    searched = beam.run.recipe.search and beam.run.state != "unfinished"
    return cells | ({"events": str(len(beam.events))} if searched else {})
