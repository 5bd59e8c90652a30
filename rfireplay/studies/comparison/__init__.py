"""`compare`: variants of a chain on the same data, side by side. Read `api.py` first."""
