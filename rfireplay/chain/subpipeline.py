"""A chain within the chain, run on a downsampled copy."""

import math
from typing import Self

import numpy as np
from pydantic import Field

from rfireplay.array_types import Words
from rfireplay.chain.input_window import InputWindow
from rfireplay.chain.plane import Plane
from rfireplay.chain.resolution import Misfit, Resolution
from rfireplay.chain.transform import MAX_FACTOR, Transform, apply_all, check_factors, for_each
from rfireplay.kernels.chain.bitmask import weights_above


class Subpipeline(Transform):
    """Run `steps` on a downsampled copy, and mask what they masked. A factor of 0 is not given."""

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
                f"{resolution.nfreq} channels cannot be downsampled{how} to {self.channels}; "
                "give `channels` a number that divides them"
            )
        if self.total_dt and self.total_dt != resolution.dt * dt:
            raise Misfit(
                f"total_dt {self.total_dt} is not dt {dt} times the {resolution.dt} here; give only one"
            )
        return df, dt

    def inner_resolution(self, resolution: Resolution) -> Resolution:
        return resolution.downsampled(*self.factors(resolution))

    def with_steps(self, steps: tuple[Transform, ...]) -> Self:
        return self.model_copy(update={"steps": steps})

    def fitted(self, resolution: Resolution) -> Self:
        return self.with_steps(for_each(self.steps, "fitted", self.inner_resolution(resolution)))

    def span(self, resolution: Resolution) -> int:
        inner = self.inner_resolution(resolution)
        return math.lcm(inner.dt, *(step.span(inner) for step in self.steps))

    def labels(self) -> list[str]:
        return [label for step in self.steps for label in step.labels()] + ["w_cutoff"] * (self.w_cutoff > 0)

    def remarks(self, resolution: Resolution) -> list[str]:
        inner = self.inner_resolution(resolution)
        return [f"has a {step.kind} that {remark}" for step in self.steps for remark in step.remarks(inner)]

    def reads_intensity(self) -> bool:
        return any(step.reads_intensity() for step in self.steps)

    def title(self) -> str:
        return self.kind

    def flagged_in(self, copy: Plane) -> Words:
        """The cells of the finished copy that are to be masked outside it."""
        flagged = copy.scratch.words("flagged", copy.resolution.nfreq, copy.nt)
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
        masked, inner = frame.mask(flagged, df, dt), sum(amounts)
        return [masked * amount / inner if inner else 0.0 for amount in amounts]

    def check_exportable(self, resolution: Resolution) -> None:
        check_factors(*self.factors(resolution))
        for_each(self.steps, "check_exportable", self.inner_resolution(resolution))
