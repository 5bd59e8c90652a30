"""Numba functions on plain arrays: no I/O and no config."""
