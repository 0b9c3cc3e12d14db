import gzip
import sys

import h5netcdf
import numpy as np
import pytest
import xarray as xr

import fenicsbary as fb
from fenicsbary.config import config_of_files
from fenicsbary.densities.labelled.fields import read_fields
from fenicsbary.problem.config import DensityTable
from tests.densities.labelled.specimens import l1, storm

TIMES = np.array(["2021-03-04T05:00", "2021-03-04T05:30"], "M8[ns]")


def read(path, **keys):
    return read_fields({path.name: DensityTable(file=path, **keys)})[path.name]


def members(dim="member", labels=("a", "b")):
    return xr.concat([storm(25), storm(65)], xr.Variable(dim, np.array(labels)))


@pytest.mark.parametrize("engine, start", [("scipy", b"CDF"), ("h5netcdf", b"\x89HD")])
def test_a_packed_ensemble_goes_back_in_its_own_format(tmp_path, engine, start):
    rain = members("time", TIMES).assign_attrs(grid_mapping="crs", actual_range=[0.0, 1.0])
    rain[:, :2] = np.nan
    dataset = xr.Dataset({"rain": rain, "crs": ((), 0, {"grid_mapping_name": "mercator"})}, attrs={"title": "Storms"})
    dataset["x_bounds"], dataset.x.attrs["bounds"] = dataset.x + xr.DataArray([-1, 1], dims="side"), "x_bounds"
    packing = {"dtype": "int16", "scale_factor": 1e-4, "add_offset": 2.0, "_FillValue": 32767}
    dataset.to_netcdf(tmp_path / "rain.nc", engine=engine, encoding={"rain": packing})
    result = fb.solve(config_of_files([tmp_path / "rain.nc"], [3, 1]))
    assert result.summary["names"] == ["2021-03-04T05:00", "2021-03-04T05:30"]
    result.save(tmp_path / "out", plots=False)
    written = xr.load_dataset(tmp_path / "out/barycenter.nc")
    assert (tmp_path / "out/barycenter.nc").read_bytes().startswith(start)
    assert l1(written.rain, storm(35)) < 0.01
    assert written.rain.attrs == {"units": "mm", "grid_mapping": "crs"}
    xr.testing.assert_identical(written.drop_vars("rain"), xr.load_dataset(tmp_path / "rain.nc").drop_dims("time"))
    assert fb.solve(fb.load_config(tmp_path / "out/config.toml")).objective == result.objective


def test_what_cf_counts_as_missing_holds_no_mass(tmp_path):
    def missing(values, **attributes):
        array = xr.DataArray(values, {"x": np.arange(4.0)}, "x", "a", attributes)
        array.to_netcdf(tmp_path / "a.nc", encoding={} if "_FillValue" in attributes else {"a": {"_FillValue": None}})
        field = read(tmp_path / "a.nc")
        opened = read_fields({"": DensityTable(data=xr.load_dataarray(tmp_path / "a.nc"))})[""]
        assert opened.values.tolist() == field.values.tolist()
        return field.values.tolist(), field.missing

    assert missing([1.0, -999, 2, 3], missing_value=-999.0) == ([1, 0, 2, 3], 1)
    assert missing(np.float32([1, 9.96921e36, 2, 3])) == ([1, 0, 2, 3], 1)
    assert missing(np.int16([1, -32767, 2, 3])) == ([1, 0, 2, 3], 1)
    assert missing(np.int16([2, -5, 4, 101]), scale_factor=0.5, valid_range=np.int16([0, 100])) == ([1, 0, 2, 0], 2)
    assert missing(np.int16([2, 8, 4, 12]), scale_factor=0.5, valid_range=[0.0, 5.0]) == ([1, 4, 2, 0], 1)
    assert missing(np.int8([1, -56, -1, 3]), _Unsigned="true", _FillValue=np.int8(-1)) == ([1, 200, 0, 3], 1)


def test_field_and_index_choose_among_variables_and_slices(tmp_path):
    path = tmp_path / "two.nc"
    xr.Dataset({"rain": members(), "snow": 2 * members(), "lead": ("member", [1, 2])}).to_netcdf(path)
    with pytest.raises(fb.InputError, match=r'holds 2 arrays.\s+Set `field` to one of "rain", "snow"\.'):
        config_of_files([path], None)
    assert read(path, field="snow", index={"member": 1}).values == pytest.approx(2 * storm(65).values[::-1].T)
    with pytest.raises(fb.InputError, match=r"member = 2, but the dimensions are member \(2\)"):
        config_of_files([path], None, ["density.field=rain", "density.index={member=2}"])
    with pytest.raises(fb.InputError, match="2 densities but 1 weights"):
        config_of_files([path], [2], ["density.field=rain"])


def test_slices_get_names_of_their_own(tmp_path):
    def names(*arrays):
        files = [tmp_path / f"{stem}.nc" for stem in ("old", "new")[: len(arrays)]]
        for array, file in zip(arrays, files):
            array.to_netcdf(file)
        return [table.name for table in config_of_files(files, None).density]

    assert names(members(), members()) == ["old a", "old b", "new a", "new b"]
    assert names(members().drop_vars("member").expand_dims(time=TIMES[:1])) == ["0", "1"]
    assert names(members(labels=["a", "a"])) == ["a-1", "a-2"]
    assert names(members()[:1], members()[:1]) == ["old", "new"]
    assert names(members("step", np.array([6, 12], "m8[h]"))) == ["6 h", "12 h"]
    monthly = members("time", [0, 1]).assign_coords(time=("time", [0, 1], {"units": "months since 2000-01-01"}))
    assert names(monthly) == ["0", "1"]
    assert all(name.isprintable() for name in names(members(labels=["a\nb", "c" * 200])))


def test_a_file_without_coordinates_is_a_plain_array(tmp_path):
    members().drop_vars(["x", "y"]).to_netcdf(tmp_path / "bare.nc")
    result = fb.barycenter(tmp_path / "bare.nc")
    assert result.objective == fb.barycenter(members().values).objective
    assert result.barycenter.to_xarray().dims == ("y", "x")


@pytest.mark.parametrize(
    "sizes, message",
    [
        ({"y": 10**5, "x": 10**5}, "past the limit"),
        ({"x": 10**11}, "past the limit"),
        ({"member": 10**10, "x": 4}, "10,000,000,000 densities"),
        ({"member": 5000, "y": 1000, "x": 1000}, "5,000 densities of 1,000,000 values"),
    ],
)
def test_a_declared_size_is_refused_before_anything_is_read(tmp_path, sizes, message):
    with h5netcdf.File(tmp_path / "empty.nc", "w") as file:
        file.dimensions = sizes
        for dim in sizes:
            file.create_variable(dim, (dim,), "f8", chunks=(4,))
        file.create_variable("rain", tuple(sizes), "f8", chunks=(4,) * len(sizes))
    with pytest.raises(fb.InputError, match=message):
        fb.barycenter([tmp_path / "empty.nc"] * 2)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_damaged_file_gets_one_message_and_a_gzipped_one_opens(tmp_path, engine):
    whole, path = bytes(storm(25).to_netcdf(engine=engine)), tmp_path / "rain.nc"
    for content in (whole[:3], whole[:60], whole[: len(whole) // 2], whole[:-900], b"<html>Not found</html>"):
        path.write_bytes(content)
        with pytest.raises(fb.InputError, match=r"rain\.nc: it cannot be read as netCDF"):
            read(path)
    path.write_bytes(gzip.compress(whole))
    assert read(path).values.sum() == pytest.approx(storm(25).sum())


def test_scattered_points_are_refused(tmp_path):
    xr.Dataset({name: ("cell", np.arange(5.0)) for name in ("lon", "lat", "rain")}).to_netcdf(tmp_path / "cells.nc")
    with pytest.raises(fb.InputError, match="of scattered points"):
        read(tmp_path / "cells.nc")


def test_labels_that_no_file_can_hold_do_not_cost_the_results(tmp_path):
    odd = storm(25).rename("rain/snow").assign_attrs(checked=True, source=None, notes={"by": "radar"})
    for number, first in enumerate([odd, odd.assign_coords(model=np.array(object()))]):
        result = fb.barycenter([first, storm(65)])
        result.save(tmp_path / str(number), plots=False)
        assert (xr.load_dataset(tmp_path / f"{number}/barycenter.nc").rain_snow == np.asarray(result.barycenter)).all()
        assert fb.load_result(tmp_path / str(number)).barycenter.to_xarray().name == "rain/snow"


def test_a_missing_xarray_is_named(tmp_path, monkeypatch):
    storm(25).to_netcdf(tmp_path / "rain.nc")
    field = fb.barycenter([[1, 2], [2, 1]]).barycenter
    assert field.to_xarray().shape == (2,)
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(fb.InputError, match=r"needs xarray.\s+Install the extra"):
        read(tmp_path / "rain.nc")
    with pytest.raises(ImportError, match="pip install xarray"):
        field.to_xarray()
