"""From the bytes of a JPEG file to its tables and coefficients."""
