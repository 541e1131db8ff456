"""The objects that a faiss index is made of."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

from numpy.typing import NDArray

from dvq.errors import InputError
from dvq.quantizers.in_faiss import import_faiss

if TYPE_CHECKING:
    from faiss import AdditiveQuantizer, Index, IndexIVF, ProductQuantizer, ScalarQuantizer, VectorTransform

_LEAVES = re.compile(
    "Index(IVF)?(Flat(L2|IP)?|ScalarQuantizer|PQ(FastScan)?|(Residual|LocalSearch)Quantizer|RaBitQ)"
)


@contextmanager
def one_faiss_thread() -> Iterator[None]:
    """For the calling thread. faiss's results may depend on how many it has."""
    faiss = import_faiss()
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


def faiss_reason(error: Exception) -> str:
    """An error of faiss, without the place in its source."""
    return str(error).split(": ", 1)[-1].removeprefix("Error: ").strip()


@dataclass(frozen=True)
class Store:
    """An index that holds codes, the `leaf`, behind any transforms."""

    outer: "Index"
    transforms: "list[VectorTransform]"
    leaf: "Index"

    @classmethod
    def of(cls, index: "Index") -> Self:
        faiss, transforms = import_faiss(), []
        outer = leaf = faiss.downcast_index(index)
        if isinstance(outer, faiss.IndexPreTransform):
            transforms = [
                faiss.downcast_VectorTransform(outer.chain.at(x)) for x in range(outer.chain.size())
            ]
            leaf = faiss.downcast_index(outer.index)
        if not _LEAVES.fullmatch(name := type(leaf).__name__):
            raise InputError(f"dvq cannot fill an {name}")
        return cls(outer, transforms, leaf)

    @property
    def inverted(self) -> "IndexIVF":
        """The leaf of a store that has lists."""
        assert isinstance(self.leaf, import_faiss().IndexIVF)
        return self.leaf

    @property
    def pq(self) -> "ProductQuantizer | None":
        return getattr(self.leaf, "pq", None)

    @property
    def sq(self) -> "ScalarQuantizer | None":
        return getattr(self.leaf, "sq", None)

    @property
    def aq(self) -> "AdditiveQuantizer | None":
        """As its own class, which faiss's `aq` is not."""
        return getattr(self.leaf, "rq", None) or getattr(self.leaf, "lsq", None)

    @property
    def lists(self) -> int:
        """0 if the codes lie in the order of the rows."""
        return int(getattr(self.leaf, "nlist", 0))

    @property
    def block(self) -> int:
        """How many rows a fast scan interleaves; 0 for other codes."""
        return int(getattr(self.leaf, "bbs", 0))

    @property
    def code_size(self) -> int:
        assert hasattr(self.leaf, "code_size")
        return int(self.leaf.code_size)

    @property
    def by_residual(self) -> bool:
        return bool(self.lists and self.inverted.by_residual)

    @property
    def by_product(self) -> bool:
        """Whether it ranks by inner product."""
        return bool(self.leaf.metric_type == import_faiss().METRIC_INNER_PRODUCT)

    @property
    def decodes(self) -> bool:
        """Whether a search sums codewords for each query and row, at a hundred times a table's cost."""
        return self.aq is not None and self.aq.search_type == self.aq.ST_decompress

    def transformed(self, rows: NDArray) -> NDArray:
        for transform in self.transforms:
            rows = transform.apply(rows)
        return rows

    def set_codes(self, codes: NDArray) -> None:
        """Replace the bytes of a store without lists."""
        faiss = import_faiss()
        assert isinstance(self.leaf, faiss.IndexFlatCodes | faiss.IndexFastScan)
        copy = faiss.copy_array_to_AlignedTable if self.block else faiss.copy_array_to_vector
        copy(codes.ravel(), self.leaf.codes)

    def free_lists(self) -> None:
        """Empty the lists. faiss's `reset` would keep their memory."""
        faiss = import_faiss()
        if self.block:
            new = faiss.BlockInvertedLists(self.lists, self.block, self.block * self.code_size)
        else:
            new = faiss.ArrayInvertedLists(self.lists, self.code_size)
        new.this.disown()
        self.inverted.replace_invlists(new, True)
        if isinstance(self.leaf, faiss.IndexIVFFastScan):
            self.leaf.init_code_packer()


class Layers:
    """An index, taken apart. It owns the objects inside, so they last as long as this."""

    def __init__(self, index: "Index") -> None:
        import faiss

        self.index = index
        self.id_map = index if isinstance(index, faiss.IndexIDMap) else None
        inner = index if self.id_map is None else faiss.downcast_index(self.id_map.index)
        self.refiner = inner if isinstance(inner, faiss.IndexRefine) else None
        self.base = Store.of(inner if self.refiner is None else self.refiner.base_index)
        self.refinement = None if self.refiner is None else Store.of(self.refiner.refine_index)
        if self.refinement and (self.refinement.lists or self.refinement.block):
            raise InputError(f"dvq cannot fill a refinement by an {type(self.refinement.leaf).__name__}")

    @property
    def stores(self) -> list[Store]:
        return [self.base, *filter(None, [self.refinement])]

    @property
    def levels(self) -> "list[Index]":
        """Each object that counts the rows."""
        wrappers = [each for each in (self.id_map, self.refiner) if each is not None]
        return wrappers + [each for store in self.stores for each in (store.outer, store.leaf)]

    @property
    def lists_hold_ids(self) -> bool:
        """Otherwise rows are known by their positions, which only an id map turns into ids."""
        return bool(self.base.lists) and self.refiner is None and self.id_map is None

    def with_ids(self) -> "Layers":
        """This empty index, in an id map if it needs one to hold ids."""
        if self.lists_hold_ids or self.id_map is not None:
            return self
        return Layers(import_faiss().IndexIDMap(self.index))
