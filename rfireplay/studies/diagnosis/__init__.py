"""`diagnose`: from a run's storms to their culprit and a simple hotfix. Read `api.py` first.

`storms.py` says what a storm is, and `culprits.py` finds what causes one. `tune` uses both as well.
`tracing.py` follows events back along their sweeps, to learn how much of their S/N the culprit supplies.
`thresholds.py` has every number that decides a diagnosis, with its reason.
"""
