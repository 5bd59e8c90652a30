"""The running weights and variances of L1's mask filler, and the sensitivity that they cost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from rfireplay.array_types import Doubles, Floats
from rfireplay.errors import InputError
from rfireplay.products import BeamRun, choose_interval, edges_of, has_weights, sample_weights, touched
from rfireplay.report import style
from rfireplay.report.page import Page, PageItem, Text
from rfireplay.spans import Span
from rfireplay.times import Time

Seconds = tuple[float, float]
MOST_COLUMNS = 400
MOST_ROWS = 256
MOST_STORMS = 5
RECOVERED = 0.99  # a smaller loss is within the wander of the weights under everyday RFI
_CAPTION = (
    "Each variance is relative to that channel's lowest, and black has no data. Sensitivity is the S/N of a "
    "broadband burst that is not itself masked, relative to the best moment. It falls when channels lose "
    "their weight, or keep it while their variance rises."
)


@dataclass(frozen=True)
class WeightHistory:
    """Some of a beam's stored columns, by (channel, time). NaN is where the beam was not searched."""

    edges_s: Doubles
    weights: Floats
    variances: Floats

    @classmethod
    def read(cls, beam: BeamRun, span: Span) -> "WeightHistory":
        dt = beam.search_weights_dt
        stored = touched(*span, dt)
        edges = edges_of(stored.start, stored.stop, MOST_COLUMNS)
        paths = [segment.path for segment in beam.segments]
        return cls(np.minimum(edges * dt, beam.nt) * beam.axes.dt_s, *sample_weights(paths, edges[:-1]))

    def quiet_variances(self) -> Floats:
        """Each channel's lowest variance, or 0 if it never had one."""
        lowest = np.where(self.variances > 0, self.variances, np.inf).min(axis=1, keepdims=True)
        return np.asarray(np.where(np.isfinite(lowest), lowest, 0), np.float32)

    def sensitivity(self) -> Doubles:
        """The S/N of a flat spectrum by time, where 1 is the best. A channel's gain is its quiet noise.

        With weights w and variances v it goes as sum(w * sqrt(quiet v)) / sqrt(sum(w^2 * v)).
        """
        signal = (self.weights * np.sqrt(self.quiet_variances())).sum(axis=0, dtype=np.float64)
        noise = np.sqrt((self.weights**2 * self.variances).sum(axis=0, dtype=np.float64))
        snr = signal / np.where(noise == 0, 1, noise)
        return np.asarray(snr / (np.nanmax(snr, initial=0) or 1))


@dataclass(frozen=True)
class StormCost:
    """`loss` is the share of the sensitivity from before a storm that was gone at the worst moment."""

    loss: float
    worst_s: float
    recovered_s: float | None


def storm_cost(history: WeightHistory, storm: Seconds, settling_s: float) -> StormCost | None:
    """The loss during a storm and `settling_s` after it, or None if the time before it is not known."""
    times = history.edges_s[:-1]
    sensitivity = history.sensitivity()
    first = int(np.searchsorted(times, storm[0], "right")) - 1
    if first < 0 or storm[0] > history.edges_s[-1] or not sensitivity[first] > 0:
        return None
    times = times[first:]
    ratio = sensitivity[first:] / sensitivity[first]
    worst = int(np.nanargmin(ratio[times <= storm[1] + settling_s]))
    recovered = times[worst:][ratio[worst:] >= RECOVERED]
    return StormCost(1 - float(ratio[worst]), times[worst], recovered[0] if len(recovered) else None)


def plot_search_weights(beam: BeamRun, start: Time | None = None, stop: Time | None = None) -> Figure:
    """Draw the channel weights and variances of a `chime-l1` search, and the sensitivity that they leave.

    Args:
        beam: one of `run.beams`.
        start: where to begin, in seconds (not samples) from the beam's first sample, or in UTC.
        stop: where to end, given like `start`. The default is all that was replayed.

    Returns:
        A matplotlib figure.

    Example:
        >>> run = rfireplay.run("storm", "storm-run", search="chime-l1")
        >>> rfireplay.plot_search_weights(run.beams[72]).savefig("weights.png")
    """
    if not isinstance(beam, BeamRun):
        raise InputError(f"beam={beam!r:.80}: give one beam of a run, as in run.beams[72]")
    return draw_weights(beam, WeightHistory.read(beam, choose_interval(beam, start, stop)))


def weights_section(page: Page, beam: BeamRun, span: Span, storms: Sequence[Seconds]) -> list[PageItem]:
    """What the page says of a beam's weights, if it has any. `storms` are in the beam's own seconds."""
    settings = beam.run.search and beam.run.search.running_variance
    if not settings or not has_weights([segment.path for segment in beam.segments]):
        return []
    history = WeightHistory.read(beam, span)
    if len(history.edges_s) < 3:  # one column shows no change
        return []
    costs = [
        (storm, cost) for storm in storms if (cost := storm_cost(history, storm, settings.reweighting_s))
    ]
    lines = [_in_words(*each) for each in sorted(costs, key=lambda each: -each[1].loss)[:MOST_STORMS]]
    items: list[PageItem] = [Text("Channel weights and sensitivity", "heading"), *map(Text, lines)]
    if settings.start == "warm" and any(storm[0] < settings.warm_up_s for storm, _ in costs):
        note = (
            f"The weights start from the steady state of the first {settings.warm_up_s:g} s, which already "
            "hold a storm, so its cost may be higher than shown. A shorter warm_up_s in a search file "
            "leaves it out."
        )
        items.append(Text(note, "note"))
    figure = draw_weights(beam, history, storms)
    about = f"Channel weights of beam {beam.label}"
    return [*items, page.picture(figure, f"weights-{beam.label}", about, _CAPTION)]


def _in_words(storm: Seconds, cost: StormCost) -> str:
    which = "The storm of {:.0f} to {:.0f} s".format(*storm)
    if cost.loss < 1 - RECOVERED:
        return f"{which} cost under {1 - RECOVERED:.0%} of the sensitivity through the weights."
    loss = f"{which} cost up to {cost.loss:.0%} of the sensitivity through the weights"
    worst = f"{loss}, at {cost.worst_s:.0f} s."
    if cost.recovered_s is None:
        return f"{worst} It had not come back by the end."
    return f"{worst} It was back at {cost.recovered_s:.0f} s."


def draw_weights(beam: BeamRun, history: WeightHistory, storms: Sequence[Seconds] = ()) -> Figure:
    figure = style.new_figure(6.4)
    top, middle, bottom = figure.subplots(3, 1, sharex=True, height_ratios=[3, 3, 2])
    rows = edges_of(0, beam.axes.nfreq, MOST_ROWS)
    times = history.edges_s
    quiet = history.quiet_variances()
    edges_mhz = beam.axes.edges_mhz()[rows]
    weights = np.add.reduceat(history.weights, rows[:-1]) / np.diff(rows)[:, None]
    with np.errstate(invalid="ignore"):
        rise = np.add.reduceat(history.variances, rows[:-1]) / np.add.reduceat(quiet, rows[:-1])
    mesh = top.pcolormesh(times, edges_mhz, weights, vmin=0, vmax=1, cmap=style.ramp("Blues_r", 0.05, 1))
    figure.colorbar(mesh, ax=top, pad=0.01, label="Weight")
    norm = LogNorm(1, max(np.nanmax(rise, initial=0), 2))
    mesh = middle.pcolormesh(times, edges_mhz, rise, norm=norm, cmap=style.ramp("Oranges", 0, 0.9))
    bar = figure.colorbar(mesh, ax=middle, pad=0.01, label="Variance over its lowest")
    style.log_axis(bar.ax, "y", 1, norm.vmax or 2)
    style.tidy(top, style.FREQ_LABEL, title="Weight of each channel", grid=False)
    style.tidy(middle, style.FREQ_LABEL, title="Running variance", grid=False)
    sensitivity = 100 * history.sensitivity()
    bottom.stairs(sensitivity, times, baseline=None, color=style.BLUE, linewidth=1.5)
    for start, stop in storms:
        bottom.axvspan(start, stop, color=style.ORANGE, alpha=0.15, linewidth=0)
    title = "Sensitivity to a broadband burst"
    if storms:
        title += " (storms are shaded)"
    style.tidy(bottom, "S/N (% of best)", style.time_label(beam.clock), title)
    bottom.set(xlim=(times[0], times[-1]), ylim=(max(np.nanmin(sensitivity, initial=92) - 2, -2), 101))
    return figure
