"""zarr's store for fsspec URLs, made to take names literally."""

from contextlib import suppress

from zarr.storage import FsspecStore


class RemoteStore(FsspecStore):
    """zarr deletes through fsspec's `rm`, to which the store's own path would be a pattern."""

    async def delete(self, key: str) -> None:
        self._check_writable()
        with suppress(FileNotFoundError):
            await self.fs._rm_file(f"{self.path}/{key}")

    async def delete_dir(self, prefix: str) -> None:
        for path in await self.fs._find(f"{self.path}/{prefix}".rstrip("/")):
            if path != self.path:
                await self.delete(path.removeprefix(f"{self.path}/"))

    async def clear(self) -> None:
        await self.delete_dir("")
