"""The run directory: writing and reading."""
