"""Every scheme of pictures by its name: those of this package, and any quantizer block by block."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module

from dvq import quantizers
from dvq.errors import InputError, unknown
from dvq.pictures.scheme import Scheme
from dvq.quantizers.named import class_name, from_options, from_settings, from_spec, name_in, plain_kind
from dvq.storage.model import StoredModel

_MODULES = {
    "predictive": "finite_state.predictive",
    "trellis": "finite_state.trellis",
    "ofsvq": "finite_state.ofsvq",
    "iofsvq": "finite_state.iofsvq",
    "classified": "finite_state.classified",
    "gain-shape": "gain_shape",
    "transform": "transform.scheme",
    "quadtree": "quadtree.scheme",
}


def names() -> list[str]:
    return list(dict.fromkeys([*quantizers.NAMES, *_MODULES]))


def is_block_by_block(name: str) -> bool:
    """Whether a scheme is only a quantizer of plain vectors, given a picture's blocks."""
    return name in quantizers.NAMES and name not in _MODULES


@functools.cache
def _kind(name: str) -> type[Scheme]:
    if name in _MODULES:
        return getattr(import_module(f"dvq.pictures.{_MODULES[name]}"), class_name(name))
    # No module holds this class, so workers make it for themselves.
    members = {"__reduce__": lambda self: (_unpickled, (name, self.k, self.options))}
    return dataclass(frozen=True)(type(class_name(name), (plain_kind(name), Scheme), members))


def _unpickled(name: str, k: int, options: Mapping[str, object]) -> Scheme:
    return from_options(_kind(name), k, None, options)


def picture_scheme(spec: str, k: int, states: int | None) -> Scheme:
    """The scheme of a spec such as "trellis:search=greedy"."""
    if (name := name_in(spec)) not in names():
        raise unknown("scheme", spec.partition(":")[0].strip(), names())
    return from_spec(_kind(name), spec, k, states)


def scheme_of(model: StoredModel) -> Scheme:
    """The scheme that a model of pictures was designed for."""
    if (name := model.settings["scheme"]) not in names():
        raise InputError(f"this version of dvq has no {name} scheme: upgrade dvq")
    return from_settings(_kind(name), model)
