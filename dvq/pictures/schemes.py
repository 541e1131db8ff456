"""Coding schemes. Each is a module of its name, with a class of its name."""

from importlib import import_module
from typing import Any

from dvq.errors import InputError
from dvq.measures import Distortion
from dvq.measures.specs import parse_spec
from dvq.pictures.scheme import Scheme
from dvq.storage.model import Model

NAMES = [
    "memoryless",
    "predictive",
    "trellis",
    "ofsvq",
    "iofsvq",
    "classified",
    "tree",
    "gain-shape",
    "transform",
]


def _kind(name: str) -> type[Scheme]:
    module = import_module(f"{__name__}.{name.replace('-', '_')}")
    kind: type[Scheme] = getattr(module, name.title().replace("-", ""))
    return kind


def parse_scheme(spec: str, k: int, states: int | None) -> Scheme:
    """The scheme of a spec such as "trellis:search=greedy"."""
    typed = spec.partition(":")[0].strip().lower()
    # Only the scheme that is named is imported.
    name, options = parse_spec(
        spec, "scheme", {n: _kind(n).parameters() if n == typed else [] for n in NAMES}
    )
    kind = _kind(name)
    if states is not None and kind.default_states is None:
        raise InputError(f"the {name} scheme has no states")
    return kind(k, states or kind.default_states, **options)


def scheme_of(model: Model) -> Scheme:
    """The scheme that a model was designed for."""
    settings = model.settings
    if settings["scheme"] not in NAMES:
        raise InputError(f"this version of dvq has no {settings['scheme']} scheme: upgrade dvq")
    return _kind(settings["scheme"])(settings["k"], settings["states"], **settings["options"])


def distortion_of(model: Model, measure: Any = None) -> Distortion:
    """The distortion that a model was designed for, or else `measure` on its vectors."""
    width, layout = model.settings["width"], model.layout
    if measure is not None:
        return Distortion.parse(measure, width, layout)
    return Distortion.from_settings(model.settings["measure"], width, layout)
