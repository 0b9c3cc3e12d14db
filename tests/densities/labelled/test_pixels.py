import logging
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import fenicsbary as fb
from tests.densities.labelled.specimens import X, Y, centre, l1, loaded, storm


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.permutations("xyz"))
def test_order_and_direction_change_nothing_and_come_back(seed, dims):
    rng = np.random.default_rng(seed)
    axes = {dim: rng.uniform(-9, 9) + rng.uniform(0.5, 2) * np.arange(rng.integers(2, 6)) for dim in "xyz"}
    upright = xr.DataArray(rng.random([len(axis) for axis in axes.values()]), axes, tuple(axes))
    turned = upright.transpose(*dims).isel({dim: rng.permutation(len(axes[dim])) for dim in axes})
    inputs = loaded(turned, upright, cells=upright.shape, degree=1)
    assert inputs.data.initial[0] == pytest.approx(inputs.data.initial[1])
    assert inputs.masses[0] == pytest.approx(upright.sum() * np.prod([a[1] - a[0] for a in axes.values()]))
    xr.testing.assert_allclose(inputs.labels.on(inputs.native.array(inputs.data.initial[1])), turned)


def test_the_barycenter_is_like_the_first_input_also_once_saved(tmp_path):
    first = storm(25).assign_coords(time=np.datetime64("2021-03-04T05:00", "ns"), height=("x", X / 10))
    result = fb.barycenter([first, storm(65).T[::-1]])
    mean = result.barycenter.to_xarray()
    xr.testing.assert_identical(mean, first.copy(data=np.asarray(result.barycenter)))
    assert l1(mean, storm(45)) < 0.01
    result.save(tmp_path, plots=False)
    again = fb.solve(fb.load_config(tmp_path / "config.toml"))
    for other in (fb.load_result(tmp_path), pickle.loads(pickle.dumps(result)), again):
        xr.testing.assert_identical(other.barycenter.to_xarray().copy(data=mean.values), mean)
        xr.testing.assert_allclose(other.density(1, 0).to_xarray(), first.copy(data=storm(65).values), atol=1e-6)
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "barycenter.nc"), mean)


@pytest.mark.parametrize(
    "names, attributes",
    [
        (("row", "column"), ({"axis": "Y"}, {"axis": "X"})),
        (("j", "i"), ({"standard_name": "projection_y_coordinate"}, {"standard_name": "projection_x_coordinate"})),
        (("v", "u"), ({"units": "kilometres"}, {"units": "km"})),
        (("Northing", "Easting"), ({}, {})),
    ],
)
def test_space_is_known_by_attributes_or_names(names, attributes):
    array = xr.DataArray(storm(30).values, [(n, c, a) for n, c, a in zip(names, (Y, X), attributes)])
    for given_as in (array, array.T):
        assert centre(loaded(given_as)) == pytest.approx([30, 20, 0], abs=0.01)


def test_lengths_are_in_the_first_unit_and_others_are_named(caplog):
    in_metres = storm(65).assign_coords(x=("x", 1000 * X, {"units": "metres"}))
    assert fb.distance(storm(25), in_metres, mass=1).distance == pytest.approx(40, rel=0.002)
    assert centre(loaded(in_metres, storm(25)), 1) == pytest.approx([25e3, 20e3, 0], rel=1e-3)
    loaded(storm(25).assign_coords(y=("y", Y, {"units": "hPa"})))
    assert "hpa and km" in caplog.text


def test_other_dimensions_stack_densities_that_their_labels_name():
    members = xr.concat([storm(25), storm(65)], xr.Variable("member", ["control", "wet"])).transpose("y", "member", "x")
    result = fb.barycenter(members, weights=xr.DataArray([3, 1], dims="member"))
    assert result.summary["names"] == ["control", "wet"]
    assert result.barycenter.to_xarray().dims == ("y", "x")
    assert l1(result.barycenter, storm(35)) < 0.01
    assert fb.coordinates(storm(35), members) == pytest.approx([0.75, 0.25], abs=0.01)
    with pytest.raises(fb.InputError, match="no dimension of it stacks"):
        fb.barycenter(storm(25))


def test_an_array_stays_plain_without_coordinates_or_with_bounds():
    a, b = storm(25), storm(65)
    square = [[0, 1], [0, 1]]
    assert fb.distance(a, b, bounds=square).distance == fb.distance(a.values, b.values, bounds=square).distance
    bare = xr.concat([a, b], "member").drop_vars(["x", "y"])
    result = fb.barycenter(bare)
    assert result.objective == fb.barycenter(bare.values).objective
    assert result.barycenter.to_xarray().dims == ("y", "x")
    with pytest.raises(fb.InputError, match="NaN"):
        fb.barycenter(bare.where(bare > 1e-9))
    with pytest.warns(UserWarning, match="plain array, since none of its dimensions"):
        assert centre(loaded(xr.DataArray([0.0, 1, 1, 0], {"bin": [1, 2, 3, 4]})))[0] == pytest.approx(0.5)


def test_a_plain_array_of_the_same_shape_takes_the_coordinates():
    assert centre(loaded(storm(65).values, storm(25))) == pytest.approx([65, 20, 0], abs=0.01)


def test_missing_values_hold_no_mass_and_are_counted(caplog):
    caplog.set_level(logging.INFO, "fenicsbary")
    gappy = storm(48).where(storm(48).x < 48)
    assert loaded(gappy).masses[0] == pytest.approx(2 * np.pi * 25 / 2, rel=1e-3)
    assert "576 of 1152 values are missing" in caplog.text

    class Variable:
        def __array__(self, dtype=None, copy=None):
            return np.ma.masked_greater([1.0, 1e36, 1e36, 1e36], 2)

    assert loaded(Variable()).masses[0] == pytest.approx(0.25)
    assert "3 of 4 values are missing" in caplog.text


def test_uneven_cells_keep_their_mass_and_their_coordinates(tmp_path):
    x = 96 * np.linspace(0.1, 1, 60) ** 1.5
    result = fb.barycenter([storm(25, x=x), storm(65, x=x)])
    mean, widths = result.barycenter.to_xarray(), np.gradient(x)
    masses = [2 * (storm(east, x=x) * widths).sum().item() for east in (25, 65)]
    assert result.summary["masses"]["inputs"] == pytest.approx(masses, rel=1e-12)
    assert 2 * (mean * widths).sum().item() == pytest.approx(np.mean(masses), rel=1e-9)
    assert (mean.x.values == x).all() and l1(mean, storm(45, x=x), widths) < 0.02
    result.save(tmp_path, plots=False)
    xr.testing.assert_allclose(fb.load_result(tmp_path).barycenter.to_xarray(), mean)


def test_the_first_grid_is_continued_to_hold_the_others():
    first, second = storm(25, x=X[:24], y=Y), storm(85, 24, x=np.arange(60.25, 110, 1.5), y=Y[::-1] + 0.7)
    result = fb.barycenter([first, second])
    mean = result.barycenter.to_xarray()
    assert mean.x.values.tolist() == list(range(1, 112, 2))[: mean.x.size] and mean.x[-1] >= 109
    assert (mean.y.values == Y).all() and mean.x.units == "km"
    assert 4 * mean.sum().item() == pytest.approx(result.summary["masses"]["barycenter"], rel=1e-9)
    assert l1(mean, storm(55, 22, x=mean.x.values)) < 0.03


def test_longitude_alone_is_a_circle_at_its_latitude():
    lon = np.arange(0, 360, 3.0)
    a, b = (
        xr.DataArray(np.exp(80 * (np.cos(np.radians(lon - east)) - 1)), {"lon": lon, "lat": 60.0}, "lon")
        for east in (345, 15)
    )
    b = b.assign_coords(lon=(lon + 180) % 360 - 180).sortby("lon")
    assert fb.distance(a, b, mass=1).distance == pytest.approx(np.radians(30) * 6371 / 2, rel=0.01)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda a: a - 0.5, "clip it at 0, or average its positive and its negative part apart"),
        (lambda a: a * np.nan, "all its values are missing"),
        (lambda a: a.where(a < 0.5, np.inf), "NaN or infinite"),
        (lambda a: a.assign_coords(x=X // 4), "same value twice"),
        (lambda a: a.assign_coords(x=np.where(X > 90, np.nan, X)), "missing or infinite"),
        (lambda a: a.assign_coords(x=X + 1e9), "too far"),
        (lambda a: a.rename(y="z"), "lies along x, z, but"),
        (lambda a: a.astype(complex), "Give real numbers"),
        (lambda a: a.expand_dims(member=0), "holds no density"),
    ],
)
def test_bad_arrays_are_refused(change, message):
    with pytest.raises(fb.InputError, match=message):
        loaded(storm(25), change(storm(65)))
