"""Cubes in several files, maps as vectors, and where a map of labels lies."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.control import GroundControlPoint
from rasterio.rpc import RPC
from rasterio.warp import transform

import dvq
from dvq.readers.cubes import maps
from dvq.readers.reading import Components, Reading
from dvq.readers.sources import open_source
from tests.conftest import ROOT
from tests.data.test_cube_values import as_rows, left_out, rows_of

pytestmark = pytest.mark.filterwarnings("error::dvq.DvqWarning", "ignore:Consolidated metadata")
LABELS = np.arange(20).reshape(4, 5) % 3
CENTRES = np.array([[0.0, 0], [1, 1], [2, 2]])
UTM = {
    "grid_mapping_name": "transverse_mercator",
    "scale_factor_at_central_meridian": 0.9996,
    "longitude_of_central_meridian": 15.0,
    "latitude_of_projection_origin": 0.0,
    "false_easting": 5e5,
    "false_northing": 0.0,
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tile(name, value, column=0, row=0, crs="EPSG:32633", width=5, units=None, names=None, **place):
    pixels = value + np.stack([LABELS, LABELS])[..., :width].astype("f4")
    place = place or {"transform": rasterio.Affine(10, 0, 5e5 + 50 * column, 0, -10, 4e6 - 40 * row)}
    with rasterio.open(name, "w", "GTiff", width, 4, 2, dtype="float32", crs=crs, **place) as file:
        file.write(pixels)
        file.units, file.descriptions = units or file.units, names or file.descriptions
    return pixels


def cube(dims=("lat", "lon"), **coords):
    coords = coords or {"lat": [-30.0, -10, 10, 30], "lon": [0.0, 10, 20, 30, 40]}
    return xr.DataArray(np.stack([LABELS, LABELS]).astype("f4"), coords, ("band", *dims), "v")


def test_tiles_make_one_map():
    pixels = [
        [tile(f"{row}{column}.tif", 10 * row + column, column, row) for column in (0, 1)] for row in (0, 1)
    ]
    assert_array_equal(rows_of("*.tif", features="band"), as_rows(np.block(pixels)))
    assert open_source("*.tif", reading=Reading.of(features="band")).stored_rows == 80
    dvq.assign("*.tif", CENTRES, "l.tiff", features="band")
    with rasterio.open("l.tiff") as file:
        assert (file.crs, tuple(file.bounds)) == ("EPSG:32633", (5e5, 4e6 - 80, 5e5 + 100, 4e6))


@pytest.mark.parametrize(
    "tiles, why",
    [
        ([{}, {"column": 1}, {}, {"column": 1}], "coordinates repeat"),
        ([{}, {"width": 3}, {"column": 1}], "gdal_merge -separate"),
        ([{}, {"column": 1, "crs": "EPSG:32634"}], "projections differ"),
        ([{}, {"column": 1, "crs": None}], "projections differ"),
    ],
)
def test_tiles_that_make_no_map_lose_no_pixel(tiles, why):
    pixels = [tile(f"{at}.tif", 10 * at, **each) for at, each in enumerate(tiles)]
    with pytest.warns(dvq.DvqWarning, match=why):
        assert_array_equal(rows_of("*.tif", features="band"), np.concatenate(list(map(as_rows, pixels))))
    with pytest.warns(dvq.DvqWarning), pytest.raises(dvq.InputError, match="only the map of one cube"):
        dvq.assign("*.tif", CENTRES, "l.tiff", features="band")


def test_cubes_that_are_read_in_turn_have_their_own_weights():
    for at in (1, 3):
        xr.Dataset({"v": cube() * 0 + at, "area": cube()[0] * 0 + at}).to_netcdf(
            f"{at}.nc", engine="h5netcdf"
        )
    with pytest.warns(dvq.DvqWarning, match="one file after another"):
        assert_allclose(dvq.train("*.nc", k=1, features="band", weights="area").codebook, (1 + 9) / 4)


def test_named_bands_of_one_place_are_stacked_whatever_their_units():
    pixels = [
        tile("a.tif", 0, names=("a", "b"), units=("K", "K")),
        tile("b.tif", 5, names=("c", "d"), units=("m", "K")),
    ]
    assert_array_equal(rows_of("*.tif", features="band"), as_rows(np.concatenate(pixels)))


def test_netcdf_files_lose_no_value():
    data = cube().assign_coords(band=[1, 2])
    data.to_netcdf("a.nc", engine="h5netcdf")
    (data + 5).assign_coords(band=[1, 3]).to_netcdf("b.nc", engine="h5netcdf")
    with pytest.raises(dvq.InputError, match="cannot be joined"):
        rows_of("*.nc", features="band")
    # Each file has its own rules.
    data.assign_coords(band=[3, 4]).assign_attrs(valid_max=1).to_netcdf("b.nc", engine="h5netcdf")
    assert_array_equal(
        rows_of("*.nc", features="band"), np.c_[as_rows(data.values), as_rows(data.where(data < 2).values)]
    )
    for name, east, meridian in (("a.nc", 0, 15.0), ("b.nc", 5, 21.0)):
        data = cube(("y", "x"), y=np.arange(4.0), x=east + np.arange(5.0)).assign_attrs(grid_mapping="crs")
        mapping = ((), 0, UTM | {"longitude_of_central_meridian": meridian})
        xr.Dataset({"v": data, "crs": mapping}).to_netcdf(name, engine="h5netcdf")
    with pytest.warns(dvq.DvqWarning, match="projections differ"):
        assert len(rows_of("*.nc", features="band")) == 40


@pytest.mark.parametrize(
    "ours, theirs, agree",
    [
        ("K", "degC", False),
        ("mm/day", "kg m-2 s-1", False),
        ("m/s", "m s", False),
        ("K", "kelvin", True),
        ("degrees Celsius", "°C", True),
        ("kg/m2/s", "kg m**-2 s^-1", True),
    ],
)
def test_files_of_different_units_are_refused(ours, theirs, agree):
    for at, units in enumerate((ours, theirs)):
        data = cube().assign_coords(band=[2 * at, 2 * at + 1]).assign_attrs(units=units)
        data.to_netcdf(f"cube{at}.nc", engine="h5netcdf")
        data[0].drop_vars(data.coords).to_zarr(f"{at}.zarr")
        data[0].to_netcdf(f"matrix{at}.nc", engine="h5netcdf")
        tile(f"{at}.tif", 0, at, units=(units, units))
    for files, features in (("cube*.nc", "band"), ("matrix*.nc", None), ("*.zarr", None), ("*.tif", "band")):
        if agree:
            assert rows_of(files, features=features).size in (40, 80)
        else:
            with pytest.raises(dvq.InputError, match=f"in {ours} in .*0.* and in {theirs} in .*1"):
                rows_of(files, features=features)


def test_a_model_keeps_the_attributes():
    attrs = {"units": "K", "long_name": "heat", "flags": np.array([1, 2]), "valid_max": 9, "odd": np.nan}
    data = cube().assign_attrs(attrs).assign_coords(band=("band", [850, 500], {"units": "hPa"}))
    dvq.train(data, "m.zarr", k=3, features="band")
    model, estimator = dvq.load("m.zarr"), dvq.LBG(3, features="band").fit(data)
    for found in (model.to_xarray(), model.decode(model.encode(data)), estimator.cluster_centers_):
        assert found.attrs == {"units": "K", "long_name": "heat", "flags": [1, 2]}
        assert found.band.units == "hPa"
    assert dvq.train(data[0], k=1).to_xarray().units == "K"
    with pytest.warns(dvq.DvqWarning, match="is in degC, and the model was trained on K"):
        dvq.assign(data.assign_attrs(units="degC").rename("other"), model)
    released = Components(("a",))
    del vars(released)["attributes"]
    assert pickle.loads(pickle.dumps(released)).settings() == {"columns": ["a"]}


def test_a_dataset_gives_all_the_variables_that_fit():
    data = xr.Dataset({"a": cube(), "b": cube().assign_attrs(units="m") + 1, "depth": cube()[0]})
    for fit in (
        lambda: dvq.train(data, k=1, features="band").to_xarray(),
        lambda: dvq.LBG(1, features="band").fit(data).cluster_centers_,
    ):
        with pytest.warns(dvq.DvqWarning, match=r"and not depth\(lat, lon\)"):
            found = fit()
        assert list(found) == ["a", "b"]
        assert_allclose(found.b, LABELS.mean() + 1)
    assert rows_of(data[["a", "b"]].isel(band=0)).shape == (20, 2)


def test_most_points_left_out_is_a_warning():
    data = cube().where(LABELS == 2)
    with pytest.warns(dvq.DvqWarning, match="14 of .*20"):
        dvq.train(data, k=1, features="band")


@pytest.fixture
def weather():
    values = np.random.default_rng(0).normal(size=(12, 4, 5))
    values[:, LABELS == 1] = values[0] = values[5, 0, 0] = np.nan
    coords = {"time": pd.date_range("2020", periods=12), "lat": [0.0, 30, 60, 90], "lon": np.arange(5.0)}
    return xr.DataArray(values, coords, name="sst")


@pytest.mark.parametrize(
    "how, weights", [("memory", None), ("dask", "cos(lat)"), ("zarr", None), ("years", "cos(lat)")]
)
def test_land_is_no_feature_of_a_map(weather, how, weights, monkeypatch):
    monkeypatch.setattr(maps, "_SCANNED", 60)
    weather.to_zarr("w.zarr", encoding={"sst": {"chunks": (2, 4, 5)}})
    for at in (0, 6):
        weather[at : at + 6].to_netcdf(f"{at}.nc", engine="h5netcdf")
    data = {"memory": weather, "dask": weather.chunk(time=5, lon=2), "zarr": "w.zarr", "years": "*.nc"}[how]
    rows, whole = weather.values[:, LABELS != 1], ~np.isin(np.arange(12), (0, 5))
    area = np.cos(np.deg2rad(weather.lat)).broadcast_like(weather[0]).values[LABELS != 1] if weights else 1
    dvq.train(data, "m.zarr", k=3, features=["lat", "lon"], weights=weights, init=rows[1:4], tol=0)
    model = dvq.load("m.zarr")
    nearest = (area * (rows[:, None] - model.codebook) ** 2).sum(axis=2).argmin(axis=1)
    assert_array_equal(dvq.assign(data, model), np.where(whole, nearest, -1))
    means = weather[whole].groupby(xr.DataArray(nearest[whole], dims="time", name="cell")).mean()
    assert_allclose(model.to_xarray(), means)
    assert left_out(data, features=["lat", "lon"]) == {"masked throughout": 7}


def test_a_models_mask_holds_for_later_maps(weather):
    area = np.cos(np.deg2rad(weather.lat))[::-1]
    estimator = dvq.LBG(3, features=["lat", "lon"], random_state=0).fit(weather, sample_weight=area)
    model = dvq.train(weather, "m.zarr", k=3, features=["lat", "lon"], weights=area)
    later = weather.fillna(0).where(weather.notnull() | (LABELS == 1)).isel(lat=slice(None, None, -1))
    assert_array_equal(estimator.predict(later), estimator.labels_)
    labels = model.encode(later.chunk(time=5))
    assert_array_equal(labels, model.encode(weather))
    assert_array_equal(model.decode(labels)[1].isnull(), LABELS == 1)
    assert_array_equal(xr.open_zarr("m.zarr").lat, weather.lat.broadcast_like(weather[0]).values[LABELS != 1])
    dvq.evaluate(weather, model, report="r.html")
    with pytest.raises(dvq.InputError, match="NaN"):
        dvq.train(weather, k=3, features=["lat", "lon"], missing="refuse")


def test_stacked_places_are_a_map_too(weather):
    points = weather.stack(point=["lat", "lon"])
    model = dvq.train(points, k=2, features="point")
    assert model.codebook.shape == (2, 13)
    assert_array_equal(model.encode(points[:, ::-1]), model.encode(points))


def test_a_stored_model_with_a_mask_still_opens():
    found = dvq.load(ROOT / "tests/fixtures/cube-v1/masked.zarr").to_xarray()
    assert_array_equal(found[0], [[1, np.nan], [3, 4]])
    assert found.units == "K" and list(found.band) == ["red", "blue"]


def labelled_at(data, points):
    dvq.assign(data, CENTRES, "l.tif", features="band", overwrite=True)
    with rasterio.open("l.tif") as file:
        return file.crs, np.array(list(file.sample(points))).ravel(), file.transform


@pytest.mark.parametrize("variant", ["plain", "transposed", "north first", "named by units", "wrapped"])
def test_latitude_and_longitude_make_a_geotiff(variant):
    data = {
        "plain": cube(),
        "transposed": cube().transpose("lon", "band", "lat").rename(lat="latitude", lon="longitude"),
        "north first": cube().isel(lat=slice(None, None, -1)),
        "named by units": cube(
            ("j", "i"),
            j=("j", cube().lat.values, {"units": "degrees_north"}),
            i=("i", cube().lon.values, {"units": "degrees_east"}),
        ),
        "wrapped": cube().assign_coords(lon=[0.0, 370, 20, 30, -320]),
    }[variant]
    crs, labels, affine = labelled_at(data, [(x, y) for y in cube().lat.values for x in cube().lon.values])
    assert crs == "EPSG:4326" and affine == rasterio.Affine(10, 0, -5, 0, -20, 40)
    assert_array_equal(labels, LABELS.ravel())


def test_other_dimensions_of_a_map_are_bands():
    _, labels, _ = labelled_at(xr.concat([cube(), 2 - cube()], "time"), [(0, -30)])
    assert list(labels) == [0, 2]


@pytest.mark.parametrize("units, metres", [("m", 1), ("km", 1000)])
@pytest.mark.parametrize("in_file", [False, True])
def test_a_grid_mapping_with_no_wkt(units, metres, in_file):
    y, x = 4e6 - 1000 * np.arange(4), 6e5 + 1000 * np.arange(5)
    data = cube(("y", "x"), y=("y", y / metres, {"units": units}), x=("x", x / metres, {"units": units}))
    mapping = ((), b"c", UTM | {"false_easting": 5e5 / metres})
    data = xr.Dataset({"v": data.assign_attrs(grid_mapping="utm"), "utm": mapping})
    data.to_netcdf("c.nc", engine="h5netcdf")
    crs, labels, _ = labelled_at("c.nc" if in_file else data, [(a, b) for b in y for a in x])
    assert_array_equal(labels, LABELS.ravel())
    assert_allclose(transform(crs, "EPSG:32633", x[:4], y), [x[:4], y], atol=0.01)


def test_a_map_that_a_geotiff_cannot_place_is_never_written_silently():
    with pytest.raises(dvq.InputError, match="evenly spaced values of lat"):
        labelled_at(cube().assign_coords(lat=[0, 1, 5, 6]), [])
    plane = cube().rename(lat="y", lon="x")
    with pytest.warns(dvq.DvqWarning, match="no projection"):
        labelled_at(plane, [])
    with pytest.raises(dvq.InputError, match="cannot hold the projection 'mine'"):
        labelled_at(plane.assign_coords(crs=((), 0, {"grid_mapping_name": "mine"})), [])
    assert labelled_at(plane.assign_attrs(crs="EPSG:3035"), [])[0] == "EPSG:3035"


def test_control_points_and_rotation_are_kept():
    points = [GroundControlPoint(row, col, 10 + col / 9, 50 - row / 7, 3) for row in (0, 4) for col in (0, 5)]
    terms = [1.0] + [0.0] * 19
    rpcs = RPC(0, 1, 50, 1, terms, terms, 2, 2, 10, 1, terms, terms, 2, 2, 0.5, 0.5)
    tile("points.tif", 0, crs="EPSG:4326", gcps=points, rpcs=rpcs)
    tile("turned.tif", 0, transform=rasterio.Affine(8, 6, 5e5, 6, -8, 4e6))
    for name in ("points.tif", "turned.tif"):
        labelled_at(name, [])
        with rasterio.open(name) as given, rasterio.open("l.tif") as made:
            facts = [
                (
                    [point.asdict() for point in each.gcps[0]],
                    each.gcps[1],
                    each.crs,
                    each.transform,
                    each.rpcs,
                )
                for each in (given, made)
            ]
            assert facts[0] == facts[1] and (made.read(1) == LABELS).all()


def test_a_curved_grid_gets_control_points():
    lon, lat = np.add.outer(np.arange(4) / 3, np.arange(5.0)), np.add.outer(np.arange(4.0), np.arange(5) / 7)
    labelled_at(cube(("j", "i"), lon=(("j", "i"), lon), lat=(("j", "i"), lat)), [])
    with rasterio.open("l.tif") as file:
        points, crs = file.gcps
    assert crs == "EPSG:4326" and len(points) == 20
    assert all((p.x, p.y) == (lon[int(p.row), int(p.col)], lat[int(p.row), int(p.col)]) for p in points)


def test_a_rotated_pole_gets_control_points():
    pole = {"grid_north_pole_latitude": 39.25, "grid_north_pole_longitude": -162.0}
    mapping = ((), 0, pole | {"grid_mapping_name": "rotated_latitude_longitude"})
    labelled_at(cube(("rlat", "rlon"), rlat=np.arange(4.0), rlon=np.arange(5.0), pole=mapping), [])
    with rasterio.open("l.tif") as file:
        (origin,) = (point for point in file.gcps[0] if (point.row, point.col) == (3.5, 0.5))
        assert_array_equal(file.read(1), LABELS[::-1])
    assert_allclose((origin.x, origin.y), (180 - 162, 90 - 39.25))


def test_text_coordinates_go_to_zarr_with_no_warning():
    names = {
        "y": list("abcd"),
        "x": np.array(list("vwxyz"), "S"),
        "run": "first",
        "code": np.bytes_("é".encode()),
    }
    data = cube(("y", "x"), **names).assign_coords(crs=((), b"", UTM), band=["red", "blue"])
    with warnings.catch_warnings(action="error"):
        dvq.assign(data, dvq.train(data, "m.zarr", k=3, features="band"), "l.zarr")
        found = xr.open_zarr("l.zarr").labels
    assert (found.y.values[0], found.x.values[0], found.run.item(), found.code.item()) == (
        "a",
        "v",
        "first",
        "é",
    )
