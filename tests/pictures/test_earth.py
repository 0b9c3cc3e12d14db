import numpy as np
import pytest

from fenicsbary.domain.subcells import Subcells
from fenicsbary.pictures.earth import as_map, is_on_earth
from tests.densities.labelled.specimens import RADIUS, direction


def patch(lon, lat):
    numbers = np.arange(len(lon) * len(lat)).reshape(len(lon), -1)
    cells = np.stack([numbers[:-1, :-1], numbers[1:, :-1], numbers[1:, 1:], numbers[:-1, 1:]], -1).reshape(-1, 4)
    return Subcells(RADIUS * direction(lon[:, None], lat).reshape(-1, 3), cells)


@pytest.mark.parametrize(
    "lon, lat, note",
    [
        ((170, 200), (-40, -10), "Longitude 170° to 200°, latitude -40° to -10°."),
        ((-30, 40), (30, 90), "Longitude -30° to 40°, latitude 30° to 90°."),
        ((2, 362), (-90, 90), "Longitude -180° to 180°, latitude -90° to 90°."),
        ((0, 360), (50, 90), "Seen from above the North Pole, to latitude 50°."),
        ((0, 360), (-90, -60), "Seen from above the South Pole, to latitude -60°."),
    ],
)
def test_a_map_is_neither_mirrored_nor_torn(lon, lat, note):
    mesh = patch(np.arange(lon[0], lon[1] + 1, 5.0), np.arange(lat[0], lat[1] + 1, 5.0))
    assert is_on_earth(mesh) and not is_on_earth(Subcells(mesh.vertices / RADIUS, mesh.cells))
    flat, view, said = as_map(mesh, np.ones(len(mesh.cells)))
    corners = (view.normalised(flat.vertices) @ view.axes.T)[flat.cells]
    areas = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])[:, 2]
    assert said == note and areas.min() > 0 and areas.max() < 4 * areas.mean()
