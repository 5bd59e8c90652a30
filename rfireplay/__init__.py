"""Replay saved radio-telescope intensity through CHIME/FRB's RFI chain and a dedispersion search.

Start with `run`, which replays files into a run directory, or with `open_run`, which reads one.
The names in `__all__` are the public API. Everything else may change between releases.
"""

import lazy_loader as _lazy_loader

__version__ = "0.3.0"

# The names are listed in __init__.pyi, where type checkers see them too. Each is imported when it is
# first used, so that `rfireplay --help` does not wait for NumPy.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
