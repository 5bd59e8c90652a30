"""Planning a job from headers alone: which beams, with which recipe, cut into which segments.

Read `job.py` first. `layout.py` turns a job into the entries of a manifest.
"""
