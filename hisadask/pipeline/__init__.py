"""Stages as Dask tasks, passes, resuming and the survey."""
