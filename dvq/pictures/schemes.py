"""Every scheme by its name: the quantizers of plain vectors, and those that need pictures."""

import functools
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from dvq import quantizers
from dvq.errors import InputError
from dvq.measures.specs import parse_spec
from dvq.pictures.scheme import Scheme
from dvq.quantizers.base import Quantizer
from dvq.storage.model import StoredModel, as_model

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


@functools.cache
def _kind(name: str, pictures: bool) -> Any:
    title = name.title().replace("-", "")
    if name in _MODULES and (pictures or name not in quantizers.NAMES):
        return getattr(import_module(f"dvq.pictures.{_MODULES[name]}"), title)
    plain = getattr(import_module(f"dvq.quantizers.{name.replace('-', '_')}"), title)
    if not pictures:
        return plain
    # Any quantizer codes a picture block by block. Workers make this class for themselves.
    members = {"__reduce__": lambda self: (_made, (name, True, self.k, None, self.options))}
    return dataclass(frozen=True)(type(title, (plain, Scheme), members))


def _made(name: str, pictures: bool, k: int, states: int | None, options: dict[str, Any]) -> Any:
    kind = _kind(name, pictures)
    given = {kind.parameters()[key]: value for key, value in options.items()}
    if default := getattr(kind, "default_states", None):
        return kind(k, **given, states=states or default)
    if states is not None:
        raise InputError(f"the {name} scheme has no states")
    return kind(k, **given)


def parse_scheme(spec: str, k: int, states: int | None, pictures: bool) -> Quantizer:
    """The quantizer of a spec such as "trellis:search=greedy". For pictures, it is always a `Scheme`."""
    typed = spec.partition(":")[0].strip().lower()
    # Only the scheme that is named is imported.
    keys = {name: list(_kind(name, pictures).parameters()) if name == typed else [] for name in names()}
    name, options = parse_spec(spec, "scheme", keys)
    quantizer: Quantizer = _made(name, pictures, k, states, options)
    return quantizer


def quantizer_of(model: StoredModel) -> Quantizer:
    """The quantizer that a model was designed for."""
    name, k, states, options = (model.settings[key] for key in ("scheme", "k", "states", "options"))
    if name not in names():
        raise InputError(f"this version of dvq has no {name} scheme: upgrade dvq")
    quantizer: Quantizer = _made(name, model.layout is not None, k, states, options)
    return quantizer


def scheme_of(model: StoredModel) -> Scheme:
    """The same, of a model of pictures."""
    scheme = quantizer_of(model)
    assert isinstance(scheme, Scheme)
    return scheme


def codes_vectors(model: StoredModel) -> bool:
    """Whether a model's blocks can be coded one by one, as plain vectors."""
    name = model.settings["scheme"]
    return name in quantizers.NAMES and (model.layout is None or name not in _MODULES)


def vector_quantizer(model: StoredModel) -> Any:
    """The quantizer of a model that codes vectors one by one."""
    if not codes_vectors(as_model(model, "quantizer")):
        raise InputError(f"this {model.settings['scheme']} model codes whole pictures: use dvq.encode")
    return quantizer_of(model)
