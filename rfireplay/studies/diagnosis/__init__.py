"""`diagnose`: storms, their culprits and a simple hotfix. Read `api.py` first."""
