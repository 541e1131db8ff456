"""A trained quantizer or decoder, and its zarr group. docs/formats.md describes the format."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from dvq.blocks import Layout
from dvq.errors import InputError
from dvq.storage import schema
from dvq.storage.locations import Location, redact
from dvq.storage.outputs import format_attrs, new_group, open_group, write_bytes
from dvq.storage.place import Place
from dvq.storage.resolve import resolve

if TYPE_CHECKING:
    import zarr

_CHUNK_BYTES = 1 << 22  # Of an array that comes in blocks. The chunks at a block's ends are written twice.
_TEXT_TYPE = "numpy_dtype"  # of an array of text, as the fingerprint has it


@runtime_checkable
class Blocks(Protocol):
    """An array that is not held whole. A model that has one can only be printed and written."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def blocks(self) -> Iterator[NDArray]:
        """Its rows, a run at a time."""


Arrays: TypeAlias = Mapping[str, tuple[Sequence[str], NDArray | Blocks]]


def _blocks_of(values: NDArray | Blocks) -> Iterable[NDArray]:
    return values.blocks() if isinstance(values, Blocks) else [values]


def _loaded(array: "zarr.Array") -> tuple[Sequence[str], NDArray]:
    if (dims := getattr(array.metadata, "dimension_names", None)) is None and array.ndim:
        raise ValueError(f"the dimensions of {array.basename} have no names")
    values, text_type = np.asarray(array[...]), array.attrs.get(_TEXT_TYPE)
    return dims or (), np.array(values.tolist(), str(text_type)) if text_type else values


class StoredModel:
    """Named arrays, each with the names of its dimensions; JSON `settings`; and the training `history`."""

    def __init__(
        self, settings: Mapping[str, object], arrays: Arrays, history: Sequence[Mapping[str, Any]] = ()
    ) -> None:
        # Through JSON, so that a model is the same before and after it is stored.
        self.settings: dict[str, Any] = json.loads(json.dumps(settings, allow_nan=False))
        self.arrays: dict[str, tuple[tuple[str, ...], Any]] = {
            name: (tuple(dims), values if isinstance(values, Blocks) else np.asarray(values))
            for name, (dims, values) in arrays.items()
        }
        self.history = [dict(record) for record in history]

    def __getitem__(self, name: str) -> NDArray:
        return self.arrays[name][1]

    def __repr__(self) -> str:
        settings = self.settings
        if settings["kind"] != "quantizer":
            return f"{settings.get('method', 'JPEG')} decoder {self.fingerprint}"
        *counts, width = self.codebook.shape
        rows = "basis vectors" if self.arrays[schema.CODEBOOK][0][0] == "coefficient" else "codewords"
        size, unit = f"{' x '.join(map(str, counts))} {rows}", f"{width} components"
        if layout := self.layout:
            unit = f"{layout.width}x{layout.height} {'grey' if layout.channels == 1 else 'colour'} pixels"
        about = "about " * settings.get("distortion_is_estimate", False)
        fit = f"; distortion {about}{settings['distortion']:.6g} on {settings['vectors']:,} vectors"
        return f"{settings['scheme']} quantizer: {size} of {unit}{fit}"

    @property
    def codebook(self) -> NDArray:
        """The codewords, with their components on the last axis."""
        return self[schema.CODEBOOK]

    @property
    def layout(self) -> Layout | None:
        """The block of pixels that a codeword holds; None for a model of plain vectors."""
        return Layout(**block) if (block := self.settings.get("block")) else None

    @cached_property
    def fingerprint(self) -> str:
        """Sixteen hexadecimal digits that depend on the settings and the arrays."""
        state = hashlib.sha256(json.dumps(self.settings, sort_keys=True).encode())
        for name, (_, values) in sorted(self.arrays.items()):
            little = values.dtype.newbyteorder("<")
            state.update(f"{name} {little.str} {list(values.shape)}".encode())
            for block in _blocks_of(values):
                state.update(np.ascontiguousarray(block, little).reshape(-1).view(np.uint8).data)
        return state.hexdigest()[:16]

    def save(self, output: Location, overwrite: bool = False) -> None:
        """Write the model, whole or not at all."""
        with new_group(output, overwrite) as draft:
            self.write_into(draft)

    @staticmethod
    def mark(draft: Place) -> Place:
        """Begin a draft with a file, by which another process can tell that it sees the same storage."""
        write_bytes(marker := draft / "zarr.json", b'{"zarr_format": 3, "node_type": "group"}')
        return marker

    def write_into(self, draft: Place) -> None:
        """Write the model's group in the draft of an output."""
        import zarr.codecs

        group = zarr.open_group(draft.zarr_store(read_only=False), mode="a", zarr_format=3)
        group.attrs.put(
            {
                **format_attrs("model"),
                schema.FINGERPRINT: self.fingerprint,
                schema.SETTINGS: self.settings,
                schema.HISTORY: self.history,
            }
        )
        for name, (dims, values) in self.arrays.items():
            create = partial(
                group.create_array, name, dimension_names=dims, config={"write_empty_chunks": True}
            )
            if values.dtype.kind == "U":  # Of zarr's types for text, only that of any length is a standard.
                create = partial(create, attributes={_TEXT_TYPE: values.dtype.str})
                values = values.astype(np.dtypes.StringDType())
            if not isinstance(values, Blocks):
                create(data=values, chunks=tuple(max(1, x) for x in values.shape))
                continue
            (_, width), at = values.shape, 0
            chunks = max(1, _CHUNK_BYTES // width // values.dtype.itemsize), width
            # Quicker than zarr's default. Shuffling finds the zeros that end each float32 value.
            codec = zarr.codecs.BloscCodec(cname="lz4", clevel=1, shuffle="shuffle")
            array = create(shape=values.shape, dtype=values.dtype, chunks=chunks, compressors=codec)
            for block in values.blocks():
                array[at : (at := at + len(block))] = block

    @classmethod
    def read(cls, path: Location) -> Self:
        """Open a model that `train` or `train_decoder` wrote."""
        group = open_group(place := resolve(path), "model")
        attributes: Any = group.attrs
        with place.errors("read"):
            try:
                arrays = {key: _loaded(array) for key, array in group.arrays()}
                model = cls(attributes[schema.SETTINGS], arrays, attributes[schema.HISTORY])
            except (KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
                raise InputError(f"the model {place} is damaged: {redact(str(error))}") from None
        if model.fingerprint != attributes.get(schema.FINGERPRINT):
            raise InputError(f"the model {place} is damaged: its contents do not match its fingerprint")
        return model


def as_model(model: StoredModel | Location, kind: str) -> StoredModel:
    """A model, or the one at a location. It must be of `kind`: "quantizer" or "decoder"."""
    name = "the model" if isinstance(model, StoredModel) else redact(model)
    model = model if isinstance(model, StoredModel) else StoredModel.read(model)
    if model.settings["kind"] != kind:
        raise InputError(f"{name} is a {model.settings['kind']}, and this needs a {kind}")
    return model
