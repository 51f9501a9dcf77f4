"""Runs that write files: on threads, on a Dask cluster, in shards, and as Slurm jobs."""
