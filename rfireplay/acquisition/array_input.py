"""A user's array, in whatever layout it has, as blocks of samples."""

import logging
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rfireplay import arguments
from rfireplay.errors import InputError
from rfireplay.samples import Axes, Block, FloatBlock
from rfireplay.spans import Span

UNEVEN = 0.1  # channels by which a centre may be off an even spacing: printed or float32 values are
HIGHEST_MHZ = 1e6  # above any radio telescope's band, and below any such band in Hz
LOWEST_MHZ = 10  # the ionosphere blocks what is lower

log = logging.getLogger(__name__)


class ArrayInput:
    """Nothing is copied until a block is asked for, so the array may be a map of a large file."""

    def __init__(self, array: Any, freq_mhz: Any, dt_s: Any, weights: Any, time_axis: Any) -> None:
        values = _real_array("array", array)
        if values.ndim != 2 or not values.size:
            raise InputError(f"array has the shape {values.shape}; give two axes, of channels and of samples")
        centres = _real_array("freq_mhz", _in_unit("freq_mhz", freq_mhz, "MHz")).astype(np.float64)
        self._transposed = _time_axis(values.shape, centres.shape, time_axis) == 0
        self._rising = bool(centres[0] < centres[-1])
        self.axes = _axes(centres, arguments.real("dt_s", _in_unit("dt_s", dt_s, "s"), above=0))
        self.shape = values.shape
        self._values = self.as_ours(values)
        self.nt = self._values.shape[1]
        self._weights = None if weights is None else self._spread(_real_array("weights", weights))
        masks = [np.ma.getmask(each) for each in (array, weights)]
        self._missing = [self._spread(np.asarray(mask)) for mask in masks if mask is not np.ma.nomask]

    def as_ours(self, array: NDArray[Any]) -> NDArray[Any]:
        """A view of an array in the user's layout, as channel by time with the highest frequency first."""
        array = array.T if self._transposed else array
        return array[::-1] if self._rising else array

    def _spread(self, array: NDArray[Any]) -> NDArray[Any]:
        if array.shape == (self.axes.nfreq,) and not self._transposed:
            array = array[:, None]
        elif array.ndim == 1 and array.size != self.axes.nfreq and array.size in self.shape:
            array = array[:, None] if self._transposed else array  # one for each time sample
        try:
            return self.as_ours(np.broadcast_to(array, self.shape))
        except ValueError:
            remedy = f"give one for each channel, or the array's shape, {self.shape}"
            raise InputError(f"weights has the shape {array.shape}; {remedy}") from None

    def spans(self) -> list[Span]:
        return [(0, self.nt)]

    def read(self, start: int, stop: int) -> list[Block]:
        """As much of samples `start` to `stop` as there is."""
        start = max(start, 0)
        part = np.s_[:, start:stop]
        with np.errstate(over="ignore"):
            intensity = np.array(self._values[part], np.float32, order="C")
            given = np.ones_like(intensity) if self._weights is None else self._weights[part]
            weights = np.array(given, np.float32, order="C")
        for missing in self._missing:
            weights[missing[part]] = 0
        return [FloatBlock(start, intensity, weights)]


def _real_array(name: str, value: Any) -> NDArray[Any]:
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        array = np.empty(0, object)
    if array.dtype.kind == "c":
        raise InputError(f"{name} is complex; give real numbers, such as the power abs(voltage) ** 2")
    if array.dtype.kind not in "biuf":
        remedy = "to read a file, use rfireplay.run" if name == "array" and array.ndim == 0 else "convert it"
        raise InputError(f"{name}={' '.join(repr(value).split()):.60} is not an array of numbers; {remedy}")
    return array


def _in_unit(name: str, value: Any, unit: str) -> Any:
    """A quantity of astropy as a number in `unit`, and anything else as it is."""
    try:
        return value.to_value(unit) if hasattr(value, "to_value") else value
    except ValueError:
        raise InputError(f"{name} is in {value.unit}; give it in {unit}") from None


def _time_axis(shape: tuple[int, ...], channels: tuple[int, ...], given: Any) -> int:
    fitting = [axis for axis in (0, 1) if channels == (shape[1 - axis],)]
    if given is not None:
        if (axis := arguments.whole("time_axis", given)) not in (-2, -1, 0, 1):
            raise InputError(f"time_axis={given!r}: give 0 or 1")
        fitting = [each for each in fitting if each == axis % 2]
    if not fitting:
        where = "" if given is None else f" with time on axis {given}"
        raise InputError(
            f"freq_mhz has the shape {channels}, and the array {shape}{where}; give the centre of every "
            "channel, as in np.linspace(first, last, channels)"
        )
    if len(fitting) > 1:
        raise InputError(f"the array has the shape {shape}; say which axis is time with time_axis=0 or 1")
    return fitting[0]


def _axes(centres: NDArray[np.float64], dt_s: float) -> Axes:
    count = len(centres)
    if count < 2 or not ((centres > 0) & (centres < HIGHEST_MHZ)).all():
        raise InputError(
            f"freq_mhz runs from {centres[0]:g} to {centres[-1]:g}; give 2 or more values in MHz"
        )
    if centres.max() < LOWEST_MHZ:
        log.warning("freq_mhz reaches only %g MHz; if it is in GHz, multiply it by 1000", centres.max())
    # A line through all the centres averages their rounding errors out.
    offsets = np.arange(count) - (count - 1) / 2
    middle = float(centres.mean())
    step = float(offsets @ (centres - middle) / (offsets @ offsets))
    if not np.abs(centres - middle - step * offsets).max() < UNEVEN * abs(step):
        raise InputError(
            "freq_mhz is not evenly spaced; sort the channels, and fill any gap with NaN channels"
        )
    low, high = (round(middle + sign * abs(step) * count / 2, 9) for sign in (-1, 1))
    if low <= 0:
        raise InputError(f"freq_mhz: the band reaches down to {low:g} MHz; leave out its lowest channel")
    return Axes(count, low, high, dt_s)
