"""From the events of many beams to groups: one row for each pulse, with its label, position and source."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from rfireplay.array_types import Doubles, Floats, Ints
from rfireplay.samples import Axes
from rfireplay.search import SUBBANDS, Records
from rfireplay.sky import limits
from rfireplay.sky.coincidence import find_leaders, mark_many_rows
from rfireplay.sky.geometry import Pointing, equatorial
from rfireplay.sky.position import (
    ROWS_AROUND,
    UNFITTED_RA_DEG,
    BeamSpectra,
    SkyPosition,
    fit_position,
    row_width_deg,
)
from rfireplay.sky.rules import BURST, PULSAR, RFI, UNSURE, Verdicts, is_injected
from rfireplay.sky.sources import find_sources
from rfireplay.times import DAY_S

if TYPE_CHECKING:
    import pandas as pd

_ANY_MJD = 60000
_OF_BRIGHTEST = ["beam", "acquisition", "time_s", "utc", "mjd", "dm", "snr", "width_s"]
_MOST_FITS = (
    400  # a fit takes some milliseconds, so in a flood of bursts the fainter keep their beam's centre
)


class SearchedBeam(NamedTuple):
    """Where a beam points, and its first sample and searched interval on the clock that the beams share."""

    pointing: Pointing
    origin_s: float
    start_s: float
    stop_s: float


class EventDetails(NamedTuple):
    """What events.csv lacks: each event's `clipped` evidence, and S/N and variance by (event, subband)."""

    clipped: Doubles
    snr: Floats
    noise: Floats


class Grouper:
    """Joins the events of beams that share a band and a clock. Its cost goes as the number of events.

    Args:
        table: rows of events.csv, of which there is at least one.
        beams: by number and acquisition, with those that have no event.
        threshold: the S/N from which the search kept an event.
        details: None for a stored catalog, whose labels then stay as they are.

    Attributes:
        group_of: each event's group. Groups are counted from 0, in order of time.
        verdicts: on each event, now that the other beams have had their say.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        beams: Mapping[tuple[int, int], SearchedBeam],
        axes: Axes,
        threshold: float,
        details: EventDetails | None,
    ) -> None:
        self._table = table
        self._beams = list(beams.values())
        self._axes = axes
        self._threshold = threshold
        self._details = details
        self._by_row: dict[int, list[SearchedBeam]] = defaultdict(list)
        for beam in self._beams:
            self._by_row[beam.pointing.row].append(beam)
        self._events = events = _as_records(table, beams, axes)
        self.verdicts = Verdicts.blank(len(table))
        self.verdicts.label[:] = table["label"]
        self.verdicts.reason[:] = table["reason"]

        leaders = find_leaders(events, axes)
        by_time = np.unique(leaders)
        by_time = by_time[np.argsort(events["time_s"][by_time], kind="stable")]
        numbers = np.empty(len(events), np.int64)
        numbers[by_time] = np.arange(len(by_time))
        self.group_of = numbers[leaders]
        # Each group's events lie together, brightest first, but with formed beams before the incoherent.
        self._order = np.lexsort([-events["snr"], events["row"] < 0, self.group_of])
        self._bounds = np.searchsorted(self.group_of[self._order], np.arange(len(by_time) + 1))
        self._brightest = self._order[self._bounds[:-1]]
        if details:
            events["clipped"] = details.clipped
            self._judge_rows()

    def groups(self) -> pd.DataFrame:
        """The rows of groups.csv, without `group`. Sources are counted from 0."""
        import pandas as pd

        verdicts = self._vote()
        groups = self._table.iloc[self._brightest].reset_index(drop=True)
        groups = groups[_OF_BRIGHTEST].assign(event=groups["id"])
        brightest = self._events[self._brightest]
        positions = _beam_centres(brightest)
        by_snr = np.argsort(-brightest["snr"], kind="stable")
        by_snr = by_snr[brightest["row"][by_snr] >= 0]
        for group in by_snr[np.isin(verdicts.label[by_snr], [BURST, ""])][:_MOST_FITS]:
            positions[group] = self._fit(group)
        sources = list(find_sources(brightest, verdicts, positions, self._axes, relabel=bool(self._details)))
        source_of = np.full(len(groups), np.nan)
        for number, members in enumerate(sources):
            source_of[members] = number
            pulses = members[(verdicts.label[members] == PULSAR) & (brightest["row"][members] >= 0)]
            if len(pulses):  # they all take the position of the brightest
                positions[pulses] = self._fit(pulses[brightest["snr"][pulses].argmax()])
        positions[groups["mjd"].isna().to_numpy() & (brightest["row"] >= 0)] = np.nan
        if self._details:
            joined = np.flatnonzero(self.verdicts.passed() & (verdicts.label[self.group_of] == PULSAR))
            for of_events, of_groups in zip(self.verdicts, verdicts, strict=True):
                of_events[joined] = of_groups[self.group_of[joined]]

        seen = pd.DataFrame({"group": self.group_of, "beam": self._events["beam"]}).iloc[self._order]
        seen = seen.drop_duplicates()
        names = seen["beam"].astype(str).tolist()
        bounds = np.searchsorted(seen["group"], np.arange(len(groups) + 1))
        return groups.assign(
            label=verdicts.label,
            reason=verdicts.reason,
            beams=[" ".join(names[first:stop]) for first, stop in pairwise(bounds)],
            n_beams=np.diff(bounds),
            source=source_of,
            injected=brightest["injected"],
            **dict(zip(SkyPosition._fields, positions.round(4).T, strict=True)),
        )

    def _members(self, group: int) -> Ints:
        return self._order[self._bounds[group] : self._bounds[group + 1]]

    def _recorded(self, group: int, rows: int) -> set[Pointing]:
        """The formed beams within so many rows of a group's brightest that were searched at its time."""
        row, time_s = self._events[["row", "time_s"]][self._brightest[group]]
        near = (beam for each in range(max(row - rows, 0), row + rows + 1) for beam in self._by_row[each])
        return {beam.pointing for beam in near if beam.start_s <= time_s <= beam.stop_s}

    def _judge_rows(self) -> None:
        events = self._events
        rows = events["row"]
        apart = (rows >= 0) & (rows != rows[self._brightest][self.group_of])
        suspects = np.intersect1d(self.group_of[apart], self.group_of[self.verdicts.passed() & (rows >= 0)])
        # A burst that is injected into every beam must not condemn itself.
        for group in np.setdiff1d(suspects, self.group_of[events["injected"]]):
            recorded = self._recorded(group, limits.SIDELOBE_ROWS)
            mark_many_rows(self._members(group), events, self.verdicts, recorded, self._axes)

    def _vote(self) -> Verdicts:
        """A group takes the first label whose events hold their share of its squared S/N."""
        power = self._events["snr"] ** 2
        least = limits.VOTE_SHARE * np.bincount(self.group_of, power)
        speakers = self._brightest.copy()
        for label in RFI, UNSURE, BURST, PULSAR:  # a later one overrules
            voters = self._order[self.verdicts.label[self._order] == label]
            groups, firsts = np.unique(self.group_of[voters], return_index=True)
            won = np.add.reduceat(power[voters], firsts) >= least[groups]
            speakers[groups[won]] = voters[firsts[won]]
        return Verdicts(*(column[speakers] for column in self.verdicts))

    def _fit(self, group: int) -> SkyPosition:
        members = self._members(group)
        members = members[self._events["row"][members] >= 0]
        events = self._events[members]
        firsts = np.sort(np.unique(events["place"], return_index=True)[1])  # the brightest in each beam
        members = members[firsts[np.abs(events["row"][firsts] - events["row"][0]) <= ROWS_AROUND]]
        events = self._events[members]
        if self._details:
            snr = self._details.snr[members]
            weights = np.isfinite(snr) / np.maximum(self._details.noise[members], 1)
            # What a clipper left of the S/N may be wrong by as much again.
            dented = events["clipped"] >= limits.DENTED_SHARE
            weights[dented] /= 1 + events["snr"][dented, None] ** 2
        else:
            # A stored catalog has one S/N for each beam, which is taken to be even over the event's range.
            edges_mhz = np.linspace(self._axes.freq_hi_mhz, self._axes.freq_lo_mhz, SUBBANDS + 1)
            lit = edges_mhz[:-1] > events["freq_lo_mhz"][:, None]
            lit &= edges_mhz[1:] < events["freq_hi_mhz"][:, None]
            snr = np.float32(lit * events["snr"][:, None] / np.sqrt(lit.sum(axis=1, keepdims=True).clip(1)))
            weights = np.full_like(snr, 1 / (1 + (snr**2).max()))  # which may be wrong by as much
        beams = [self._beams[place].pointing for place in events["place"]]
        silent = sorted(self._recorded(group, 1).difference(beams))
        seen = BeamSpectra(beams, np.nan_to_num(snr), weights)
        return fit_position(seen, silent, self._threshold, self._axes, events["mjd"][0])


def _beam_centres(events: Records) -> Doubles:
    """The fields of `SkyPosition` by event, from its beam alone."""
    ra_deg, dec_deg = equatorial(events["x_deg"], events["y_deg"], events["mjd"])
    errors = np.column_stack([np.full(len(events), UNFITTED_RA_DEG), row_width_deg(events["y_deg"])])
    errors[np.isnan(ra_deg)] = np.nan
    # A beam has either x and y or a header's position, and fmax takes the one that is not NaN.
    return np.column_stack([np.fmax(ra_deg, events["ra_deg"]), np.fmax(dec_deg, events["dec_deg"]), errors])


def _as_records(table: pd.DataFrame, beams: Mapping[tuple[int, int], SearchedBeam], axes: Axes) -> Records:
    """The events on the shared clock, each with its beam's `place` in `beams` and its `Pointing`."""
    import pandas as pd

    places = pd.MultiIndex.from_tuples(beams).get_indexer(
        pd.MultiIndex.from_frame(table[["beam", "acquisition"]])
    )
    pointings = pd.DataFrame([beam.pointing for beam in beams.values()]).iloc[places].reset_index(drop=True)
    origins_s = np.array([beam.origin_s for beam in beams.values()])
    events = table[["beam", "mjd", "dm", "snr", "width_s", "freq_lo_mhz", "freq_hi_mhz"]].reset_index(
        drop=True
    )
    events = events.fillna({"freq_lo_mhz": axes.freq_lo_mhz, "freq_hi_mhz": axes.freq_hi_mhz}).assign(
        clipped=0.0,
        place=places,
        time_s=table["time_s"].to_numpy() + origins_s[places],
        injected=is_injected(table) | (pointings.pop("kind") == "injection"),
    )
    # Without UTC the sky still turns past the beams as on any day, which is enough to compare positions.
    events["mjd"] = events["mjd"].fillna(_ANY_MJD + events["time_s"] / DAY_S)
    records = events.join(pointings).to_records(index=False)
    return np.asarray(records, records.dtype.descr)
