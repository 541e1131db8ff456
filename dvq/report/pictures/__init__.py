"""Quantizers and JPEG decoders, measured on pictures, and their page."""
