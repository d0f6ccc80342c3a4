"""The processes that do the runs, on this machine or under Dask."""
