"""Cubes: each cell is a vector, masked cells are skipped, and labels come back on the grid."""

from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
import rasterio
import tifffile
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dvq
from dvq.datasets import partition
from dvq.readers.cubes.boxes import boxes
from dvq.report import cubes
from dvq.report.page import cubes as page
from dvq.writers import label_files
from tests.conftest import ROOT

pytestmark = pytest.mark.filterwarnings("error::dvq.DvqWarning", "ignore:Consolidated metadata")
REGIONS = np.arange(6 * 10).reshape(6, 10) % 7 % 3
REGIONS[:2], REGIONS[4, 4] = -1, -1  # The first partition is all land.
PROFILES = 280 + np.array([[0, 1, 2, 3, 4], [9, 7, 5, 3, 1], [-5, -5, -5, -5, -5]], float)
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 273, "_FillValue": -9999}


@pytest.fixture(autouse=True)
def several_partitions(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(partition, "_LEAST_VALUES", 50)
    monkeypatch.setattr(label_files, "_CHUNK_ROWS", 10)


@pytest.fixture
def sea():
    sst = np.where(REGIONS[..., None] < 0, np.nan, PROFILES[REGIONS]).transpose(2, 0, 1)
    lat = np.linspace(-75, 75, 6)
    coords = {
        "time": pd.date_range("2020", periods=5),
        "lat": ("lat", lat, {"bounds": "lat_bnds", "units": "degrees_north"}),
        "lon": np.arange(10.0),
    }
    return xr.Dataset(
        {"sst": (("time", "lat", "lon"), sst), "lat_bnds": (("lat", "nv"), lat[:, None] + [-15, 15])}, coords
    )


def assert_map(labels, sea):
    assert labels.dims == ("lat", "lon") and labels.dtype == np.int32
    assert_array_equal(labels, REGIONS)
    assert_array_equal(labels.lat, sea.lat)
    assert labels.lat.attrs["units"] == "degrees_north"


def saved(sea, how):
    if how.startswith("zarr"):
        chunks = (1, 6, 10) if "maps" in how else (5, 2, 3)
        sea.to_zarr("sea.zarr", zarr_format=int(how[4]), encoding={"sst": PACKED | {"chunks": chunks}})
        return "sea.zarr/sst" if "array" in how else "sea.zarr"
    if how == "years":
        sea.isel(time=slice(3, 5)).to_netcdf("a.nc", engine="h5netcdf")
        sea.isel(time=slice(3)).to_netcdf("b.nc", engine="h5netcdf")
        return "*.nc"
    if how in ("h5netcdf", "scipy"):
        sea.to_netcdf("sea.nc", engine=how, encoding={"sst": PACKED})
        return "sea.nc"
    return {
        "dataset": sea,
        "array": sea.sst.transpose("lat", "time", "lon"),
        "dask": sea.chunk(time=2, lon=3),
    }[how]


@pytest.mark.parametrize(
    "how", ["zarr3", "zarr2 maps", "zarr3 array", "h5netcdf", "scipy", "years", "dataset", "array", "dask"]
)
def test_each_cells_series_is_a_vector(sea, how):
    data = saved(sea, how)
    with pytest.raises(dvq.InputError, match="--features"):
        dvq.train(data, k=3)
    model = dvq.train(data, "m.zarr", k=3, features="time", init=PROFILES + 0.5)
    assert model.settings["vectors"] == (REGIONS >= 0).sum()
    codebook = xr.open_zarr("m.zarr").codebook
    assert_allclose(codebook, PROFILES, atol=1e-4)
    assert_array_equal(codebook.time, sea.time)
    dvq.assign(data, "m.zarr", "labels.zarr", distance=True)
    assert_map((found := xr.open_zarr("labels.zarr")).labels, sea)
    assert_array_equal(found.distance < 1e-3, REGIONS >= 0)


def test_every_form_of_map(sea):
    model = dvq.train(data := saved(sea, "zarr3"), k=3, variable="sst", features="time", init=PROFILES)
    for name in ("l.nc", "l.npy", "l.csv"):
        dvq.assign(data, model, name)
    with xr.open_dataset("l.nc", engine="h5netcdf") as found:
        assert_map(found.labels, sea)
        assert_array_equal(found.lat_bnds, sea.lat_bnds)
    assert_array_equal(np.load("l.npy"), REGIONS)
    assert_array_equal(pd.read_csv("l.csv").pivot(index="lat", columns="lon", values="label"), REGIONS)
    assert dvq.info(data, features="time")["read"] == (
        "39 vectors of 5 components, float64, from variable sst along time, one for each (lat, lon); "
        "left out: 21 rows with masked values"
    )
    dvq.ingest(data, "store.zarr", features="time")
    assert_array_equal(dvq.assign("store.zarr", model), REGIONS.ravel())


def refuse_to_compute(*_, **__):
    raise AssertionError("it was computed")


def test_xarray_in_gives_labelled_arrays_out_lazily(sea):
    lazy = sea.sst.chunk(time=2, lat=4)
    model = dvq.train(lazy, k=3, features="time", init=PROFILES)
    estimator = dvq.LBG(3, features="time", init=PROFILES).fit(lazy)
    with dask.config.set(scheduler=refuse_to_compute):
        maps = [dvq.assign(lazy, model), model.encode(lazy), estimator.predict(lazy), estimator.labels_]
        distances = estimator.transform(lazy)
    for labels in (*maps, dvq.assign(sea, estimator), estimator.predict(sea.sst)):
        assert_map(labels, sea)
    assert_array_equal(distances.fillna(0).argmin("cluster"), REGIONS.clip(0))
    assert estimator.cluster_centers_.dims == ("cluster", "time")
    assert_array_equal(estimator.cluster_centers_.time, sea.time)


def test_features_are_matched_by_their_coordinates(sea):
    model = dvq.train(sea, k=3, features="time", init=PROFILES)
    assert_map(dvq.assign(sea.isel(time=[4, 0, 3, 1, 2]), model), sea)
    with pytest.warns(dvq.DvqWarning, match="matched by position"):
        assert_map(dvq.assign(sea.assign_coords(time=pd.date_range("2021", periods=5)), model), sea)
    with pytest.raises(dvq.InputError, match="4 values of time, and the model has 5"):
        dvq.assign(sea.isel(time=slice(4)), model)


def test_variables_in_different_units(sea):
    rng = np.random.default_rng(0)
    sea["pressure"] = sea.sst * 0 + rng.normal(1e5, 1e3, sea.sst.shape)
    sea["depth"] = sea.sst.isel(time=0, drop=True).T * 0 + 7
    with pytest.raises(dvq.InputError, match=r"(?=.*sst\()(?=.*pressure\().*--variable"):
        dvq.train(saved(sea, "zarr3"), k=3, features="time")
    with pytest.raises(dvq.InputError, match=r"lat_bnds .* not data"):
        dvq.train(sea, k=3, variable="lat_bnds")
    flags = {"variable": ["sst", "pressure", "depth"], "features": "time", "measure": "standardize"}
    rows = np.c_[sea.sst.values.reshape(5, -1).T, sea.pressure.values.reshape(5, -1).T, np.full(60, 7)][
        REGIONS.ravel() >= 0
    ]
    model = dvq.train(sea, "m.zarr", k=3, init=rows[:3], max_iter=4, tol=0, **flags)
    scale = np.r_[rows.std(axis=0)[:10], 1]
    plain = dvq.LBG(3, init=rows[:3] / scale, max_iter=4, tol=0).fit(rows / scale)
    assert_allclose(model.codebook, plain.cluster_centers_ * scale)
    labels = dvq.assign(sea[["depth", "pressure", "sst"]], "m.zarr")
    assert_array_equal(labels.values[REGIONS >= 0], plain.labels_)
    assert dvq.train(sea, k=2, variable=["sst", "pressure"]).settings["vectors"] == 5 * len(rows)


@pytest.mark.parametrize("how", ["zarr3", "h5netcdf", "dask"])
def test_weights_by_coordinate(sea, how):
    area = np.cos(np.deg2rad(sea.lat))
    expected = sea.sst.weighted(area).mean(["lat", "lon"])
    data = saved(sea.assign(area=(area * xr.ones_like(sea.lon)).where(REGIONS >= 0)), how)
    for weights in ("cos(lat)", "area", area[::-1]):
        model = dvq.train(data, k=1, variable="sst", features="time", weights=weights)
        assert_allclose(model.codebook[0], expected, rtol=1e-6)
    with pytest.raises(dvq.InputError, match="vary along time"):
        dvq.train(data, k=1, variable="sst", features="time", weights=sea.sst)


@pytest.mark.parametrize("bands, dtype", [(4, "uint8"), (13, "uint16"), (5, "float32")])
def test_a_raster_has_a_vector_for_each_pixel(bands, dtype):
    spectra = np.arange(1, 3 * bands + 1).reshape(3, bands)
    pixels = np.where(REGIONS[..., None] < 0, 0, spectra[REGIONS]).transpose(2, 0, 1).astype(dtype)
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, 5e5, 0, -10, 4e6)}
    with rasterio.open(
        "r.tif", "w", "GTiff", 10, 6, bands, dtype=dtype, nodata=0, compress="lzw", **place
    ) as file:
        file.write(pixels)
    with pytest.raises(dvq.InputError, match=f"{bands} bands.*--features band"):
        dvq.train("r.tif", k=3)
    model = dvq.train("r.tif", k=3, features="band", init=spectra + 0.25)
    assert_allclose(model.codebook, spectra)
    for name in ("l.tif", "l.zarr"):
        dvq.assign("r.tif", model, name)
    with rasterio.open("l.tif") as file:
        assert_array_equal(file.read(1), REGIONS)
        assert (file.crs, file.transform, file.nodata) == (place["crs"], place["transform"], -1)
    labels = xr.open_zarr("l.zarr", decode_coords="all").labels
    assert labels.sel(x=5e5 + 15, y=4e6 - 35) == REGIONS[3, 1] and "UTM" in labels.spatial_ref.crs_wkt


@pytest.mark.parametrize("layout", [{"planarconfig": "separate"}, {}])
def test_bands_as_tifffile_writes_them(layout):
    pixels = np.arange(6 * 7 * 8, dtype="u2").reshape(6, 7, 8)
    tifffile.imwrite("r.tif", pixels, photometric="minisblack", **layout)
    assert_allclose(dvq.train("r.tif", k=1, features="band").codebook[0], pixels.mean(axis=(1, 2)))


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4), st.data())
def test_boxes_hold_a_range_of_cells(shape, data):
    cells = np.arange(np.prod(shape)).reshape(shape)
    start = data.draw(st.integers(0, cells.size))
    stop = data.draw(st.integers(start, cells.size))
    assert [cell for box in boxes(shape, start, stop) for cell in cells[box].flat] == list(range(start, stop))


@pytest.mark.parametrize("is_lazy", [False, True])
def test_a_dataset_that_was_opened_raw_is_decoded(sea, is_lazy):
    raw = xr.open_zarr(saved(sea, "zarr3"), mask_and_scale=False)
    raw = raw if is_lazy else raw.compute()
    assert raw.sst.dtype == np.int16
    model = dvq.train(raw, k=3, features="time", init=PROFILES + 0.5)
    assert_allclose(model.codebook, PROFILES, atol=1e-4)
    assert_map(dvq.assign(raw.sst, model), sea)
    assert raw.sst.attrs["_FillValue"] == -9999


def test_a_curved_grids_latitude_is_no_data(sea):
    sea["latitude"] = (("lat", "lon"), REGIONS * 1.0, {"units": "degrees_north"})
    with pytest.raises(dvq.InputError, match="--features"):
        dvq.train(sea, k=2)
    assert_array_equal(dvq.assign(sea, PROFILES, features="time").latitude, REGIONS)


def test_codebooks_and_decoded_labels_have_coordinates(sea):
    sea["wind"] = 2 * sea.sst
    model = dvq.train(sea, k=3, features="time", variable=["sst", "wind"], init=np.c_[PROFILES, 2 * PROFILES])
    estimator = dvq.LBG(3, features="time", init=model.codebook).fit(sea)
    for codebook in (model.to_xarray(), estimator.cluster_centers_):
        assert_allclose(codebook.wind.sel(time="2020-01-02"), 2 * PROFILES[:, 1])
    labels = model.encode(sea.chunk(lat=4))
    with dask.config.set(scheduler=refuse_to_compute):
        decoded = model.decode(labels)
    xr.testing.assert_allclose(decoded.transpose("time", ...), sea[["sst", "wind"]])


def test_a_cube_in_an_npz_file(sea):
    np.savez_compressed("sea.npz", sst=sea.sst, lat_bnds=sea.lat_bnds)
    with pytest.raises(dvq.InputError, match="--features dim_N"):
        dvq.train("sea.npz", k=3)
    model = dvq.train("sea.npz", k=3, features="dim_0", init=PROFILES)
    assert_array_equal(dvq.assign("sea.npz", model), REGIONS.ravel())


def write_raster(name, pixels, east=5e5, names=None, **more):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(10, 0, east, 0, -10, 4e6)}
    with rasterio.open(name, "w", "GTiff", *pixels.shape[::-1], dtype=pixels.dtype, **place, **more) as file:
        file.write(pixels)
        file.descriptions = names or file.descriptions


def test_scenes_that_make_no_one_map_are_read_in_turn():
    pixels = np.arange(5 * 6 * 4, dtype="f4").reshape(5, 6, 4)
    write_raster("a.tif", pixels, names=tuple("abcde"))
    write_raster("b.tif", pixels[::-1, :3], 9e5, names=tuple("edcba"))
    rows = pixels.reshape(5, -1).T
    with pytest.warns(dvq.DvqWarning, match="one file after another"):
        dvq.assign("*.tif", rows, "l.csv", features="band")
    found = pd.read_csv("l.csv")
    assert list(found.file) == ["a.tif"] * 24 + ["b.tif"] * 12
    assert list(found.label) == list(found.row) == [*range(24), *range(12)]


def test_a_raster_is_never_a_picture_silently():
    pixels = np.ones((13, 8, 8), "u2")
    write_raster("many.tif", pixels, interleave="band")
    write_raster("float.tif", pixels[:1].astype("f4"))
    for name in ("many.tif", "float.tif"):
        with pytest.raises(dvq.InputError, match="--features band"):
            dvq.encode(name)
    write_raster("gaps.tif", pixels[:3].astype("u1"), nodata=0)
    with pytest.warns(dvq.DvqWarning, match="nodata.*--features band"):
        dvq.info("gaps.tif")


def test_the_report_has_the_map_and_the_profiles(sea, monkeypatch):
    sea = sea.rename(sst="<b>$x^$")
    model, seen = dvq.train(sea, k=3, features="time", init=PROFILES, measure="standardize"), []
    draw = page.drawn_cube
    monkeypatch.setattr(page, "drawn_cube", lambda cells: seen.append(cells) or draw(cells))
    monkeypatch.setattr(cubes, "_LONGEST_SIDE", 6)
    dvq.evaluate(sea + 0.25, model, report="r.html")
    assert_array_equal(seen[0].labels, REGIONS[:, ::2])
    assert_allclose(seen[0].means, PROFILES + 0.25)
    assert list(seen[0].counts) == [(at == REGIONS).sum() for at in range(3)]
    text = Path("r.html").read_text(encoding="utf-8")
    assert (
        'alt="the map of labels"' in text and "mean &lt;b&gt;$x^$" in text and "21 rows with masked" in text
    )


@pytest.mark.parametrize(
    "dims", [("band", "station"), ("band", "day", "lon", "lat"), ("band", "one", "station")]
)
def test_a_report_for_any_grid(dims):
    sizes = [1 if dim == "one" else 3 for dim in dims]
    values = np.random.default_rng(0).normal(size=sizes)
    cube = xr.DataArray(values, {"band": ["$a^$", "海", "c"], dims[-1]: [1, 2, 9]}, dims)
    dvq.evaluate(cube, dvq.train(cube, k=2, features="band"), report="r.html")
    text = Path("r.html").read_text(encoding="utf-8")
    assert ("lon across and lat upright, at the first day" if "day" in dims else "station across.") in text


def test_a_stored_cube_model_its_map_and_its_store_still_open(sea):
    folder = ROOT / "tests/fixtures/cube-v1"
    model = dvq.load(folder / "model.zarr")
    assert_allclose(model.to_xarray().sel(time=sea.time), PROFILES)
    assert_map(dvq.assign(sea.isel(time=slice(None, None, -1)), model), sea)
    assert_map(xr.open_zarr(folder / "labels.zarr").labels, sea)
    assert_array_equal(dvq.assign(folder / "store.zarr", model), REGIONS.ravel())
