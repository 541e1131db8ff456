"""Vector quantizers and learned JPEG decoders, designed on a laptop or a Dask cluster."""

import lazy_loader

from dvq import former_paths

__version__ = "0.3.0"

# The public API is in __init__.pyi. Names load on first use, so that `dvq --help` imports little.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

former_paths.register()
