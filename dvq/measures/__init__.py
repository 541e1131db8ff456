"""Distortion measures: what "nearest" means, and what each error costs."""

from dvq.measures.batch import Batch
from dvq.measures.distortion import Distortion

__all__ = ["Batch", "Distortion"]
