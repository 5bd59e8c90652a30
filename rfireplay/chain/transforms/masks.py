"""Transforms that mask fixed channels, dropouts and the edges of a mask, and the derippler."""

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from rfireplay.arguments import listed
from rfireplay.array_types import Floats
from rfireplay.chain.frame import Frame, Misfit, Plane, Resolution
from rfireplay.chain.transforms.base import OutlierMask, Transform, Window, Windowed
from rfireplay.errors import InputError
from rfireplay.kernels import LANES
from rfireplay.kernels.chain.bitmask import near_masked
from rfireplay.kernels.chain.moments import Weighted
from rfireplay.kernels.chain.robust import find_dropouts
from rfireplay.samples import Axes
from rfireplay.text import NUMBER, CommaDecimal, parse_channels, parse_ranges

# The gain of each of the 16 fine channels that CHIME makes from a coarse one.
RIPPLE = (
    *(1.282558, 1.256449, 1.198693, 1.105860, 0.982097, 0.844562, 0.722474, 0.648123),
    *(0.643479, 0.709965, 0.827771, 0.965153, 1.091866, 1.189025, 1.251061, 1.280864),
)


def _ranges(value: Any) -> Any:
    """Each range from low to high. One range may be given without the outer brackets."""
    items = listed(value)
    if len(items) == 2 and not any(map(_holds_range, items)):
        items = [items]
    try:
        pairs = [pair for item in items for pair in _pairs(item)]
        return tuple((min(float(a), float(b)), max(float(a), float(b))) for a, b in pairs)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("each range is two numbers in MHz, like [600.5, 606] or 600.5-606") from None


def _holds_range(item: Any) -> bool:
    """Whether an item of a list is a range, or else just one end of a range."""
    if isinstance(item, CommaDecimal):  # 600,606 is a range, and 600,5 a number
        first, second = map(float, item.text.split(","))
        return first < second < 2 * first
    return not NUMBER.fullmatch(str(item).strip())


def _pairs(item: Any) -> list[Any]:
    if isinstance(item, CommaDecimal) and _holds_range(item):
        return [item.text.split(",")]
    return list(parse_ranges(item)) if isinstance(item, str) else [item]


Ranges = Annotated[tuple[tuple[float, float], ...], BeforeValidator(_ranges)]


def channels_in(ranges: Ranges, axes: Axes, nfreq: int) -> NDArray[np.bool_]:
    """The channels, of `nfreq` across the band, that overlap a range by more than a rounding error."""
    top = axes.freq_hi_mhz
    per_mhz = nfreq / (axes.freq_hi_mhz - axes.freq_lo_mhz)
    chosen = np.zeros(nfreq, np.bool_)
    for low, high in ranges:
        low = max(low, axes.freq_lo_mhz)
        high = min(high, top)
        if low <= high:
            first = math.floor((top - high) * per_mhz + 0.001)
            stop = math.ceil((top - low) * per_mhz - 0.001)
            chosen[first:stop] = True
    return chosen


class StaticMask(Transform):
    """Mask fixed frequency ranges, in MHz: every channel that overlaps one by over a thousandth of its width.

    It is the first step of CHIME's subpipeline, for the transmitters that are always on.
    """

    kind = "static_mask"
    rf_class = "badchannel_mask"
    rf_keys = ("mask_ranges", "mask_path")
    needs_plane = False

    ranges: Ranges = ()
    file: str = ""  # more ranges, which `load_chain` moves into `ranges`

    def apply(self, frame: Frame, intensity_needed: bool) -> list[float]:
        if self.file:
            raise InputError(f"{self.file}: this mask file was not read; load the chain with read_masks")
        return [frame.mask_channels(channels_in(self.ranges, frame.resolution.axes, frame.resolution.nfreq))]

    def check_exportable(self, resolution: Resolution) -> None:
        bottom = resolution.axes.freq_lo_mhz
        top = resolution.axes.freq_hi_mhz
        for low, high in self.ranges:
            if low == high or high < bottom or low > top or (low < bottom and high > top):
                raise Misfit(
                    f"rf_pipelines refuses the range {low:g} to {high:g} MHz", "give one inside the band"
                )


def _numbers(value: Any) -> str:
    """Channel numbers in PRESTO's form, from that form or from a list."""
    text = ",".join(each.text if isinstance(each, CommaDecimal) else str(each) for each in listed(value))
    parse_channels(text)
    return ",".join(text.replace(",", " ").split())


class ChannelMask(Transform):
    """Mask channels of the input by their numbers."""

    kind = "channel_mask"
    needs_plane = False

    numbers: Annotated[str, BeforeValidator(_numbers)]
    first: Literal["lowest", "highest"]  # the frequency of channel 0. Programs differ, so it has no default.
    out_of: int = Field(0, ge=0)  # how many channels the data must have, if the list says so

    def as_static_mask(self, axes: Axes) -> StaticMask:
        if self.out_of not in (0, axes.nfreq):
            raise Misfit(
                f"the list is for {self.out_of} channels, and the data has {axes.nfreq}",
                "give a list for this data, or ranges in MHz",
            )
        chosen = np.zeros(axes.nfreq, np.bool_)
        for part in parse_channels(self.numbers):
            # Many lists end one past the last channel, and PRESTO and Heimdall both let them.
            if (last := max(part.start, (part.stop or 0) - 1)) > axes.nfreq or part.start == axes.nfreq:
                raise Misfit(f"there is no channel {last}", f"give numbers from 0 to {axes.nfreq - 1}")
            chosen[part] = True
        downward = chosen[::-1] if self.first == "lowest" else chosen
        edges = axes.edges_mhz()[np.flatnonzero(np.diff(downward, prepend=False, append=False))]
        return StaticMask(ranges=tuple(zip(edges[1::2], edges[::2], strict=True)))

    def fitted(self, resolution: Resolution) -> Self:
        self.as_static_mask(resolution.axes)
        return self

    def apply(self, frame: Frame, intensity_needed: bool) -> list[float]:
        return self.as_static_mask(frame.resolution.axes).apply(frame, intensity_needed)

    def check_exportable(self, resolution: Resolution) -> None:
        self.as_static_mask(resolution.axes).check_exportable(resolution)


class FineChannelTransform(Transform):
    """A transform for the pattern that repeats every 16 channels in CHIME's data."""

    needs_plane: ClassVar[bool] = False

    window: Window = 0  # has no effect, but rf_pipelines' files hold it

    def fitted(self, resolution: Resolution) -> Self:
        if resolution.nfreq % len(RIPPLE):
            raise Misfit(f"{resolution.nfreq} channels do not come in groups of 16", "remove this step")
        return self

    def check_exportable(self, resolution: Resolution) -> None:
        if resolution.nfreq != 16384 or isinstance(self.window, str):
            raise Misfit("rf_pipelines runs it only on 16384 channels", "move it out of the subpipeline")


class SpikeMask(FineChannelTransform):
    """Mask the last of every 16 channels."""

    kind = "spike_mask"
    rf_class = "chime_16k_spike_mask"
    rf_keys = ("nt_chunk",)

    def apply(self, frame: Frame, intensity_needed: bool) -> list[float]:
        return [frame.mask_channels(np.arange(frame.resolution.nfreq) % 16 == 15)]


class Derippler(FineChannelTransform):
    """Divide out the gain of the fine channels: channel i by 1 + `fudge_factor` (RIPPLE[i mod 16] - 1)."""

    kind = "derippler"
    rf_class = "chime_16k_derippler"
    rf_keys = ("fudge_factor", "nt_chunk")
    masks = False

    fudge_factor: float = Field(1.0, ge=-1, le=2)

    def apply(self, frame: Frame, intensity_needed: bool) -> list[float]:
        if intensity_needed:
            gains = 1 + self.fudge_factor * (np.array(RIPPLE) - 1)
            frame.divide_channels(np.resize(gains, frame.resolution.nfreq).astype(np.float32))
        return []


class GrowMask(Windowed):
    """Mask all that lies within some channels and samples of a masked or missing sample."""

    kind = "grow_mask"

    channels: int = Field(0, ge=0, le=4096)
    samples: int = Field(0, ge=0, le=2**20)
    window: Window = 4096

    def per_sample(self) -> bool:
        return not self.samples

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        masked = 0.0
        for plane in frame.windows(self.span(frame.resolution) if self.samples else 0):
            flagged = plane.blank_mask()
            near_masked(plane.weights, plane.nt, self.channels, self.samples, flagged)
            masked += plane.mask(flagged)
        return [masked]


class DropoutMask(OutlierMask):
    """Mask the runs of one value in a channel that are too long to be noise. It goes before detrenders.

    They are samples that were filled in, where packets were lost or an earlier cleaner was at work. If a
    share p of a channel's samples has some value, noise makes a run of n with the chance p^(n - 1). A run of
    4 or more is masked if that is below 1e-9, unless it is high enough to be a pulse that saturated.
    """

    kind = "dropout_mask"

    def clip(self, plane: Plane) -> float:
        flagged = plane.blank_mask()
        return plane.mask(flagged) if find_dropouts(plane.arrays, plane.nt, flagged) else 0


def without_dropouts(samples: Floats) -> Floats:
    """Samples with NaN for what is missing, and now also for the runs that `DropoutMask` would mask."""
    nfreq, nt = samples.shape
    intensity, weights = np.zeros((2, nfreq, nt + LANES), np.float32)
    intensity[:, :nt] = np.nan_to_num(samples)
    weights[:, :nt] = np.isfinite(samples)
    flagged = np.zeros((nfreq, nt // LANES), np.uint16)
    find_dropouts(Weighted(intensity, weights), nt, flagged)
    return np.where(np.unpackbits(flagged.view(np.uint8), axis=1, bitorder="little"), np.nan, samples)
