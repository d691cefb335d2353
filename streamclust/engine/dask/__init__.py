"""The stages that Dask workers can share: reading, sampling and scanning the parts of a source."""
