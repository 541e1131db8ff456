"""From a scheme's name and options, as users type them and models store them, to its quantizer."""

import functools
from collections.abc import Callable, Mapping
from importlib import import_module
from typing import TypeVar

from dvq.errors import InputError
from dvq.measures.specs import parse_spec
from dvq.quantizers.base import Quantizer
from dvq.storage.model import StoredModel

_Kind = TypeVar("_Kind", bound=Quantizer)


def name_in(spec: str) -> str:
    return spec.partition(":")[0].strip().lower()


def class_name(name: str) -> str:
    return name.title().replace("-", "")


@functools.cache
def plain_kind(name: str) -> type[Quantizer]:
    """The class of one of `NAMES`. Only its own module is imported."""
    return getattr(import_module(f"dvq.quantizers.{name.replace('-', '_')}"), class_name(name))


def from_options(kind: type[_Kind], k: int, states: int | None, options: Mapping[str, object]) -> _Kind:
    make: Callable[..., _Kind] = kind
    given = {kind.parameters()[key]: value for key, value in options.items()}
    if default := getattr(kind, "default_states", None):
        return make(k, **given, states=states or default)
    quantizer = make(k, **given)
    if states is not None:
        raise InputError(f"the {quantizer.name} scheme has no states")
    return quantizer


def from_spec(kind: type[_Kind], spec: str, k: int, states: int | None) -> _Kind:
    """`spec` is such as "trellis:search=greedy", and names `kind`."""
    _, options = parse_spec(spec, "scheme", {name_in(spec): kind.parameters()})
    return from_options(kind, k, states, options)


def from_settings(kind: type[_Kind], model: StoredModel) -> _Kind:
    settings = model.settings
    return from_options(kind, settings["k"], settings["states"], settings["options"])
