"""dask_config."""
