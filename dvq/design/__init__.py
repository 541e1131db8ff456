"""Codebook design: statistics, and the solves that turn them into codewords."""
