"""Schemes in which earlier blocks, or a class, choose the codebook."""
