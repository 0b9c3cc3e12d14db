import json

import numpy as np
import pytest
import xarray as xr

import fenicsbary as fb
from fenicsbary.densities.labelled.fields import read_fields
from fenicsbary.densities.labelled.surface import on_surface
from fenicsbary.problem.config import DensityTable
from tests.densities.labelled.specimens import RADIUS, arc, bump, centre, direction, l1, loaded, on_earth, storm

GLOBES = {
    "centres": (np.arange(-177.5, 180, 5), np.arange(87.5, -90, -5)),
    "poles and a repeated meridian": (np.arange(0, 361, 5.0), np.arange(-90, 91, 5.0)),
    "Gaussian": (np.arange(0, 360, 5.625), np.degrees(np.arcsin(np.polynomial.legendre.leggauss(32)[0]))),
    "coarse": (np.arange(0, 360, 30.0), np.arange(-75, 90, 30.0)),
}


@pytest.mark.parametrize("globe", GLOBES)
def test_a_globe_is_a_closed_surface_on_which_a_constant_has_the_area_of_the_earth(globe):
    ones = xr.ones_like(on_earth((0, 0), *GLOBES[globe]))
    grid = on_surface(read_fields({"": DensityTable(data=ones)}), 1).lattice.grid
    assert len(grid.vertices) - len(grid.nodes) / 2 + len(grid.sizes) == 2  # Euler's formula
    inputs = loaded(ones, degree=1)
    assert inputs.masses[0] == pytest.approx(4 * np.pi * RADIUS**2, rel=1e-12)
    assert inputs.data.initial == pytest.approx(1, rel=0.003)
    assert inputs.native.array(inputs.data.initial[0]) == pytest.approx(ones.values)


def test_mass_crosses_the_pole_between_the_two_conventions():
    lon, lat = np.arange(0, 360, 4.0), np.arange(90, 29, -2.0)
    a, b = on_earth((20, 72), lon, lat, 500), on_earth((-160, 72), lon - 180, lat[::-1], 500).T
    result = fb.barycenter([a, b], mass=1)
    assert result.summary["method"] == "static"
    # Bumps of a width w on a sphere are nearer than their centres by about w²/2R².
    assert np.sqrt(8 * result.objective) == pytest.approx(np.radians(36) * RADIUS, rel=0.01)
    mean = result.barycenter.to_xarray()
    assert mean.dims == a.dims and (mean.lat == a.lat).all()
    assert l1(mean, on_earth((0, 90), lon, lat, 500), np.cos(np.radians(lat))[:, None]) < 0.06


def test_a_region_across_the_date_line_gives_the_same_on_any_ranks(tmp_path, mpirun):
    lon, lat = (np.arange(160, 201.0) + 180) % 360 - 180, np.arange(62, 37.0, -1)
    members = xr.concat([on_earth((east, 50), lon, lat, 250) for east in (172, -172)], "member")
    members.sortby("lon").to_netcdf(tmp_path / "dust.nc")
    middle = direction(172, 50) + direction(-172, 50)
    right = on_earth((180, np.degrees(np.arcsin(middle[2] / np.linalg.norm(middle)))), lon, lat, 250).sortby("lon")
    result = fb.barycenter(tmp_path / "dust.nc", mass=1)
    mean = result.barycenter.to_xarray()
    assert np.sqrt(8 * result.objective) == pytest.approx(arc(direction(172, 50), direction(-172, 50)), rel=0.005)
    assert l1(mean, right) < 0.02
    result.save(tmp_path / "out", plots=False)
    xr.testing.assert_identical(fb.load_result(tmp_path / "out").barycenter.to_xarray(), mean)
    for ranks in (2, 3):
        process = mpirun(ranks, "-m", "fenicsbary", tmp_path / "out/config.toml", "--set", "output.plots=false")
        assert process.returncode == 0, process.stderr
        assert json.loads((tmp_path / "out/summary.json").read_text())["ranks"] == ranks
        assert l1(xr.load_dataarray(tmp_path / "out/barycenter.nc"), mean) < 1e-6


def test_a_gradient_is_the_change_of_the_objective_per_unit_of_mass():
    lon, lat = np.arange(-20, 21.0), np.arange(35, 66.0)
    a, b, change = (on_earth(place, lon, lat, 300) for place in ((-8, 50), (9, 52), (-5, 53)))
    a, b, change = a + 0.02, b + 0.02, 0.05 * change
    areas = (RADIUS * np.radians(1)) ** 2 * np.cos(np.radians(a.lat))
    gradient = fb.distance(a, b, mass=1).gradient(0).to_xarray()
    more, less = (fb.distance(a + sign * change, b, mass=1).objective for sign in (1, -1))
    assert (gradient * change * areas).sum().item() == pytest.approx((more - less) / 2, rel=0.02)


def test_a_fine_grid_is_meshed_as_coarsely_as_its_values_allow_and_the_loss_is_known():
    lon, lat = np.arange(0, 40, 0.1), np.arange(30, 60, 0.1)
    smooth = on_earth((20, 45), lon, lat, 400)
    rough = smooth * np.random.default_rng(0).integers(0, 2, smooth.shape)
    surfaces = [on_surface(read_fields({"": DensityTable(data=field)}), 1) for field in (smooth, rough)]
    assert len(surfaces[0].lattice.grid.vertices) < 11_000 and surfaces[0].loss < 0.001
    assert len(surfaces[1].lattice.grid.vertices) > 70_000 and surfaces[1].loss > 0.2
    assert on_surface(read_fields({"": DensityTable(data=rough)}), 1.5).loss < 0.01


def curvilinear(x, y, values, names=("lon", "lat")):
    return xr.DataArray(values, {name: (("j", "i"), c) for name, c in zip(names, (x, y))}, ("j", "i"))


def test_a_curvilinear_grid_on_the_earth_is_a_mesh():
    u, v = np.meshgrid(np.linspace(-1, 1, 40), np.linspace(-1, 1, 32))
    lon, lat = 10 + 18 * u + 5 * v + 3 * u * v, 50 + 10 * v - 3 * u**2
    a, b = (curvilinear(lon, lat, bump(lon, lat, place, 200)) for place in ((4, 48), (16, 51)))
    result = fb.distance(a, b.T, mass=1)
    assert result.distance == pytest.approx(arc(direction(4, 48), direction(16, 51)), rel=0.005)
    assert result.summary["masses"]["inputs"][0] == pytest.approx(2 * np.pi * 200**2, rel=0.005)
    xr.testing.assert_identical(result.density(0, 0).to_xarray().copy(data=a.values).rename(None), a)
    assert l1(result.density(0, 0), a) < 0.01


def test_a_polar_grid_in_a_plane_is_closed():
    angle, radius = np.meshgrid(np.radians(np.arange(0, 360, 6)), np.linspace(1.05, 1.95, 10))
    ring = curvilinear(radius * np.cos(angle), radius * np.sin(angle), np.ones(angle.shape), "xy")
    grid = on_surface(read_fields({"": DensityTable(data=ring)}), 1).lattice.grid
    assert len(grid.vertices) == 60 * 12 and len(grid.sizes) == 60 * 11
    assert loaded(ring, degree=1).masses[0] == pytest.approx(3 * np.pi, rel=0.005)


def test_coordinates_of_two_dimensions_give_way_to_simpler_ones():
    lon, lat = np.meshgrid(*GLOBES["centres"])
    assert loaded(curvilinear(lon, lat, 1 + 0 * lon), degree=1).masses[0] == pytest.approx(4 * np.pi * RADIUS**2)
    projected = storm(30).assign_coords(lon=storm(30).x / 70 + storm(30).y / 900, lat=storm(30).y / 111 + storm(30).x)
    assert centre(loaded(projected)) == pytest.approx([30, 20, 0], abs=0.01)


def test_a_box_makes_a_flat_map():
    inputs = loaded(on_earth((10, 60), np.arange(0, 21.0), np.arange(55, 66.0), 80), domain="box")
    assert centre(inputs) == pytest.approx(np.radians([5, 60, 0]) * RADIUS, rel=1e-3)


def test_what_has_no_surface_is_refused_with_the_reason():
    globe = on_earth((0, 0), *GLOBES["centres"])
    u, v = np.meshgrid(np.linspace(-1, 1, 12), np.linspace(-1, 1, 9))
    ones, angle = np.ones(u.shape), np.radians(198) * u
    for arrays, message in [
        ([globe.expand_dims(depth=[0.0, 5.0])], 'has levels along "depth"'),
        ([globe, storm(25)], "lies along x, y, but .* along lon, lat"),
        ([globe, np.ones((3, 3))], "cannot be placed on the surface"),
        ([globe.assign_coords(lat=2 * globe.lat)], "Give degrees from -90 to 90"),
        ([curvilinear(u**2 + v, v, ones)], "folds over itself"),
        ([curvilinear(np.where(u > 0.9, np.nan, u + v), v, ones)], "no valid position"),
        ([curvilinear(u + v, v, ones), curvilinear(u - v, v, ones)], "different curvilinear grids"),
        ([curvilinear((3 + v) * np.cos(angle), (3 + v) * np.sin(angle), ones, "xy")], "meets itself"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            loaded(*arrays)
