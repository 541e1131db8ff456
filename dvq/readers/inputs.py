"""The former home of `optional`."""

from dvq.optional_packages import optional

__all__ = ["optional"]
