"""The figures of an evaluation, and its page."""
