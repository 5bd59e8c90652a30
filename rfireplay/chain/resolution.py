"""The resolution at which a step of the chain sees the data."""

from dataclasses import dataclass, replace

from rfireplay.samples import Axes


class Misfit(ValueError):
    """A step cannot work on this resolution. The message gives the cause and the remedy."""


@dataclass(frozen=True)
class Resolution:
    axes: Axes  # of the original stream
    df: int = 1  # original channels in one channel here
    dt: int = 1  # original samples in one sample here

    @property
    def nfreq(self) -> int:
        return self.axes.nfreq // self.df

    def downsampled(self, df: int, dt: int) -> "Resolution":
        if self.nfreq % df:
            raise Misfit(f"df {df} does not divide the {self.nfreq} channels here; choose one that does")
        return replace(self, df=self.df * df, dt=self.dt * dt)
