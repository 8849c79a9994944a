"""What `jaxew.dask` runs on."""
