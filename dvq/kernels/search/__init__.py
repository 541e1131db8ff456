"""The search for the nearest codewords."""
