"""The search for a hotfix that ends a storm and keeps the bursts. `tune.py` has the whole course."""
