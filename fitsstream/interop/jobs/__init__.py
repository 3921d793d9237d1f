"""Work on many processes or a Dask cluster."""
