"""A faiss index of four parts: transforms, a coarse quantizer, a code and a refinement.

The trained state lives in an empty faiss object in the driver. Workers get plain arrays from it.
"""
