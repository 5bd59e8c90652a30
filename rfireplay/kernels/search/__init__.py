"""The loops of the search, in the order in which a sample meets them. Read `rings.py` first.

`weighting.py` or `mask_filler.py` weights the channels. `rings.py` and `partial_sums.py` dedisperse them.
`pulse_filters.py` and `triggers.py` find the highest S/N, `fitting.py` measures each peak again, and
`grouping.py` keeps one candidate for each pulse.
"""
