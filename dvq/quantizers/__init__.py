"""Quantizers of plain vectors. Each is a module of its name, with a class of its name."""

NAMES = ["memoryless", "product", "residual", "additive", "tree", "gain-shape"]
