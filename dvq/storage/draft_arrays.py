"""The arrays of an output that is still being written."""

from typing import Any

from dvq.storage.outputs import zarr_store


def draft_array(draft: str, name: str) -> Any:
    """An array to write into. A chunk of zeros is written too, so that a missing one means a lost one."""
    import zarr

    array = zarr.open_array(zarr_store(draft, read_only=False), path=name, mode="r+", zarr_format=3)
    # Older versions of zarr have no `with_config`.
    metadata: Any = array.metadata
    return zarr.Array(zarr.AsyncArray(metadata, array.store_path, {"write_empty_chunks": True}))
