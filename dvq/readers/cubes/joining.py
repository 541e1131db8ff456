"""Cubes in several files: one cube where their coordinates join them, and else one after another."""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from dvq.errors import DvqWarning, InputError
from dvq.readers.account import merged
from dvq.readers.base import VectorSource, digest
from dvq.readers.cubes.attributes import check_units, descriptive
from dvq.readers.cubes.axes import is_mapping
from dvq.readers.cubes.cube import UNNAMED, Cube, choose
from dvq.readers.cubes.grid import Grid
from dvq.readers.cubes.projections import same_projection
from dvq.readers.cubes.rows import CubeVectors, chunked
from dvq.readers.reading import Reading, few
from dvq.readers.vectors.views import JoinedVectors

_HOW_TO_STACK = (
    "to put the dates or bands of one place in one vector, stack them first, "
    "as `gdal_merge -separate` or `xarray.concat` does"
)


class Scenes(JoinedVectors):
    """Cubes that make up no one map. Each has a grid of its own, with any weights that the user named."""

    def __init__(self, sources: Sequence[VectorSource], names: Sequence[str], grids: Sequence[Grid]) -> None:
        super().__init__(sources, names)
        self.grids = grids

    def part(self, start: int, stop: int) -> VectorSource:
        part = super().part(start, stop)
        part.grids = ()
        return part


def _units(cube: Cube) -> dict[str, object]:
    """Of each variable and coordinate. Of a raster, of each band."""
    found = {str(key): each.attrs.get("units") for key, each in cube.data.variables.items()}
    if UNNAMED in found and "band" in cube.data.coords:
        bands, units = cube.data["band"].values, found.pop(UNNAMED)
        each = units if isinstance(units, list) else [units] * len(bands)
        found |= {f"band {band}": unit for band, unit in zip(bands, each, strict=False)}
    return found


def _projection(cube: Cube) -> Mapping[str, object] | None:
    return cube.grid.coords[cube.grid.mapping].attrs if cube.grid.mapping else None


def _check_projections(cubes: Sequence[Cube]) -> None:
    known = [(cube, attrs) for cube in cubes if (attrs := _projection(cube)) is not None]
    for cube, attrs in known[1:]:
        if not same_projection(known[0][1], attrs):
            raise ValueError("their projections differ")
        has_coordinates = set(cube.grid.dims) <= set(cube.grid.coords.coords)
        places = [[str(each.get(key)) for key in ("GeoTransform", "gcps")] for each in (known[0][1], attrs)]
        if not has_coordinates and places[0] != places[1]:
            raise ValueError("they lie in different places, on no common grid")


def _part(cube: Cube, token: str, weights: str | None) -> xr.Dataset:
    """A file's variables on Dask, masked by that file's own rules."""
    data = cube.data.drop_vars([key for key, each in cube.data.coords.items() if is_mapping(each)])
    lazy = xr.Dataset({key: chunked(each, token).variable for key, each in data.items()})
    variables = {
        key: (each.dims, cube.stacking.valid(lazy, str(key)).data, descriptive(each.attrs))
        for key, each in data.items()
    }
    part = xr.Dataset(variables, data.coords)
    if weights and cube.grid.weights is not None and weights not in part.variables:
        return part.assign_coords({weights: cube.grid.weights.variable.compute()})
    return part


def _by_variables(cubes: Sequence[Cube]) -> Iterable[list[Cube]]:
    groups = defaultdict(list)
    for cube in cubes:
        groups[frozenset(cube.stacking.variables)].append(cube)
    return groups.values()


def _joined(cubes: Sequence[Cube], stamps: Sequence[str], reading: Reading) -> xr.Dataset:
    """All the values of all the cubes, or a ValueError that says why they make up no one cube."""
    _check_projections(cubes)
    whole = xr.combine_by_coords(
        [_part(cube, stamp, reading.weights) for cube, stamp in zip(cubes, stamps, strict=True)],
        data_vars="minimal",
        coords="minimal",
        compat="no_conflicts",
        join="exact",
        combine_attrs="drop_conflicts",
    )
    assert isinstance(whole, xr.Dataset)
    for group in _by_variables(cubes):
        # Of files whose coordinates start alike, xarray keeps one. A static variable may repeat.
        if all(sum(each.data[key].size for each in group) != whole[key].size for key in group[0].data):
            raise ValueError("their coordinates repeat")
    for key, attrs in cubes[0].components.attributes.items():
        if "units" in attrs and key != UNNAMED:  # Each file may spell them in its own way.
            whole.variables[key].attrs.setdefault("units", attrs["units"])
    placed = next((cube for cube in cubes if cube.grid.mapping), None)
    return whole.assign_coords({placed.grid.mapping: ((), 0, _projection(placed))}) if placed else whole


def _stored_rows(cubes: Sequence[Cube]) -> int:
    """The cells in the files. Those that several files have, each with other features, count once."""

    def place(cube: Cube) -> str:
        return digest(cube.data[dim].values.tolist() for dim in cube.grid.dims)

    return max(
        sum({place(cube): math.prod(cube.grid.shape) for cube in group}.values())
        for group in _by_variables(cubes)
    )


def _are_alike(cubes: Sequence[Cube]) -> bool:
    """Whether each holds vectors of the same meaning. A raster's bands may be matched by position."""
    first = cubes[0].components

    def features(cube: Cube) -> list[object]:
        is_raster = list(cube.stacking.variables) == [UNNAMED]
        return [
            (name, size, None if is_raster or values is None else sorted(np.asarray(values, str)))
            for name, size, values in cube.components.features
        ]

    return all(each.components.variables == first.variables for each in cubes) and all(
        features(each) == features(cubes[0]) for each in cubes
    )


def _in_turn(sources: Sequence[CubeVectors], names: Sequence[str], reading: Reading) -> list[CubeVectors]:
    """The first settles the order of the features, if no model does."""
    scenes: list[CubeVectors] = []
    for source, name in zip(sources, names, strict=True):
        assert source.cube is not None
        keys = tuple(source.cube.stacking.variables)
        cube = choose(source.cube.data, name, replace(reading, variable=keys))
        left_out = merged([*source.left_out, *cube.left_out * (not scenes)])
        scenes.append(CubeVectors(cube._replace(left_out=left_out), name, source.locations, source.stamp))
        scenes[-1].id_columns = ()  # A pixel is named by its file and its number there.
        reading = reading if reading.like.features else replace(reading, like=cube.components)
    return scenes


def combined(sources: Sequence[VectorSource], names: Sequence[str], reading: Reading) -> VectorSource:
    """Cubes in several files, such as a year or a tile in each."""
    files, cubes = [], []
    for source, name in zip(sources, names, strict=True):
        if not isinstance(source, CubeVectors) or source.cube is None or not source.components.is_cube:
            raise InputError(f"{name} is no cube, so it cannot be joined with cubes")
        files.append(source)
        cubes.append(source.cube)
    check_units([_units(cube) for cube in cubes], names)
    said, stamps = {each for cube in cubes for each in cube.caveats}, [each.fingerprint for each in files]
    found: VectorSource
    try:
        whole = _joined(cubes, stamps, reading)
    except ValueError as error:
        why = str(error).splitlines()[0]
        if not _are_alike(cubes):
            raise InputError(
                f"the cubes {few(names)} cannot be joined by their coordinates: {why}. "
                "Give files that each hold other places or times, or join them with xarray first"
            ) from None
        scenes = _in_turn(files, names, reading)
        found = Scenes(scenes, names, [cube.grid for cube in cubes])
        caveats = sorted({each for x in scenes for each in x.caveats})
        reason = f" ({why})" if why.startswith("the") else ""  # xarray's own reasons speak of its arguments.
        caveats.insert(
            0,
            f"they make up no one map{reason}, so their pixels are read one file after another; "
            + _HOW_TO_STACK,
        )
    else:
        title = f"{names[0]} and the other files"
        cube = choose(whole, title, replace(reading, variable=tuple(map(str, whole.data_vars))))
        left_out = merged([*(each for file in files for each in file.left_out), *cube.left_out])
        locations = [location for source in sources for location in source.locations]
        found = CubeVectors(cube._replace(left_out=left_out), title, locations, partial(digest, stamps))
        found.stored_rows, caveats = _stored_rows(cubes), list(cube.caveats)
    for caveat in caveats:
        if caveat not in said:
            warnings.warn(f"{few(names)}: {caveat}", DvqWarning, stacklevel=2)
    return found
