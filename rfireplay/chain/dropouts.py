"""Samples that were filled in, where packets were lost or an earlier cleaner was at work."""

from typing import ClassVar

from rfireplay.chain.plane import Plane
from rfireplay.chain.transform import Window, Windowed
from rfireplay.kernels.chain.robust import find_dropouts


def mask_dropouts(plane: Plane) -> float:
    flagged = plane.scratch.words("flagged", plane.resolution.nfreq, plane.nt)
    return plane.mask(flagged) if find_dropouts(plane.arrays, plane.nt, flagged) else 0


class DropoutMask(Windowed):
    """Mask the runs of one value in a channel that are too long to be noise. It goes before detrenders."""

    kind = "dropout_mask"
    judges_intensity: ClassVar[bool] = True

    window: Window = 4096

    def apply(self, frame: Plane, intensity_needed: bool) -> list[float]:
        return [sum(map(mask_dropouts, frame.windows(self.length)))]
