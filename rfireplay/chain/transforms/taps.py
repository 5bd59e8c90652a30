"""Steps of production chains that change no data. They are kept so that a chain can be exported again."""

from typing import Any, ClassVar

from pydantic import ConfigDict, Field

from rfireplay.chain.frame import Misfit, Resolution
from rfireplay.chain.transforms.base import Transform

# Our configs ignore letter case, and these keys of rf_pipelines have a capital.
_CAPITALS = {key.lower(): key for key in ("L1b_config", "Dt1", "Dt2", "Df2")}


class Tap(Transform):
    needs_plane: ClassVar[bool] = False
    masks: ClassVar[bool] = False


class MaskCounter(Tap):
    """Where L1 measures the mask. It stores the mask of the last one in its files."""

    kind = "mask_counter"
    rf_class = "mask_counter"
    rf_keys = ("where", "nt_chunk")

    where: str
    window: int = Field(default=1024, ge=1)


class PulsarWriter(Tap):
    """Where L1 saves data for the slow-pulsar search."""

    kind = "slow_pulsar_writer"
    rf_class = "chime_slow_pulsar_writer"
    rf_keys = ("nt_chunk", "nfreq_out", "ntime_out", "nbins", "base_path", "name")

    window: int = Field(default=1024, ge=1)
    # These are optional in rf_pipelines, and are written out only where they were given.
    channels: int | None = None
    ntime_out: int | None = None
    bins: int | None = None
    base_path: str | None = None
    name: str | None = None


class OpaqueTap(Tap):
    """A tap whose keys, whatever they are, pass through under rf_pipelines' names.

    Its `rf_keys` are those without which rf_pipelines does not load it.
    """

    model_config = ConfigDict(extra="allow")

    def check_exportable(self, resolution: Resolution) -> None:
        if missing := [key for key in self.rf_keys if key not in self.rf_values()]:
            raise Misfit(f"rf_pipelines needs the key {missing[0]!r}", "add it")

    def rf_values(self) -> dict[str, Any]:
        return {_CAPITALS.get(key, key): value for key, value in (self.model_extra or {}).items()}


class Plotter(OpaqueTap):
    kind = "plotter"
    rf_class = "plotter_transform"


class BonsaiCpp(OpaqueTap):
    kind = "bonsai_cpp"
    rf_class = "bonsai_dedisperser_cpp"


class BonsaiPython(OpaqueTap):
    kind = "bonsai_python"
    rf_class = "bonsai_dedisperser_python"


class FileWriter(OpaqueTap):
    kind = "file_writer"
    rf_class = "chime_file_writer"
    rf_keys = ("filename", "clobber", "bitshuffle", "nt_chunk")


class ChunkWriter(OpaqueTap):
    kind = "chunk_writer"
    rf_class = "chime_assembled_chunk_file_writer"
    rf_keys = ("filename", "clobber")


class Checksummer(OpaqueTap):
    kind = "checksummer"
    rf_class = "chime_checksummer"


class SpectrumAnalyzer(OpaqueTap):
    kind = "spectrum_analyzer"
    rf_class = "spectrum_analyzer"
    rf_keys = ("Dt1", "Dt2")


class StripeAnalyzer(OpaqueTap):
    kind = "stripe_analyzer"
    rf_class = "chime_16k_stripe_analyzer"
    rf_keys = ("Dt1", "Df2", "Dt2")


class VarianceEstimator(OpaqueTap):
    kind = "variance_estimator"
    rf_class = "variance_estimator"
    rf_keys = ("var_filename", "v1_chunk", "v2_chunk", "nt_chunk")


class Packetizer(OpaqueTap):
    kind = "packetizer"
    rf_class = "chime_packetizer"


ALL_TAPS: tuple[type[Tap], ...] = (MaskCounter, PulsarWriter, *OpaqueTap.__subclasses__())
