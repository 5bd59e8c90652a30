"""Chains as files: our YAML, the JSON of rf_pipelines, and what L1 demands of a chain.

Read `layers.py` first. It reads a file, the files that it extends and the flags, as a stack of layers.
`stacking.py` makes one list of steps of them, and `steps.py` expands its groups, repeats and named values.
`writing.py` goes the other way, through `rf_pipelines.py` and `l1.py` for a chain that is exported.
"""
