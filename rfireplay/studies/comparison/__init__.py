"""`compare`: variants of a chain on the same data, side by side. Read `api.py` first.

`variants.py` makes the chains that are to be replayed. `differences.py` finds what their runs have in common,
and how they differ within that. `result.py` is what the user gets.
"""
