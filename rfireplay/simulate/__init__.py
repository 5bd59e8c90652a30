"""Synthetic acquisitions: a receiver, interference and bursts, written as CHIME would have.

Read `acquisition.py` first. No replay imports this package. Its names are loaded when they are first used,
so that `rfireplay simulate --help` can list the presets without waiting for numba.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach(
    __name__,
    submod_attrs={
        "acquisition": ["simulate_acquisition", "size_in_bytes"],
        "presets": ["INGREDIENTS", "PRESETS", "STORMS", "ingredient_names"],
        "truth": ["FILE_NAME"],
    },
)
