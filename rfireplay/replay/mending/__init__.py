"""Bringing a stored run up to date with its input, while keeping every segment that is still right.

Read `resume.py` first. `timelines.py` finds the recorded data in the input, `changes.py` compares the two,
and `revision.py` decides what must be replayed.
"""
