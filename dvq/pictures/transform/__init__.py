"""The transform coder."""
