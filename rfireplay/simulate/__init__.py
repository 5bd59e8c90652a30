"""Synthetic acquisitions: a receiver, interference and bursts, written as CHIME would have.

Read `acquisition.py` first, which writes the files. `scene.py` says what they hold, `presets.py` names the
usual scenes, and `receiver.py` makes each chunk, with the RFI of `interference.py`. A new kind of RFI is a
function there and a line in `presets.py`.

No replay imports this package. Its names are loaded when they are first used, so that
`rfireplay simulate --help` can list the presets without waiting for numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "acquisition": ["FILE_NAME", "simulate_acquisition", "size_in_bytes"],
        "presets": ["INGREDIENTS", "PRESETS", "STORMS", "ingredient_names"],
    },
)
