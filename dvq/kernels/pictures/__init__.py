"""Kernels for blocks on a grid."""
