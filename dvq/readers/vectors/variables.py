"""Choosing among the arrays of a file that holds several, where no names of dimensions say what they are."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace

from dvq.errors import InputError
from dvq.readers.account import LeftOut
from dvq.readers.base import VectorSource
from dvq.readers.reading import Reading, few, listed
from dvq.readers.vectors.views import SideBySide

Shapes = Mapping[str, tuple[int, ...]]


def is_bounds_name(name: str) -> bool:
    """Whether an array is named as the edges of a coordinate's cells are."""
    return bool(re.search(r"(?i)(_bnds|_bounds|^bounds_.*|^vertices_.*|_vertices)$", name))


def asked_for(available: Collection[str], name: str, reading: Reading) -> list[str]:
    """The variables that the user names, or else the model's. Those of a model keep its order."""
    known = list(reading.like.variables)
    if absent := [key for key in reading.variable if key not in available]:
        raise InputError(f"{name} has no variable {few(absent)}; it has {few(list(available)) or 'none'}")
    if reading.variable:
        return known if set(known) == set(reading.variable) else list(reading.variable)
    absent = [key for key in known if key not in available]
    if absent and len(known) > 1 and len(available) > 1:
        raise InputError(
            f"the model was trained on {listed('variable', known)}, and {name} has no {few(absent)}; "
            "--variable names those to use instead"
        )
    return [] if absent else known


def _only(shapes: Shapes, name: str, reading: Reading, usual: str | None) -> str:
    data = {key: shape for key, shape in shapes.items() if key != reading.weights and not is_bounds_name(key)}
    if usual in data:
        return usual
    least = 2 if reading.width is None else 1
    cubes = [key for key, shape in data.items() if len(shape) > 2]
    matrices = [key for key, shape in data.items() if least <= len(shape) <= 2 and shape[1:] != (1,)]
    found = (cubes if reading.features else []) or matrices or cubes or [key for key in data if data[key]]
    if len(found) != 1:
        advice = f"{few(found)}: --variable picks" if found else "none"
        raise InputError(f"{name} must hold exactly one 2-D array of vectors; it holds {advice}")
    return found[0]


def open_variables(
    shapes: Shapes,
    open_one: Callable[[str], VectorSource],
    name: str,
    reading: Reading,
    usual: str | None = None,
) -> VectorSource:
    """The arrays of numbers that were asked for, side by side; else the `usual` one, or the only matrix."""
    asked = asked_for(shapes, name, reading)
    keys: Sequence[str] = asked or [_only(shapes, name, reading, usual)]
    sources = [open_one(key) for key in keys]
    if len(keys) > 1 and any(each.components.is_cube for each in sources):
        raise InputError(
            f"{name} does not name its dimensions, so only one of its cubes can be read at a time"
        )
    source = sources[0] if len(keys) == 1 else SideBySide(sources, keys)
    features = tuple(axis.name for axis in source.components.features)
    attributes = {
        key: attrs
        for key, each in zip(keys, sources, strict=True)
        if (attrs := each.components.attributes.get(""))
    }
    source.components = replace(
        source.components, variables=dict.fromkeys(keys, features), attributes=attributes
    )
    if others := [key for key in shapes if key not in keys and key != reading.weights]:
        source.left_out += LeftOut.named(
            "variable", "not asked for" if asked else "of another shape or use", others
        )
    if not asked and len(shapes[keys[0]]) <= 2 and (cubes := [key for key in others if len(shapes[key]) > 2]):
        source.caveats += (
            f"the 2-D array {keys[0]} is read; --variable and --features would read {few(cubes)}",
        )
    return source
