"""Transforms that mask without looking at the intensity, and the derippler that goes with the spike mask."""

import math
import re
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, Field

from rfireplay.errors import InputError
from rfireplay.kernels.bitmask import near_masked
from rfireplay.samples import Axes

from .frame import Frame
from .plane import Plane
from .resolution import Misfit, Resolution
from .transform import Transform, Window, Windowed

# The gain of each of the 16 fine channels that CHIME makes from a coarse one.
RIPPLE = (
    *(1.282558, 1.256449, 1.198693, 1.105860, 0.982097, 0.844562, 0.722474, 0.648123),
    *(0.643479, 0.709965, 0.827771, 0.965153, 1.091866, 1.189025, 1.251061, 1.280864),
)
_DASHED = re.compile(r"([\d.]+) *- *([\d.]+)(?: *MHz)?", re.IGNORECASE)


def _ranges(value: Any) -> Any:
    """Each range from low to high. One range may be given without the outer brackets."""
    if not isinstance(value, list | tuple):
        raise ValueError("give a list of [low, high] in MHz")
    value = [dashed.groups() if (dashed := _DASHED.fullmatch(str(each))) else each for each in value]
    pairs = [value] if value and not isinstance(value[0], list | tuple) else value
    try:
        return tuple((min(float(a), float(b)), max(float(a), float(b))) for a, b in pairs)
    except (TypeError, ValueError, OverflowError):
        raise ValueError("each range is two numbers in MHz, like [600.5, 606]") from None


Ranges = Annotated[tuple[tuple[float, float], ...], BeforeValidator(_ranges)]


def channels_in(ranges: Ranges, axes: Axes, nfreq: int) -> NDArray[np.bool_]:
    """The channels, of `nfreq` across the band, that overlap a range by more than a rounding error."""
    top, per_mhz = axes.freq_hi_mhz, nfreq / (axes.freq_hi_mhz - axes.freq_lo_mhz)
    chosen = np.zeros(nfreq, np.bool_)
    for low, high in ranges:
        low, high = max(low, axes.freq_lo_mhz), min(high, top)
        if low <= high:
            chosen[math.floor((top - high) * per_mhz + 0.001) : math.ceil((top - low) * per_mhz - 0.001)] = (
                True
            )
    return chosen


class StaticMask(Transform):
    """Mask fixed frequency ranges."""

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
        bottom, top = resolution.axes.freq_lo_mhz, resolution.axes.freq_hi_mhz
        for low, high in self.ranges:
            if low == high or high < bottom or low > top or (low < bottom and high > top):
                raise Misfit(
                    f"rf_pipelines refuses the range {low:g} to {high:g} MHz; give one inside the band"
                )


class FineChannelTransform(Transform):
    """A transform for the pattern that repeats every 16 channels in CHIME's data."""

    needs_plane: ClassVar[bool] = False

    window: Window = 0  # has no effect, but rf_pipelines' files hold it

    def fitted(self, resolution: Resolution) -> Self:
        if resolution.nfreq % len(RIPPLE):
            raise Misfit(f"{resolution.nfreq} channels do not come in groups of 16; remove this step")
        return self

    def check_exportable(self, resolution: Resolution) -> None:
        if resolution.nfreq != 16384 or isinstance(self.window, str):
            raise Misfit("rf_pipelines runs it only on 16384 channels; move it out of the subpipeline")


class SpikeMask(FineChannelTransform):
    """Mask the last of every 16 channels."""

    kind = "spike_mask"
    rf_class = "chime_16k_spike_mask"
    rf_keys = ("nt_chunk",)

    def apply(self, frame: Frame, intensity_needed: bool) -> list[float]:
        return [frame.mask_channels(np.arange(frame.resolution.nfreq) % 16 == 15)]


class Derippler(FineChannelTransform):
    """Divide out the gain of the fine channels."""

    kind = "derippler"
    rf_class = "chime_16k_derippler"
    rf_keys = ("fudge_factor", "nt_chunk")

    fudge_factor: float = Field(1.0, ge=-1, le=2)

    def labels(self) -> list[str]:
        return []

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
            flagged = plane.scratch.words("flagged", plane.resolution.nfreq, plane.nt)
            near_masked(plane.weights, plane.nt, self.channels, self.samples, flagged)
            masked += plane.mask(flagged)
        return [masked]
