"""An inverted index: a coarse codebook, and codes of what it leaves."""
