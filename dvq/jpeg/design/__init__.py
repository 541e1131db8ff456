"""Training examples and normal equations for learned decoders."""
