"""The bases of all transforms, the kinds of value that their keys take, and the subpipeline.

A transform sees the intensity I and the weights W >= 0 of a window, by channel and time. A sample is masked
where W is 0. Clippers and masks set weights to 0, and detrenders subtract from I.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from rfireplay.array_types import Words
from rfireplay.chain.frame import Frame, Misfit, Plane, Resolution
from rfireplay.chain.input_window import InputWindow
from rfireplay.kernels.chain.bitmask import weights_above

MAX_WINDOW = 2**22
MAX_FACTOR = 2**16
AUTO_WINDOW_VALUES = 2**25  # a window given in seconds holds at most this many samples in all channels
# Our names for the keys of rf_pipelines, where they differ by more than letter case.
RF_NAMES = {
    "nt_chunk": "window",
    "polydeg": "degree",
    "nbins": "bins",
    "mask_ranges": "ranges",
    "mask_path": "file",
    "nfreq_out": "channels",
    "nds_out": "total_dt",
}


def _axis(value: Any) -> Any:
    """Also takes rf_pipelines' names, such as AXIS_NONE."""
    if not isinstance(value, str):
        return value
    word = value.strip().lower().removeprefix("axis_")
    return {"frequency": "freq", "none": "all"}.get(word, word)


def _window(value: Any) -> int | str:
    text = str(value).strip().lower()
    if seconds := re.fullmatch(r"(\d{1,6}(?:\.\d*)?|\.\d+) ?s", text):
        return f"{float(seconds[1]):g} s"
    if re.fullmatch(r"\d{1,9}(\.0*)?", text) and float(text) <= MAX_WINDOW:
        return int(float(text))
    raise ValueError(f"give a number of samples up to {MAX_WINDOW}, or a time like '2 s'")


def _factor_or_all(value: Any) -> int | str:
    text = str(value).strip().lower()
    if text == "all":
        return text
    if re.fullmatch(r"\d{1,9}(\.0*)?", text) and 1 <= float(text) <= MAX_FACTOR:
        return int(float(text))
    raise ValueError(f"give a whole number from 1 to {MAX_FACTOR}, or 'all'")


Axis = Annotated[Literal["time", "freq", "all"], BeforeValidator(_axis)]
LineAxis = Annotated[Literal["time", "freq"], BeforeValidator(_axis)]
FreqAxis = Annotated[Literal["freq"], BeforeValidator(_axis)]
Window = Annotated[int | str, BeforeValidator(_window)]
Factor = Annotated[int, Field(ge=1, le=MAX_FACTOR)]
FactorOrAll = Annotated[int | str, BeforeValidator(_factor_or_all)]


class Transform(BaseModel):
    """One step of a chain. Its fields are its keys in a config."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    kind: ClassVar[str]  # its name in our configs
    rf_class: ClassVar[str | None] = None  # its name in rf_pipelines, if it exists there
    rf_keys: ClassVar[tuple[str, ...]] = ()  # the keys of its JSON there
    needs_plane: ClassVar[bool] = True  # if False, `apply` uses only what any `Frame` offers
    masks: ClassVar[bool] = True  # if False, it never does, and `apply` returns no amount
    judges_intensity: ClassVar[bool] = False  # whether what it masks depends on the intensity
    work_bytes: ClassVar[int] = 0  # the memory that it needs for each value in its window

    def config_keys(self) -> dict[str, Any]:
        """Its keys and values as a config gives them, without the steps inside it."""
        return self.model_dump(mode="json", exclude={"steps"}, exclude_none=self.model_extra is None)

    def fitted(self, resolution: Resolution) -> Self:
        """This step with values that depend on the data filled in. Raises `Misfit`."""
        return self

    def span(self, resolution: Resolution) -> int:
        """The stream can be cut at multiples of this many original samples."""
        return resolution.dt

    def labels(self) -> list[str]:
        """A name for each amount that `apply` returns."""
        return [self.title()] if self.masks else []

    def title(self) -> str:
        """Its name, with the keys that tell it from other steps of its kind."""
        return self.kind

    def remarks(self, resolution: Resolution) -> list[str]:
        """What the user must be told of this fitted step, such as that it does nothing to this data."""
        return []

    def reads_intensity(self) -> bool:
        return self.judges_intensity

    def apply(self, frame: Any, intensity_needed: bool) -> list[float]:
        """Work on a `Plane` (or any `Frame`) and return how much was masked.

        Unless `intensity_needed`, nothing will look at the intensity afterwards.
        """
        assert not self.masks, "a step that masks must define apply"
        return []

    def check_exportable(self, resolution: Resolution) -> None:
        """Raise `Misfit` if rf_pipelines cannot do this."""
        if self.rf_class is None:
            raise Misfit("rf_pipelines has no such transform", "remove it")


class Windowed(Transform):
    """A transform that treats each window of the stream alone."""

    window: Window = 0  # in original samples; 0 for a transform that works per time sample

    def per_sample(self) -> bool:
        """Whether it needs no window."""
        return False

    def cell_samples(self) -> int:
        return 1

    @property
    def length(self) -> int:
        assert isinstance(self.window, int), "only a fitted transform has a length"
        return self.window

    def fitted(self, resolution: Resolution) -> Self:
        window = self.window
        unit = resolution.dt * self.cell_samples()
        if isinstance(window, str):
            most = min(MAX_WINDOW, AUTO_WINDOW_VALUES // resolution.axes.nfreq)
            wanted = max(1, float(window.removesuffix(" s")) / resolution.axes.dt_s)
            window = math.lcm(unit, 2 ** max(10, min(round(math.log2(wanted)), most.bit_length() - 1)))
        if not window and not self.per_sample():
            raise Misfit("it has no window", "give one, like `window: 4096`")
        if window % unit:
            raise Misfit(
                f"its window of {window} is not a multiple of its {unit} samples per cell", "make it one"
            )
        return self.model_copy(update={"window": window})

    def span(self, resolution: Resolution) -> int:
        return resolution.dt * self.cell_samples() if self.per_sample() else self.length

    def check_exportable(self, resolution: Resolution) -> None:
        super().check_exportable(resolution)
        unit = 8 * resolution.dt * self.cell_samples()
        if isinstance(self.window, str) or self.window % unit:
            raise Misfit(f"rf_pipelines needs a window in samples that is a multiple of {unit}", "give one")


class OutlierMask(Windowed):
    """A transform that masks by the intensity of each window, and changes nothing if it finds nothing."""

    judges_intensity: ClassVar[bool] = True

    window: Window = 4096

    def clip(self, plane: Plane) -> float:
        """Work on one window, and return how much was masked."""
        raise NotImplementedError

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        masked = 0.0
        settings = (self.kind, *self.__dict__.values())
        for plane in frame.windows(self.length):
            # A step that found nothing will find nothing until something else changes the window.
            # That spares most of the 108 clippers of CHIME's chain.
            if settings not in plane.settled:
                plane.settled.add(settings)
                masked += self.clip(plane)
        return [masked]


def check_factors(*factors: int) -> None:
    for factor in factors:
        if factor not in (1, 2, 4) and factor % 8:
            raise Misfit(f"rf_pipelines cannot downsample by {factor}", "use 1, 2, 4 or a multiple of 8")


def apply_all(steps: Sequence[Transform], frame: Frame, intensity_needed: bool) -> list[float]:
    """Run the steps in turn. A detrender can skip its subtraction if nothing later reads the intensity."""
    last_reader = max((i for i, step in enumerate(steps) if step.reads_intensity()), default=-1)
    return [
        amount
        for i, step in enumerate(steps)
        for amount in step.apply(frame, intensity_needed or i < last_reader)
    ]


def for_each(steps: Sequence[Transform], action: Callable[[Transform], Any]) -> tuple[Any, ...]:
    """The result of `action` for each step. A `Misfit` says which step raised it."""
    results = []
    for number, step in enumerate(steps, 1):
        try:
            results.append(action(step))
        except Misfit as misfit:
            raise Misfit(f"step {number} ({step.kind}): {misfit.cause}", misfit.remedy) from None
    return tuple(results)


class Subpipeline(Transform):
    """Run `steps` on a downsampled copy, and mask what they masked. A factor of 0 is not given.

    Each cell of the copy has W' = sum(W) and I' = sum(W I) / W'. Afterwards all the samples of a cell are
    masked if W' <= `w_cutoff`. The intensity outside never changes, so a detrender inside only helps the
    clippers. This is section 2 of the paper, whose equation 2 has the mean weight where rf_pipelines has the
    sum.
    """

    kind = "subpipeline"
    rf_class = "wi_sub_pipeline"
    rf_keys = ("nfreq_out", "nds_out", "Df", "Dt", "w_cutoff")
    needs_plane = False

    channels: int = Field(default=0, ge=0, le=2**20)  # of the copy
    df: int = Field(default=0, ge=0, le=MAX_FACTOR)
    total_dt: int = Field(default=0, ge=0, le=MAX_FACTOR)  # original samples in one sample of the copy
    dt: int = Field(default=0, ge=0, le=MAX_FACTOR)
    w_cutoff: float = Field(default=0, ge=0)
    steps: tuple[Transform, ...] = ()

    def factors(self, resolution: Resolution) -> tuple[int, int]:
        df = self.df or (max(1, resolution.nfreq // self.channels) if self.channels else 1)
        dt = self.dt or (max(1, self.total_dt // resolution.dt) if self.total_dt else 1)
        if self.channels and self.channels * df != resolution.nfreq:
            how = f" by df {df}" if self.df else ""
            raise Misfit(
                f"{resolution.nfreq} channels cannot be downsampled{how} to {self.channels}",
                "give `channels` a number that divides them",
            )
        if self.total_dt and self.total_dt != resolution.dt * dt:
            raise Misfit(
                f"total_dt {self.total_dt} is not dt {dt} times the {resolution.dt} here", "give only one"
            )
        return df, dt

    def inner_resolution(self, resolution: Resolution) -> Resolution:
        return resolution.downsampled(*self.factors(resolution))

    def with_steps(self, steps: tuple[Transform, ...]) -> Self:
        return self.model_copy(update={"steps": steps})

    def fitted(self, resolution: Resolution) -> Self:
        inner = self.inner_resolution(resolution)
        return self.with_steps(for_each(self.steps, lambda step: step.fitted(inner)))

    def span(self, resolution: Resolution) -> int:
        inner = self.inner_resolution(resolution)
        return math.lcm(inner.dt, *(step.span(inner) for step in self.steps))

    def labels(self) -> list[str]:
        inner = [label for step in self.steps for label in step.labels()]
        return [*inner, "w_cutoff"] if self.w_cutoff > 0 else inner

    def remarks(self, resolution: Resolution) -> list[str]:
        inner = self.inner_resolution(resolution)
        return [f"has a {step.kind} that {remark}" for step in self.steps for remark in step.remarks(inner)]

    def reads_intensity(self) -> bool:
        return any(step.reads_intensity() for step in self.steps)

    def flagged_in(self, copy: Plane) -> Words:
        """The cells of the finished copy that are to be masked outside it."""
        flagged = copy.blank_mask()
        weights_above(copy.weights, copy.nt, self.w_cutoff, flagged)
        return np.invert(flagged, out=flagged)

    def apply(self, frame: InputWindow | Plane, intensity_needed: bool) -> list[float]:
        df, dt = self.factors(frame.resolution)
        copy = frame.downsampled(df, dt)
        amounts = apply_all(self.steps, copy, intensity_needed=False)
        flagged = self.flagged_in(copy)
        if self.w_cutoff > 0:
            amounts.append(copy.mask(flagged))
        # The inner steps counted weights. Share out what was lost here in the same proportion.
        masked = frame.mask(flagged, df, dt)
        inner = sum(amounts)
        return [masked * amount / inner if inner else 0.0 for amount in amounts]

    def check_exportable(self, resolution: Resolution) -> None:
        check_factors(*self.factors(resolution))
        inner = self.inner_resolution(resolution)
        for_each(self.steps, lambda step: step.check_exportable(inner))
