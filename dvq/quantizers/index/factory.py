"""The strings of faiss's `index_factory` that dvq can build."""

import re
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

from dvq.errors import InputError
from dvq.limits import check_codewords
from dvq.quantizers.in_faiss import import_faiss
from dvq.quantizers.index.advice import nearest_factory
from dvq.quantizers.index.codes import PQ, Code, Flat, RaBitQ, parse_code
from dvq.quantizers.index.layers import Layers, faiss_reason
from dvq.quantizers.index.pretransforms import NUMBER, OPQ, L2Norm, Transform, parse_transform

_FORMS = (
    "it builds IVFn,Flat and others of the form [transform,][IVFn or IVFn_HNSWm,]code[,RFlat or Refine(…)]"
)
_LINKS = range(2, 1025)  # Of a node in a graph.


class Coarse(NamedTuple):
    """The centroids of an inverted file. faiss may search them through a graph."""

    lists: int

    @classmethod
    def parse(cls, word: str) -> Self | None:
        if not (match := re.fullmatch(f"IVF{NUMBER}(?:_HNSW{NUMBER}?)?", word, re.ASCII)):
            return None
        check_codewords(int(match[1]))
        if match[2] and int(match[2]) not in _LINKS:
            raise InputError(f"HNSW takes from {_LINKS[0]} to {_LINKS[-1]:,} links, not {match[2]}")
        return cls(int(match[1]))


@dataclass(frozen=True)
class Factory:
    text: str
    transforms: tuple[Transform, ...]
    coarse: Coarse | None
    code: Code
    refinement: "Factory | None" = None  # It ranks again what the rest has found.

    @classmethod
    def parse(cls, text: str) -> "Factory":
        text = text.replace(" ", "")
        try:
            if factory := _parsed(text):
                return factory
            advice = nearest_factory(text)
            advice = advice if advice and _parsed(advice) else None
        except InputError as error:
            raise InputError(f"the factory {text!r}: {error}") from None
        nearest = f"; the nearest that it can is {advice}" if advice else ""
        raise InputError(f"dvq cannot build the factory {text!r:.200}; {_FORMS}{nearest}")

    @property
    def _learners(self) -> list[Transform | Code]:
        return [*self.transforms, self.code]

    @property
    def codewords(self) -> int:
        """Of its largest codebook, the centroids apart."""
        own = [part.codewords() for part in self._learners]
        return max(*own, self.refinement.codewords if self.refinement else 1)

    @property
    def least_rows(self) -> int:
        return max(self.codewords, self.coarse.lists if self.coarse else 1)

    def sample_size(self, effort: str) -> int:
        """How many rows the driver needs, to train all but the centroids."""
        own = [part.sample_size(effort) for part in self._learners]
        return max(*own, self.refinement.sample_size(effort) if self.refinement else 0)

    @property
    def is_exact(self) -> bool:
        """Whether it ranks the rows that it reads by their very vectors."""
        is_whole = all(isinstance(each, L2Norm) for each in self.transforms)
        return isinstance(self.code, Flat) and is_whole and not self.refinement

    def check_width(self, width: int) -> None:
        if self.refinement:
            self.refinement.check_width(width)
        for transform in self.transforms:
            width = transform.width_after(width)
        self.code.check(width)

    def empty_index(self, width: int, by_product: bool) -> Layers:
        """faiss's untrained index."""
        faiss = import_faiss()
        self.check_width(width)
        try:
            metric = faiss.METRIC_INNER_PRODUCT if by_product else faiss.METRIC_L2
            return Layers(faiss.index_factory(width, self.text, metric))
        except RuntimeError as error:
            raise InputError(
                f"faiss {faiss.__version__} refuses {self.text}: {faiss_reason(error)}"
            ) from None


def _parsed(text: str) -> Factory | None:
    base = re.sub(r"^IDMap2?,", "", text)
    if not (match := re.fullmatch(r"(.+),(?:RFlat|Refine\((.+)\))", base)):
        return (factory := _unrefined(base)) and replace(factory, text=text)
    factory, refinement = _unrefined(match[1]), _unrefined(match[2] or "Flat")
    if not factory or not refinement or refinement.coarse or isinstance(refinement.code, RaBitQ):
        return None
    return None if "fs" in refinement.text else replace(factory, text=text, refinement=refinement)


def _unrefined(text: str) -> Factory | None:
    *words, last = text.split(",")
    coarse = Coarse.parse(words[-1]) if words else None
    transforms = [each for word in words[: len(words) - bool(coarse)] if (each := parse_transform(word))]
    if not (code := parse_code(last)) or len(transforms) + bool(coarse) < len(words):
        return None
    if "fsr" in last and not coarse:
        return None
    if isinstance(code, PQ) and transforms and isinstance(opq := transforms[-1], OPQ):
        transforms[-1] = replace(opq, k=min(code.k, opq.k))
    return Factory(text, tuple(transforms), coarse, code)
