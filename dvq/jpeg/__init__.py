"""JPEG coefficients in, restored pictures out; and the design of the decoders that do it."""
