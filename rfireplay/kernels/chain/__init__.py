"""The loops of the RFI chain. `moments.py` and `clippers.py` do most of the work of CHIME's."""
