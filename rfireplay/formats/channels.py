"""Puts the channels that a header lists on an even grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rfireplay.formats.base import FREQUENCY_LIMITS_MHZ, check_channels, require
from rfireplay.samples import Axes

# Of a channel's width. Frequencies in single precision wobble by less, and a smaller shift changes no S/N.
ON_GRID = 1 / 8


class ChannelGrid(NamedTuple):
    axes: Axes
    rows: NDArray[np.int64]  # of each stored channel. Rows that no channel fills stay masked
    moves: tuple[str, ...]  # a note, if channels had to be moved

    @property
    def notes(self) -> tuple[str, ...]:
        repeats = len(self.rows) - len(np.unique(self.rows))
        note = f"{repeats} of its channels repeat the frequency of a later one, and are not read"
        return (*self.moves, note) if repeats else self.moves


def channel_grid(centres_mhz: NDArray[np.float64], dt_s: float, width: float = 0.0) -> ChannelGrid:
    """The grid of channels in any order. Bands that were spliced off one grid move to the nearest rows.

    `width` is that of a channel in MHz, if it is known.
    """
    finite = np.all(np.abs(centres_mhz) < 10 * FREQUENCY_LIMITS_MHZ[1])
    require(
        (len(centres_mhz) > 1 or 0 < width < np.inf) and finite, "its frequencies are too few or not finite"
    )
    width = width or _channel_width(centres_mhz)
    check_channels(round(np.ptp(centres_mhz) / width) + 1)
    rising = np.sort(centres_mhz)
    places = np.concatenate([[0], np.rint(np.diff(rising) / width).cumsum()])
    exact = float(np.diff(rising).sum() / places[-1]) if places[-1] else width
    errors = np.abs(rising - rising[0] - exact * places)
    if errors.max() < ON_GRID * width and abs(exact - width) * len(rising) < ON_GRID * width:
        width, top, bottom = exact, rising[-1], rising[0]
    else:
        top = _best_origin(centres_mhz, width)
        bottom = top - width * round((top - rising[0]) / width)
    rows = np.rint((top - centres_mhz) / width).astype(np.int64)
    axes = Axes(int(rows.max()) + 1, float(bottom - width / 2), float(top + width / 2), dt_s)
    return ChannelGrid(axes, rows, _shift_note(np.abs(top - rows * width - centres_mhz).max(), width))


def _best_origin(frequencies: NDArray[np.float64], width: float) -> float:
    """The top of a grid of step `width` that no frequency is further from than it must be."""
    top = frequencies.max()
    fractions = np.sort((top - frequencies) / width % 1)
    spaces = np.diff(fractions, append=fractions[0] + 1)
    # Opposite the middle of the widest space between the fractions, taken round a circle.
    middle = fractions[spaces.argmax()] + spaces.max() / 2 + 0.5
    return float(top - (middle - round(middle)) * width)


def _shift_note(shift_mhz: float, width: float) -> tuple[str, ...]:
    if shift_mhz < ON_GRID * width:
        return ()
    moved = f"{shift_mhz:.3g} MHz ({shift_mhz / width:.2f} of a channel)"
    return (f"its subbands are not on one grid of channels, so they are moved by up to {moved}",)


def _channel_width(centres_mhz: NDArray[np.float64]) -> float:
    """The smallest step that neighbours share. A step at a splice may be smaller, but stands alone."""
    # Bands that overlap show their step only as they are stored, and shuffled channels only when sorted.
    for ordered in (centres_mhz, np.sort(centres_mhz)):
        steps = np.abs(np.diff(ordered))
        alike = np.abs(np.diff(steps)) < ON_GRID * steps[1:]
        shared = steps[np.append(alike, False) | np.insert(alike, 0, False)]
        if 2 * len(shared) >= len(steps):
            return float(shared[shared < (1 + 2 * ON_GRID) * shared.min()].mean())
    require(steps.min() > 0, "its frequencies repeat")
    in_steps = steps / steps.min()
    require(np.abs(in_steps - np.rint(in_steps)).max() < ON_GRID, "its frequencies are unevenly spaced")
    return float(steps.min())
