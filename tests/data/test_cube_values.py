"""Which values of a cube or a raster are missing: netCDF4 and GDAL write the files, and are the oracles."""

import os
import sys

import h5py
import netCDF4
import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from packaging.version import Version
from rasterio.enums import ColorInterp

import dvq
from dvq.engine.arrays import open_data
from dvq.readers.reading import Reading

pytestmark = pytest.mark.filterwarnings("error::dvq.DvqWarning", "ignore:Consolidated metadata")
PLACE = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
FORMATS = ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows_of(data, **flags):
    source = open_data(data, reading=Reading.of(**flags))
    middle = source.shape[0] // 2 + 1
    rows = np.concatenate([source.read(0, middle), source.read(middle, source.shape[0])])
    assert rows.dtype == source.dtype and (source.skips or not np.isnan(rows).any())
    return rows


def as_rows(cube):
    return np.ma.filled(cube.astype(float), np.nan).reshape(len(cube), -1).T


def left_out(data, **flags):
    source = open_data(data, reading=Reading.of(**flags))
    return {each.reason: each.names or each.count for each in source.left_out}


def write_netcdf(seed):
    """A variable with some of each rule. Returns its stored values and attributes."""
    rng, form = np.random.default_rng(seed), FORMATS[seed % len(FORMATS)]
    wider = ["u1", "u2", "u4", "i8"] * (form in ("NETCDF4", "NETCDF3_64BIT_DATA"))
    dtype = np.dtype(rng.choice(["i1", "i2", "i2", "i4", "f4", "f8", *wider]))
    values = rng.integers(0 if dtype.kind == "u" else -20, 20, (3, 5, 4)).astype(dtype)
    some, is_unsigned = lambda: rng.choice(values.ravel()), dtype.kind == "i" and rng.random() < 0.3
    low, high = np.array([2, -5] if is_unsigned else [2, 17], dtype)
    real = rng.choice([np.float32, np.float64])
    options = [
        {"missing_value": np.array([some(), some()][: rng.integers(1, 3)])},
        [{"valid_range": np.array([low, high])}, {"valid_min": low}, {"valid_max": high}][rng.integers(3)],
        {"scale_factor": real(rng.choice([0.1, -0.37]))},
        {"add_offset": real(273.15)},
    ]
    attrs = {key: value for each in options if rng.random() < 0.5 for key, value in each.items()}
    attrs |= {"_Unsigned": rng.choice(["true", "True"]).item()} if is_unsigned else {}
    fill = some() if rng.random() < 0.4 else None
    with netCDF4.Dataset("c.nc", "w", format=form) as file:
        for dim, size in zip(("band", "y", "x"), values.shape, strict=True):
            file.createDimension(dim, size)
        variable = file.createVariable("v", dtype, ("band", "y", "x"), fill_value=fill, zlib=seed % 2)
        variable.setncatts(attrs)
        variable.set_auto_maskandscale(False)
        variable[:, :4] = values[:, :4]  # The last row is never written.
        return variable[...], attrs | ({} if fill is None else {"_FillValue": fill})


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("seed", range(25))
def test_values_are_valid_where_netcdf4_finds_them_so(seed):
    stored, attrs = write_netcdf(seed)
    if stored.itemsize == 1 and "_FillValue" not in attrs and Version(netCDF4.__version__) < Version("1.7.6"):
        pytest.skip("an older netCDF4 masks bytes by a default fill value, which netCDF says that they lack")
    with netCDF4.Dataset("c.nc") as file:
        expected = as_rows(file["v"][...])
    assert_allclose(rows_of("c.nc", features="band"), expected, rtol=1e-6)
    if attrs.get("_Unsigned") != "True":  # which xarray does not know
        engine = "scipy" if FORMATS[seed % len(FORMATS)] == "NETCDF3_CLASSIC" else "netcdf4"
        with xr.open_dataset("c.nc", engine=engine, chunks={} if seed % 3 else None) as opened:
            assert_allclose(rows_of(opened, features="band"), expected, rtol=1e-6)

    # The same attributes elsewhere, of the cells that were written.
    stored, expected = stored[:, :4], expected[:16]
    raw = xr.DataArray(stored, dims=("band", "y", "x"), attrs=attrs)
    with h5py.File("c.h5", "w") as file:
        file["v"] = stored
        file["v"].attrs.update({k: np.bytes_(v) if isinstance(v, str) else v for k, v in attrs.items()})
    assert_allclose(rows_of("c.h5", features="dim_0"), expected, rtol=1e-6)
    assert_allclose(rows_of(raw, features="band"), expected, rtol=1e-6)
    if seed % 4 == 0:
        raw.to_dataset(name="v").to_zarr("c.zarr", zarr_format=2 + seed // 4 % 2)
        assert_allclose(rows_of("c.zarr", features="band"), expected, rtol=1e-5)


@pytest.mark.parametrize(
    "dtype, attrs, gap",
    [
        ("i2", {"nodata": -9999}, -9999),
        ("u2", {"nodata": "0"}, 0),
        ("f4", {"nodatavals": [-9999.9, -9999.9]}, -9999.9),
        ("f4", {"missing_value": np.float64(1e20)}, 1e20),
        ("f4", {"nodata": -3.40282e38}, np.finfo("f4").min),
        ("f8", {"valid_min": 0}, -1),
    ],
)
def test_marks_in_a_plain_matrix(dtype, attrs, gap):
    matrix = xr.DataArray(np.array([[1, 2], [gap, 3], [5, 6]], dtype), attrs=attrs, name="v")
    matrix.to_netcdf("m.nc", engine="h5netcdf")
    matrix.to_zarr("m.zarr")
    with h5py.File("m.h5", "w") as file:
        file["v"] = matrix.values
        file["v"].attrs.update(attrs)
    with h5py.File("m.h5") as file:
        for data in (matrix, matrix.chunk(), "m.nc", "m.zarr", "m.zarr/v", "m.h5", file["v"]):
            assert_array_equal(rows_of(data), [[1, 2], [np.nan, 3], [5, 6]])


def test_unsigned_bytes_in_hdf5():
    with h5py.File("u.h5", "w") as file:
        file["v"] = np.array([[200, 1], [255, 2]], "u1").view("i1")
        file["v"].attrs.update({"_Unsigned": "true", "_FillValue": 255})
        file["names"] = ["a", "b"]
        assert_array_equal(rows_of(file["v"]), [[200, 1], [np.nan, 2]])
    assert_array_equal(rows_of("u.h5"), [[200, 1], [np.nan, 2]])
    assert left_out("u.h5") == {"with no data to read": ("names",)}


def test_a_range_that_cannot_be_meant_for_these_values_is_not_applied_silently():
    packed = xr.DataArray(np.array([[-5, 7]], "i2"), attrs={"valid_range": [185.16, 331.16]})
    with pytest.warns(dvq.DvqWarning, match="185.16 does not fit int16"):
        assert_array_equal(rows_of(packed), [[-5, 7]])
    anomaly = xr.DataArray([[-0.5, 7]], attrs={"valid_range": np.array([0, 9999], "i2")})
    with pytest.warns(dvq.DvqWarning, match="packing is lost"):
        assert_array_equal(rows_of(anomaly), [[-0.5, 7]])


def test_only_cdf5_needs_the_netcdf4_package(monkeypatch):
    for seed, name in ((0, "four.nc"), (4, "five.nc")):
        write_netcdf(seed)
        os.rename("c.nc", name)
    expected = rows_of("four.nc", features="band")
    monkeypatch.setitem(sys.modules, "netCDF4", None)
    assert_array_equal(rows_of("four.nc", features="band"), expected)
    with pytest.raises(dvq.InputError, match=r"dvq\[netcdf\]"):
        rows_of("five.nc", features="band")


def test_variables_of_other_groups_are_named():
    tree = xr.DataTree.from_dict({key: xr.Dataset({"v": (("n", "d"), np.eye(2))}) for key in ("/a", "/b/c")})
    tree.to_netcdf("g.nc", engine="h5netcdf")
    with pytest.raises(dvq.InputError, match="in groups, a/v, b/c/v"):
        rows_of("g.nc")
    assert left_out("g.nc", variable="a/v") == {"of another group": ("b/c/v",)}
    tree.to_zarr("g.zarr")
    assert left_out("g.zarr", variable="a/v") == {"of another group": ("b/*",)}


def write_raster(pixels, mask=None, alpha=False, **more):
    with rasterio.open(
        "r.tif", "w", "GTiff", *pixels.shape[::-1], dtype=pixels.dtype, **PLACE, **more
    ) as file:
        if alpha:
            file.colorinterp = [*file.colorinterp[:-1], ColorInterp.alpha]
        file.write(pixels)
        if mask is not None:
            file.write_mask(mask)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NodataShadowWarning")
@pytest.mark.parametrize("seed", range(24))
def test_pixels_are_missing_where_gdal_finds_them_so(seed):
    rng, (has_nodata, has_mask, has_alpha) = np.random.default_rng(seed), (seed >> at & 1 for at in range(3))
    dtype = np.dtype(rng.choice(["uint8", "uint16", "int16", "int32", "float32", "float64"]))
    count, shape = rng.choice([1, 3, 3, 6]), (19, 21)
    pixels = rng.integers(0, 30, (count + has_alpha, *shape)).astype(dtype)
    nodata = rng.choice([0, 7, -9999.9, np.nan][: 4 if dtype.kind == "f" else 2]) if has_nodata else None
    marked = (rng.random(pixels.shape) < 0.1) & bool(has_nodata)
    pixels[marked] = nodata or 0
    if has_alpha:
        pixels[-1] = rng.choice([0, 128, 255], shape, p=[0.2, 0.1, 0.7])
    mask = rng.random(shape) > 0.2 if has_mask else None
    layout = {"compress": rng.choice(["none", "lzw", "deflate"]), "interleave": rng.choice(["band", "pixel"])}
    layout |= {"tiled": True, "blockxsize": 16, "blockysize": 16} if rng.random() < 0.5 else {}
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=bool(rng.integers(2))):
        write_raster(pixels, mask, has_alpha, nodata=nodata, **layout)
    with rasterio.open("r.tif", "r+") as file:
        if rng.random() < 0.3:
            file.scales, file.offsets = rng.random((2, file.count))
        expected = file.read(masked=True) * np.reshape(file.scales, (-1, 1, 1))
        expected = (expected + np.reshape(file.offsets, (-1, 1, 1)))[:count]
    # GDAL's mask is the first of a mask band, nodata and alpha that a file has. All of them count.
    if has_nodata:
        expected[pixels[:count] == dtype.type(nodata)] = np.ma.masked
    if has_alpha:
        expected[:, pixels[-1] == 0] = np.ma.masked
    assert_allclose(rows_of("r.tif", features="band"), as_rows(expected), rtol=1e-6)
    assert left_out("r.tif", features="band") == ({"of transparency": (str(count + 1),)} if has_alpha else {})


@pytest.mark.parametrize("nodata", ["-3.40282e+38", "-3.4028235e+38", "-3.4e38"])
@pytest.mark.parametrize("has_mask", [False, True])
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_nodata_that_was_written_rounded(nodata, has_mask):
    pixels = np.array([[np.finfo("f4").min, 1, 2]], "f4")
    tifffile.imwrite("r.tif", pixels, extratags=[(42113, "s", 0, nodata)])
    if has_mask:
        with rasterio.open("r.tif", "r+") as file:
            file.write_mask(pixels != 2)
    assert_array_equal(rows_of("r.tif", features="band").ravel(), [np.nan, 1, np.nan if has_mask else 2])


def test_a_measurement_that_is_marked_as_alpha():
    pixels = np.arange(4 * 5 * 6, dtype="u1").reshape(4, 5, 6)
    write_raster(pixels, photometric="minisblack")
    model = dvq.train("r.tif", k=1, features="band")
    write_raster(pixels)
    with pytest.warns(dvq.DvqWarning, match="band 4 is marked as alpha.*4=undefined"):
        assert_array_equal(rows_of("r.tif", features="band"), as_rows(pixels[:3]))
    assert not dvq.assign("r.tif", model).any()  # A model of four bands still gets four.


def test_pages_of_another_size_are_named():
    with tifffile.TiffWriter("p.tif") as file:
        for side in (4, 4, 3):
            file.write(np.full((side, side), side, "u2"), metadata=None)
    assert rows_of("p.tif", features="band").shape == (16, 2)
    assert left_out("p.tif", features="band") == {"of another size": ("1 of page 3",)}
