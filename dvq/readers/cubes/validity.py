"""Which values of an array are data, by the rules of the netCDF4 library.

xarray unpacks, and masks `_FillValue` and `missing_value`. The other rules are applied here, to what it has
decoded, so they hold alike for netCDF, zarr, HDF5 and a caller's own objects.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dvq.readers.base import with_nan
from dvq.readers.reading import EagerOrLazy

_FILLS, _NODATA = ("_FillValue", "missing_value"), ("nodata", "nodatavals")
_RANGES = ("valid_range", "valid_min", "valid_max")
PACKING = frozenset({"scale_factor", "add_offset", "_Unsigned", *_FILLS})  # what xarray decodes
CF_RULES = PACKING | {*_NODATA, *_RANGES}
FROM_NETCDF = "original_shape"  # xarray puts this in the encoding of a netCDF file's variables

# What netCDF leaves in cells that were never written. Bytes have no such value.
UNWRITTEN_FLOAT = 9.969209968386869e36
_UNWRITTEN = {"i2": -32767, "u2": 65535, "i4": -2147483647, "u4": 4294967295}
_UNWRITTEN |= {"i8": -9223372036854775806, "u8": 18446744073709551614}
# A mark beyond this is the end of float32's range, written with too few digits. GDAL reads it so too.
_FLOAT32_END = 3.39e38


def _numbers(value: object) -> np.ndarray:
    """An attribute's numbers. HDF5 may keep one as an array of one, and GDAL as text."""
    values = np.asarray(value).ravel()
    try:
        return values if values.dtype.kind in "iuf" else values.astype(np.float64)
    except (TypeError, ValueError):
        return np.empty(0)


def cf_attributes(attrs: Mapping[str, object]) -> dict[str, object]:
    """Those of an array's attributes that pack or mask it, in the forms that xarray knows."""
    given = {name: _numbers(attrs[name]) for name in sorted(CF_RULES - {"_Unsigned"}) if name in attrs}
    found: dict[str, object] = {
        name: each[0] if each.size == 1 else each for name, each in given.items() if each.size
    }
    for word in np.asarray(attrs.get("_Unsigned", ())).ravel()[:1]:
        found["_Unsigned"] = (word.decode(errors="replace") if isinstance(word, bytes) else str(word)).lower()
    return found


@dataclass(frozen=True)
class Validity:
    """Values that are one of `marks`, below `low` or above `high` are missing."""

    marks: tuple[np.number, ...] = ()
    low: np.number | float | None = None
    high: np.number | float | None = None
    caveats: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.marks) or self.low is not None or self.high is not None

    def dtype(self, given: np.dtype) -> np.dtype:
        return with_nan(given) if self else given

    def __call__(self, values: EagerOrLazy) -> EagerOrLazy:
        """A NumPy or Dask array, with NaN for what is missing."""
        if not self:
            return values
        if hasattr(values, "map_blocks"):
            return values.map_blocks(self, meta=np.empty((0,) * values.ndim, self.dtype(values.dtype)))
        tests = [(np.equal, mark) for mark in self.marks] + [(np.less, self.low), (np.greater, self.high)]
        missing, *others = (test(values, limit) for test, limit in tests if limit is not None)
        for each in others:
            missing |= each
        if not missing.any():
            return values.astype(self.dtype(values.dtype), copy=False)
        values = values.astype(self.dtype(values.dtype))
        values[missing] = np.nan
        return values


def _as_stored(value: np.number | float, stored: np.dtype, meant: np.dtype) -> np.ndarray | None:
    """A number in the type that the stored bits are `meant` as; None if that cannot hold it."""
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            return None if np.isnan(value) else np.array([value]).astype(stored)
    for dtype in (stored, meant) if np.isfinite(value) and value == int(value) else ():
        if np.iinfo(dtype).min <= int(value) <= np.iinfo(dtype).max:
            return np.array([int(value)], dtype).view(meant)
    return None


def validity_of(
    dtype: np.dtype, attrs: Mapping[str, object], encoding: Mapping[str, Any], is_cube: bool = False
) -> Validity:
    """The rules that are left to apply to a variable that xarray has decoded to `dtype`."""
    stored = np.dtype(encoding.get("dtype", dtype)).newbyteorder("=")
    if stored.kind not in "iuf" or dtype.kind not in "iuf":
        return Validity()
    kind = {"true": "u", "false": "i"}.get(str(encoding.get("_Unsigned")).lower())
    meant = np.dtype(f"{kind}{stored.itemsize}") if kind and stored.kind != "f" else stored
    scale, offset = encoding.get("scale_factor"), encoding.get("add_offset")
    rules, caveats = cf_attributes(attrs), []

    def decoded(value: np.number | float) -> np.number | None:
        """By xarray's own steps, so that it is rounded as the data was."""
        if (number := _as_stored(value, stored, meant)) is None:
            return None
        with np.errstate(over="ignore"):
            number = number.astype(dtype)
            if dtype.kind == "f":
                number *= 1 if scale is None else scale
                number += 0 if offset is None else offset
        return number[0]

    given = [mark for key in _NODATA for mark in _numbers(rules.get(key, ()))]
    fills = [mark for key in _FILLS for mark in _numbers(encoding.get(key, ()))]
    # xarray compares with the attribute as it stands, and so misses one of another type.
    cast = [(mark, _as_stored(mark, stored, meant)) for mark in fills]
    marks = given + [mark for mark, own in cast if own is not None and own.item() != mark.item()]
    is_unfilled = FROM_NETCDF in encoding and encoding.get("_FillValue") is None
    if stored.kind == "f" and stored.itemsize > 2 and (is_unfilled or is_cube):
        marks.append(UNWRITTEN_FLOAT)  # It outlives a conversion to another format, and is never a reading.
    elif is_unfilled and stored.str[1:] in _UNWRITTEN:
        marks.append(_UNWRITTEN[stored.str[1:]])

    limits = _numbers(rules.get("valid_range", ()))
    ends: list[Any] = list(limits) if limits.size == 2 else [rules.get(key) for key in _RANGES[1:]]
    for at, end in enumerate(ends):
        if end is None:
            continue
        # A range has the stored type. Arithmetic on an unpacked array keeps it, and forgets the packing.
        is_stale = (
            "dtype" not in encoding and dtype.kind == "f" and end.dtype.kind != "f" and end.itemsize < 4
        )
        ends[at] = None if is_stale or np.ndim(end) else decoded(end)
        if ends[at] is None:
            why = "is for packed values, and their packing is lost" if is_stale else f"does not fit {stored}"
            caveats.append(f"its valid range is not applied: the limit {end} {why}")
    low, high = ends[::-1] if scale is not None and scale < 0 else ends
    if stored == np.float32 and scale in (None, 1):
        extremes = [float(mark) for mark in given + fills if _FLOAT32_END < abs(float(mark)) < np.inf]
        low = -_FLOAT32_END if low is None and min(extremes, default=0) < 0 else low
        high = _FLOAT32_END if high is None and max(extremes, default=0) > 0 else high
    found = dict.fromkeys(mark for mark in map(decoded, marks) if mark is not None)
    return Validity(tuple(found), low, high, tuple(caveats[:1]))


def with_plain_rules(dtype: np.dtype, attrs: Mapping[str, object]) -> dict[str, object]:
    """A raw variable's attributes, fit for xarray to decode."""
    rules = cf_attributes(attrs)
    if rules.get("_Unsigned") == "true" and dtype.kind == "i" and "_FillValue" in rules:
        signed = dtype.newbyteorder("=")
        fill = _as_stored(_numbers(rules.pop("_FillValue"))[0], signed, np.dtype(f"u{dtype.itemsize}"))
        rules |= {} if fill is None else {"_FillValue": fill.view(signed)[0]}
    # The type of a scale decides that of the result, so one that is a number stays as it was given.
    rules |= {key: attrs[key] for key in rules if isinstance(attrs[key], float) and key != "_FillValue"}
    return {key: value for key, value in attrs.items() if key not in CF_RULES} | rules
