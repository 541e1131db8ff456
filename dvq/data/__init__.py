"""The module path that a pickled `Model` of release 0.1.0 names."""
