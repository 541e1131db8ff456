"""For a factory string that dvq cannot build, the nearest that it can."""

import re
from collections.abc import Callable

from dvq.quantizers.index.codes import parse_code
from dvq.quantizers.index.pretransforms import parse_transform

_USUAL_LISTS = 1024  # In place of a graph, which has none. They suit about a million rows.
_SPELLINGS = (
    "IDMap IMI IVF HNSW OPQ PCAWR PCAW PCAR PCA RR L2norm RFlat Refine Flat RaBitQ SQfp16 SQbf16 LSQ SQ "
    "PQ RQ Nfloat Nnone Nqint Ncqint"
)
_PROPER = {word.lower(): word for word in _SPELLINGS.split()}
# In order, each on the whole string.
_REWRITES: list[tuple[str, str | Callable[[re.Match[str]], str]]] = [
    (r"^(.+),(IDMap2?)$", r"\2,\1"),
    (r"IVF(\d+)([km])", lambda match: f"IVF{int(match[1]) << (10 if match[2] == 'k' else 20)}"),
    (r"(IVF\d+)(?:_(?!HNSW\d*,)[^,]*|\([^)]*\))", r"\1_HNSW32"),
    (r"IMI2x(\d\d?)\b", lambda match: f"IVF{1 << min(2 * int(match[1]), 20)}_HNSW32"),
    (r"(?<![^,])(?:HNSW|nsg|nndescent)\d*(?:_|,|$)", f"IVF{_USUAL_LISTS},"),
    (r"(?<![^,])(?:itq|pad|htq?)\d*,", ""),
    (r"(PQ\d+)\+(\d+)", r"\1,Refine(PQ\2)"),
    (r"p(RQ|LSQ)(\d+)x(\d+)", lambda match: f"{match[1]}{int(match[2]) * int(match[3])}"),
    (r"(?:RQ|LSQ)(\d+)x4(fsr?)[^,)]*", r"PQ\1x4\2"),
    (r"((?:RQ|LSQ)\d+)(?![\dx])", r"\1x8"),
    (r"((?:RQ|LSQ)\d+x\d+)(?:_\d+x\d+)+", r"\1"),
    (r"_n(?:lsq|RQ)2x4", "_Nqint8"),
    (r"(PQ\d+)(?:x\d+)?fs", r"\1x4fs"),
    (r"RaBitQfs(\d?)[^,)]*", r"RaBitQ\1"),
    (r"(?<![^,])(?:lsh|sh\d)[^,]*", "RaBitQ"),
    (r"\bSQ(?!(?:[468]|fp16|bf16)\b)(16)?[^,)]*", lambda match: "SQfp16" if match[1] else "SQ8"),
    (r"Flat[^,)]+", "Flat"),
]


def nearest_factory(text: str) -> str | None:
    """None if the string names nothing that is known."""
    text = re.sub("|".join(_PROPER), lambda match: _PROPER[match[0]], text[:200].lower())
    for pattern, replacement in _REWRITES:
        text = re.sub(pattern, replacement, text, flags=re.IGNORECASE if "_n" in pattern else 0)
    base, _, refinement = re.sub(r"(?<![^,])RFlat", "Refine(Flat)", text).partition("Refine(")
    if not (words := _in_order(base.split(","))):
        return None
    if refinement:
        fine = [x for x in _in_order(refinement.rstrip(")").split(",")) if not x.startswith(("IVF", "IDMap"))]
        fine = re.sub(r"fs.*", "", ",".join(fine)).split(",")
        words.append(
            "RFlat" if fine[-1] in ("", "Flat") or "RaBitQ" in fine[-1] else f"Refine({','.join(fine)})"
        )
    return ",".join(words)


def _in_order(words: list[str]) -> list[str]:
    """The known words, as faiss takes them, with a code."""
    id_map = [word for word in words if word in ("IDMap", "IDMap2")][:1]
    transforms = [word for word in words if parse_transform(word)]
    coarse = [word for word in words if re.fullmatch(r"IVF\d+(_HNSW\d*)?", word)][:1]
    codes = [word if coarse else word.replace("fsr", "fs") for word in words if parse_code(word)][:1]
    if not (transforms or coarse or codes):
        return []
    parts = [word[1:].partition("_")[0] for word in transforms if word.startswith("OPQ")]
    return id_map + transforms + coarse + (codes or parts[-1:] or ["Flat"])
