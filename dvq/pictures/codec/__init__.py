"""Pictures to .dvq files and back."""
