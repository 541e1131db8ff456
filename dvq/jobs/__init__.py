"""Job files, and the commands that they chain."""
