"""The chain rule through each stage, for tuning all stages together.

A kernel here takes a stage's inputs and `after`, the slope of the final error in each of its output pixels.
It adds to `before`, the slope in each input pixel, and to `gradient`, float32 (rows, terms, 8), the slope in
each weight for each tile.
"""
