"""Steps of production chains that change no data. They are kept so that a chain can be exported again."""

from typing import Any, ClassVar

from pydantic import ConfigDict, Field

from .frame import Frame
from .transform import Transform


class Tap(Transform):
    needs_plane: ClassVar[bool] = False

    def labels(self) -> list[str]:
        return []

    def apply(self, frame: Frame, intensity_needed: bool) -> list[float]:
        return []


class MaskCounter(Tap):
    """Where L1 measures the mask. It stores the one named `after_rfi` in its files."""

    kind = "mask_counter"
    rf_class = "mask_counter"
    rf_keys = ("where", "nt_chunk")

    where: str
    window: int = Field(default=1024, ge=1)


class PulsarWriter(Tap):
    """Where L1 saves data for the slow-pulsar search."""

    kind = "slow_pulsar_writer"
    rf_class = "chime_slow_pulsar_writer"
    rf_keys = ("nt_chunk",)

    window: int = Field(1024, ge=1)


class OpaqueTap(Tap):
    """A tap whose keys, whatever they are, pass through under rf_pipelines' names."""

    model_config = ConfigDict(extra="allow")

    def rf_values(self) -> dict[str, Any]:
        # Our configs ignore letter case, and this is the one key of theirs that has a capital.
        return {key.replace("l1b_", "L1b_"): value for key, value in (self.model_extra or {}).items()}


class Plotter(OpaqueTap):
    kind = "plotter"
    rf_class = "plotter_transform"


class BonsaiCpp(OpaqueTap):
    kind = "bonsai_cpp"
    rf_class = "bonsai_dedisperser_cpp"


class BonsaiPython(OpaqueTap):
    kind = "bonsai_python"
    rf_class = "bonsai_dedisperser_python"
