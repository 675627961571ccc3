"""Dense linear algebra on Dask arrays."""
