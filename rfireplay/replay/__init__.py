"""Segments, the dask graph, clusters and resuming."""
