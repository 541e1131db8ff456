"""Locations, outputs that appear whole, zarr chunks, and the stored formats."""
