"""What `explain` returns: a burst's S/N stage by stage, and in words."""

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rfireplay.bursts import Burst
from rfireplay.studies.explanation.stages import Dedispersed

RAW = "raw data"
CHAIN = "after the chain"
WEIGHTED = "after the search's weighting"
CATALOG = "in the catalog"
SEEN_SNR = 5.0  # below this, what a fitted boxcar finds may be noise
_LEAST_CHANGE = 0.05  # a step that changes the S/N by less is not listed,
_LEAST_SHARE = 0.002  # nor is one that changes it by a smaller share
_SLIGHT = 0.05  # of the raw S/N: a smaller loss is within what noise and rounding do
_MUCH_MISSING = 0.15  # of the sweep: dead correlator nodes take less
_MOST_MISSING = 0.5
_MISFIT = 1.5  # a search cannot gain so much on the right filter
_CULPRITS = {WEIGHTED: "the search's weighting", CATALOG: "the search's grid of DMs and widths"}


@dataclass(frozen=True)
class BeamAccount:
    """One beam's part of an `Explanation`.

    Attributes:
        stages: `step`, `stage`, `snr`, `change` and `kept` for every step, also those that changed nothing.
        event: its row of the catalog, or None.
        unlisted: why the catalog has no event, if it has none.
    """

    label: str
    stages: pd.DataFrame
    event: dict[str, object] | None
    unlisted: str
    raw: Dedispersed
    clean: Dedispersed

    def snr(self, stage: str) -> float:
        return float(self.stages.loc[self.stages["stage"] == stage, "snr"].iloc[0])

    def listed(self) -> pd.Series:
        """Which stages are worth a line."""
        least = np.maximum(_LEAST_CHANGE, _LEAST_SHARE * self.stages["snr"].abs())
        return (self.stages["step"] == "") | (self.stages["change"].abs() >= least)

    def costliest(self) -> pd.DataFrame:
        """The stage that cost most. The repeats of a step count as one, and then it has several rows."""
        costs = self.stages.groupby("stage", sort=False)["change"].sum()
        if costs.min() > -_SLIGHT * self.snr(RAW) or self.snr(RAW) < SEEN_SNR:
            return self.stages[:0]
        return self.stages[(self.stages["stage"] == costs.idxmin()) & self.listed()]

    @property
    def sentence(self) -> str:
        raw = self.snr(RAW)
        missing = 1 - self.stages["kept"].iloc[0]
        if missing > 1 - 1e-6:
            return f"Beam {self.label}: no data was read on this sweep."
        start = f"Beam {self.label}: S/N {raw:.1f} in the raw data"
        if missing > _MUCH_MISSING:
            start += f", where {missing:.0%} of the sweep is missing,"
        if self.event:
            label = f", {self.event['label']}" if self.event["label"] else ""
            end = f"and {self.event['snr']:.1f} in the catalog (event {self.event['id']}{label})"
        else:
            end = f"and no event, as {self.unlisted}"
        if raw < SEEN_SNR and self.event:
            return f"{start} {end}; the width, band or DM that was measured does not fit that event."
        if raw < SEEN_SNR and missing > _MOST_MISSING:
            return f"{start} {end}; too little was recorded to tell whether there was a burst."
        if raw < SEEN_SNR:
            return f"{start} {end}; the input shows no burst on this sweep."
        if self.event and self.snr(CATALOG) > _MISFIT * max(self.snr(WEIGHTED), SEEN_SNR):
            end += f", though only {self.snr(WEIGHTED):.1f} is left in the width and band that were measured"
        if (worst := self.costliest()).empty:
            return f"{start} {end}; no step cost more than {_SLIGHT:.0%}."
        stage, step = worst[["stage", "step"]].iloc[int(worst["change"].argmin())]
        culprit = f"step {step}, {stage}," if step else _CULPRITS[stage]
        if stage == CATALOG and not self.event:
            return f"{start} {end}; that cost most, since S/N {self.snr(WEIGHTED):.1f} reached the search."
        repeats = " with its repeats" if len(worst) > 1 else ""
        return f"{start} {end}; {culprit} cost most: S/N {-worst['change'].sum():.1f}{repeats}."


@dataclass(frozen=True, repr=False)
class Explanation:
    """Where a burst lost its S/N. `print` it for the table and the sentences.

    Attributes:
        burst: the time (in the first beam), DM, width and band of the sweep that was measured.
        beams: the account of each beam.
    """

    burst: Burst
    beams: list[BeamAccount]

    @property
    def table(self) -> pd.DataFrame:
        """One row for each beam and each stage that changed the S/N in any beam.

        `step` is the position in the chain, as in 1.7 for step 7 inside step 1. `change` is what that stage
        alone did to `snr`, and `kept` is the share of the sweep's samples that are left.
        """
        keys = ["step", "stage"]
        listed = pd.concat([beam.stages.loc[beam.listed(), keys] for beam in self.beams]).drop_duplicates()
        parts = [beam.stages.merge(listed, on=keys).assign(beam=beam.label) for beam in self.beams]
        return pd.concat(parts, ignore_index=True)[["beam", *self.beams[0].stages.columns]]

    @property
    def sentences(self) -> list[str]:
        """For each beam, the step that cost most."""
        return [beam.sentence for beam in self.beams]

    @property
    def title(self) -> str:
        burst = self.burst
        title = f"The sweep at {burst.time_s:.3f} s, DM {burst.dm:.1f}, {1e3 * burst.width_s:.3g} ms wide"
        if burst.freq_lo_mhz and burst.freq_hi_mhz:
            title += f", {burst.freq_lo_mhz:.0f} to {burst.freq_hi_mhz:.0f} MHz"
        return title

    def side_by_side(self) -> pd.DataFrame:
        """The table as text, with the columns of each beam next to those of the others."""
        table = self.table
        columns = {}
        for label, own in table.groupby("beam", sort=False):
            own = own.set_index(["step", "stage"])
            columns[f"beam {label}", "S/N"] = own["snr"].map("{:.1f}".format).replace("nan", "none")
            columns[f"beam {label}", "change"] = own["change"].map("{:+.1f}".format).replace("+nan", "")
            columns[f"beam {label}", "kept"] = own["kept"].map("{:.0%}".format).replace("nan%", "")
        longest = max(columns.values(), key=len).index
        order = longest.append([each.index for each in columns.values()]).unique()
        return pd.DataFrame(columns).reindex(order).fillna("")

    def __str__(self) -> str:
        table = self.side_by_side()
        names = [f"{step:>6}  {stage}" for step, stage in table.index]
        width = max(map(len, names))
        lines = [
            " " * width + "".join(f"{beam:>25}" for beam in table.columns.unique(0)),
            f"{'step':>6}".ljust(width) + f"{'S/N':>11}{'change':>8}{'kept':>6}" * len(self.beams),
        ]
        for name, row in zip(names, table.to_numpy().reshape(len(names), -1, 3), strict=True):
            lines.append(name.ljust(width) + "".join(f"{a:>11}{b:>8}{c:>6}" for a, b, c in row).rstrip())
        return "\n".join([self.title, *lines, "", *self.sentences])

    def __repr__(self) -> str:
        return "\n".join(self.sentences)

    def _repr_html_(self) -> str:
        words = "".join(f"<p>{html.escape(line)}</p>" for line in [self.title, *self.sentences])
        return words + self.side_by_side().to_html()
