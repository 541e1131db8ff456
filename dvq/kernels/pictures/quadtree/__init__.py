"""The kernels of the quadtree codec. All that a decoder runs here is part of a stored format."""
