"""Quantizers of plain vectors. They know nothing of pictures or of Dask."""
