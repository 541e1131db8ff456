"""The strings of faiss's `index_factory` that dvq can build."""

import re
from typing import NamedTuple, Self

from dvq.errors import InputError
from dvq.limits import check_codewords
from dvq.quantizers.books import Books
from dvq.quantizers.product import Product
from dvq.quantizers.residual import Residual

_FORMS = "IVFn,Flat, IVFn,SQ8, IVFn,PQm, OPQm,IVFn,PQm and IVFn,RQmx8"
_PATTERN = re.compile(
    r"(?:OPQ(\d{1,9}),)?IVF(\d{1,9}),(?:(Flat|SQ8)|PQ(\d{1,9})(?:x8)?(?:np)?|RQ(\d{1,9})x8)", re.ASCII
)
_BYTE = 256


class Factory(NamedTuple):
    text: str
    lists: int
    fine: Books | None  # The quantizer of the residuals; None for Flat and SQ8.

    @classmethod
    def parse(cls, text: str) -> Self:
        text = text.replace(" ", "")
        match = _PATTERN.fullmatch(text)
        if not match or (match[1] and not match[4]):
            raise InputError(f"dvq cannot build the factory {text!r}; it builds {_FORMS}")
        turned, lists, _, parts, stages = match.groups()
        if turned and int(turned) != int(parts):
            raise InputError(f"in the factory {text!r}, OPQ and PQ must have the same number of parts")
        check_codewords(int(lists))
        fine = (
            Product(_BYTE, int(parts), bool(turned))
            if parts
            else Residual(_BYTE, int(stages))
            if stages
            else None
        )
        return cls(text, int(lists), fine)

    @property
    def is_scalar(self) -> bool:
        return self.text.endswith("SQ8")

    @property
    def least_rows(self) -> int:
        return max(self.lists, _BYTE if self.fine else 1)

    def check_width(self, width: int) -> None:
        if isinstance(self.fine, Product) and width % (parts := self.fine.parts):
            if parts > width:
                raise InputError(f"there are more parts ({parts:,}) than components ({width:,})")
            fitting = ", ".join(str(m) for m in range(1, width + 1) if not width % m)
            raise InputError(
                f"faiss needs equal parts, and {parts} does not divide the width {width}; these do: {fitting}"
            )
