"""Where tasks run: in local processes, on a dask cluster, or in jobs of a Slurm or PBS queue.

Read `graph.py` first, for what a task is and what every kind of worker provides.
"""
