"""The module path that a pickled `LBG` of release 0.1.0 names."""

from dvq.api.estimator import LBG

__all__ = ["LBG"]
