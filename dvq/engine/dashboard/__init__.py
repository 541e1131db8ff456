"""A job's status, and its page on the scheduler."""
