"""The loops of the search. Samples pass `weighting.py`, `rings.py`, `partial_sums.py` and `triggers.py`."""
