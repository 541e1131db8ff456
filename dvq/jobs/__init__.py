"""Job files: reading, checking and running them, here or on a cluster."""
