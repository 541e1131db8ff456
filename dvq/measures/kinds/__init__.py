"""The measures. Each file holds one `Measure`, and its name is the one that users type."""
