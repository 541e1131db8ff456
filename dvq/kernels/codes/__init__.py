"""Kernels for codes of several symbols, and for cells with a limit on their size."""
