"""numba kernels: arrays in, arrays out. No Dask, no zarr, no files."""
