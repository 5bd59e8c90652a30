"""A chain within the chain, run on a downsampled copy."""

import math
from typing import Self

import numpy as np
from pydantic import Field

from rfireplay.kernels.bitmask import weights_above

from .frame import Frame
from .resolution import Misfit, Resolution
from .transform import MAX_FACTOR, Transform, apply_all, check_factors, for_each


class Subpipeline(Transform):
    """Run `steps` on a downsampled copy, and mask what they masked. A factor of 0 is not given."""

    kind = "subpipeline"
    rf_class = "wi_sub_pipeline"
    rf_keys = ("nfreq_out", "nds_out", "Df", "Dt", "w_cutoff")
    needs_plane = False

    channels: int = Field(0, ge=0, le=2**20)  # of the copy
    df: int = Field(0, ge=0, le=MAX_FACTOR)
    total_dt: int = Field(0, ge=0, le=MAX_FACTOR)  # original samples in one sample of the copy
    dt: int = Field(0, ge=0, le=MAX_FACTOR)
    w_cutoff: float = Field(0, ge=0)
    steps: tuple[Transform, ...] = ()

    def factors(self, grid: Resolution) -> tuple[int, int]:
        df = self.df or (max(1, grid.nfreq // self.channels) if self.channels else 1)
        dt = self.dt or (max(1, self.total_dt // grid.dt) if self.total_dt else 1)
        if self.channels and self.channels * df != grid.nfreq:
            how = f" by df {df}" if self.df else ""
            raise Misfit(
                f"{grid.nfreq} channels cannot be downsampled{how} to {self.channels}; change that, "
                "or use `--chain generic`, which fits any data"
            )
        if self.total_dt and self.total_dt != grid.dt * dt:
            raise Misfit(f"total_dt {self.total_dt} is not dt {dt} times the {grid.dt} here; give only one")
        return df, dt

    def inner_grid(self, grid: Resolution) -> Resolution:
        return grid.downsampled(*self.factors(grid))

    def with_steps(self, steps: tuple[Transform, ...]) -> Self:
        return self.model_copy(update={"steps": steps})

    def fitted(self, grid: Resolution) -> Self:
        return self.with_steps(for_each(self.steps, "fitted", self.inner_grid(grid)))

    def span(self, grid: Resolution) -> int:
        inner = self.inner_grid(grid)
        return math.lcm(inner.dt, *(step.span(inner) for step in self.steps))

    def labels(self) -> list[str]:
        return [label for step in self.steps for label in step.labels()] + ["w_cutoff"] * (self.w_cutoff > 0)

    def reads_intensity(self) -> bool:
        return any(step.reads_intensity() for step in self.steps)

    def apply(self, frame: Frame, intensity_needed: bool) -> list[float]:
        df, dt = self.factors(frame.grid)
        copy = frame.downsampled(df, dt)
        amounts = apply_all(self.steps, copy, intensity_needed=False)
        flagged = copy.scratch.words("flagged", copy.grid.nfreq, copy.nt)
        weights_above(copy.weights, copy.nt, self.w_cutoff, flagged)
        np.invert(flagged, out=flagged)
        if self.w_cutoff > 0:
            amounts.append(copy.erase(flagged))
        # The inner steps counted weights. Share out what was lost here in the same proportion.
        masked, inner = frame.erase(flagged, df, dt), sum(amounts)
        return [masked * amount / inner if inner else 0.0 for amount in amounts]

    def check_exportable(self, grid: Resolution) -> None:
        check_factors(*self.factors(grid))
        for_each(self.steps, "check_exportable", self.inner_grid(grid))
