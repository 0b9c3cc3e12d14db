"""Labelled fields whose barycenters and distances are known."""

import numpy as np
import xarray as xr
from mpi4py import MPI

from fenicsbary.api.arguments import checked_config
from fenicsbary.densities.inputs import load_inputs
from tests.cases import surveyed

RADIUS = 6371.0
X, Y = np.arange(1.0, 96, 2), np.arange(47.0, 0, -2)


def storm(east, north=20.0, x=X, y=Y, width=5.0):
    """(y, x), in kilometres. Translates of it meet halfway."""
    values = np.exp(-((x - east) ** 2 + (y[:, None] - north) ** 2) / (2 * width**2))
    coordinates = {"y": ("y", y, {"units": "km"}), "x": ("x", x, {"units": "km"})}
    return xr.DataArray(values, coordinates, ("y", "x"), "rain", {"units": "mm"})


def direction(lon, lat):
    lon, lat = np.broadcast_arrays(np.radians(lon), np.radians(lat))
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], -1)


def arc(one, other):
    return RADIUS * np.arccos(np.clip(np.vecdot(one, other), -1, 1))


def bump(lon, lat, centre, width):
    return np.exp(-((arc(direction(lon, lat), direction(*centre)) / width) ** 2) / 2)


def on_earth(centre, lon, lat, width=600.0):
    return xr.DataArray(bump(lon, lat[:, None], centre, width), {"lat": lat, "lon": lon}, ("lat", "lon"), "dust")


def l1(found, right, areas=1.0):
    found, right = np.asarray(found) * areas, np.asarray(right) * areas
    return abs(found / found.sum() - right / right.sum()).sum()


def loaded(*densities, **options):
    """The inputs at the Gauss points, with no solve."""
    return load_inputs(
        surveyed(checked_config(list(densities), [], options.pop("domain", None), options), MPI.COMM_SELF)
    )


def centre(inputs, index=0):
    points, values = inputs.data.points, inputs.data.initial[index]
    return points.integrate(np.moveaxis(points.x, -1, 0) * values) / points.integrate(values)
