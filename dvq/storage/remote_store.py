"""zarr's store for fsspec URLs, made to take names literally.

`_rm_file` and `_find` are not private: fsspec documents its coroutines as the blocking methods' names after
an underscore.
"""

from contextlib import suppress

from zarr.storage import FsspecStore


class RemoteStore(FsspecStore):
    """zarr deletes through fsspec's `rm`, to which the store's own path would be a pattern."""

    async def delete(self, key: str) -> None:
        if self.read_only:
            raise ValueError("the store is open only for reading")
        with suppress(FileNotFoundError):
            await self.fs._rm_file(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        for path in await self.fs._find(f"{self.path}/{prefix}".rstrip("/")):
            if path != self.path:
                await self.delete(path.removeprefix(f"{self.path}/"))

    async def clear(self) -> None:
        await self.delete_dir("")
