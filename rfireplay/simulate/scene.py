"""What a simulated acquisition holds."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from rfireplay.bursts import Burst, load_injections
from rfireplay.errors import InputError, suggest
from rfireplay.formats import COARSE_CHANNELS, COUNTS_PER_SAMPLE, NT_CHUNK, chime_axes
from rfireplay.samples import Axes
from rfireplay.simulate.presets import INGREDIENTS, PRESETS
from rfireplay.text import validate

PACKET = 16  # samples
NEIGHBOUR_CHANCE = 0.3  # that a drawn burst is in the next beam too
NEIGHBOUR_GAIN = 0.6  # of its S/N there

Megahertz = Annotated[float, Field(ge=400, le=800)]


class Scene(BaseModel):
    """Everything that decides the bytes of a simulated acquisition."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    seed: int = Field(0, ge=0)
    seconds: float = Field(16.0, gt=0, le=86_400)
    channels: int = Field(1024, ge=1024, le=16_384, multiple_of=COARSE_CHANNELS)
    beams: tuple[Annotated[int, Field(ge=0, le=3255)], ...] = Field((72,), min_length=1)
    format: Literal["msgpack", "hdf5"] = "msgpack"
    ingredients: tuple[str, ...] = ()
    storm_mhz: tuple[Megahertz, Megahertz] = (424.0, 432.0)
    storm_level: float = Field(1.0, gt=0, le=20)
    pulsar_period_s: float = Field(0.7145, ge=0.02, le=1000)
    pulsar_dm: float = Field(26.8, ge=0, le=3000)
    pulsar_snr: float = Field(15.0, ge=1, le=10_000)
    bursts: tuple[Burst, ...] = ()

    @field_validator("ingredients")
    @classmethod
    def _known(cls, names: tuple[str, ...]) -> tuple[str, ...]:
        for name in names:
            if name not in INGREDIENTS:
                raise ValueError(f"there is no {name!r}; {suggest(name, INGREDIENTS)}")
        return tuple(name for name in INGREDIENTS if name in names)

    @field_validator("beams", "storm_mhz")
    @classmethod
    def _ascending(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if len(set(values)) < len(values):
            raise ValueError("a value is given twice; make them differ")
        return tuple(sorted(values))

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.channels == COARSE_CHANNELS and {"storm", "roaming"} & set(self.ingredients):
            raise ValueError("a storm hops within coarse channels; use 2048 or more channels")
        for burst in self.bursts:
            if burst.beam not in (None, *self.beams):
                raise ValueError(f"a burst is in beam {burst.beam}; add that beam, or move the burst")
            if burst.time_s > self.duration_s:
                raise ValueError(f"a burst arrives at {burst.time_s:g} s, after the end; add seconds")
        return self

    @property
    def axes(self) -> Axes:
        return chime_axes(self.nupfreq)

    @property
    def nupfreq(self) -> int:
        return self.channels // COARSE_CHANNELS

    @property
    def nchunks(self) -> int:
        return math.ceil(self.seconds / (NT_CHUNK * self.axes.dt_s))

    @property
    def duration_s(self) -> float:
        """`seconds`, rounded up to whole chunks."""
        return self.nchunks * NT_CHUNK * self.axes.dt_s

    @property
    def noise(self) -> float:
        """Radiometer noise over the mean: 1 / sqrt(2 * bandwidth * time) for two polarisations."""
        return math.sqrt(self.nupfreq / (2 * COUNTS_PER_SAMPLE))

    def rng(self, purpose: str, *key: int) -> np.random.Generator:
        """Draws of their own for each purpose, so that one ingredient never changes another."""
        return np.random.default_rng([self.seed, int.from_bytes(purpose.encode()), *key])

    def pulsar_pulses(self) -> list[Burst]:
        """The pulsar is in the first beam, and its pulses vary in brightness."""
        if "pulsar" not in self.ingredients:
            return []
        rng = self.rng("pulsar")
        period = self.pulsar_period_s
        times = np.arange(rng.uniform(0, period), self.duration_s + self.axes.sweep_s(self.pulsar_dm), period)
        snrs = self.pulsar_snr * rng.lognormal(0, 0.3, len(times))
        width = min(0.01 * period, 0.03)
        return [
            Burst(time_s, self.pulsar_dm, width, snr, spectral_index=-1.5, beam=self.beams[0])
            for time_s, snr in zip(times.tolist(), snrs.tolist(), strict=True)
        ]


def make_scene(preset: str = "day", **changes: Any) -> Scene:
    """A preset with changes. `bursts` is None or anything that `load_injections` takes."""
    preset = str(preset).replace("-", "_")
    if preset.lower() not in PRESETS:
        raise InputError(f"there is no scene {preset!r}; {suggest(preset, PRESETS)}")
    values = PRESETS[preset.lower()] | changes
    injections = load_injections(values.pop("bursts", None))
    scene = validate(Scene, values | {"bursts": injections.listed}, "the scene")
    if not injections.population:
        return scene
    rng = scene.rng("beams")
    bursts = []
    drawn = injections.population.draw(scene.axes, [(0, scene.duration_s)], (scene.seed,))
    for i, burst in enumerate(drawn):
        place = i % len(scene.beams)
        bursts.append(replace(burst, beam=scene.beams[place]))
        if rng.random() < NEIGHBOUR_CHANCE and len(scene.beams) > 1:
            neighbour = scene.beams[place - 1 if place else 1]
            bursts.append(replace(burst, beam=neighbour, snr=float(f"{burst.snr * NEIGHBOUR_GAIN:.5g}")))
    return scene.model_copy(update={"bursts": tuple(bursts)})
