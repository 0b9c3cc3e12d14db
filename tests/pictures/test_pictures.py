import fcntl
import shutil

import matplotlib
import numpy as np
import pytest
import pyvista
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.colors import to_rgb
from mpi4py import MPI
from PIL import Image

import fenicsbary as fb
from fenicsbary.pictures import contours, curves, painter, shading, strips
from fenicsbary.pictures.camera import camera, up_axis
from fenicsbary.pictures.style import OBSTACLE
from fenicsbary.results.drawing import draw
from fenicsbary.results.folder import MANIFEST, PICTURES, publish, staging
from fenicsbary.results.series import Series, open_series

NAMES = [r"$\bad{$", "_ж <&>"]
SMALL = {"names": NAMES, "degree": 2, "time_cells": 1, "tolerance": 0, "max_iterations": 3, "snapshots": 3}
# The first density lies at the top right of its panel.
UPPER_RIGHT = ["exp(-30*((x-0.75)**2 + (y-0.75)**2))", "1"]
WALL = "x < 0.25 and y < 0.25"
CASES = {
    "line": (["1 + x", "2 - x"], {"bounds": [[0, 1]], "cells": [4]}),
    "box": ([f"({f}) * (not ({WALL}))" for f in UPPER_RIGHT], {"cells": [8, 8], "obstacle": WALL}),
    "flat": (
        UPPER_RIGHT,
        {"domain": pyvista.Plane(center=(0.5, 0.5, 0), i_resolution=5, j_resolution=5).triangulate()},
    ),
    "sphere": (["exp(-8*x)", "exp(-8*x + y)"], {"domain": {"type": "sphere", "cells": [3]}}),
    "cube": (["exp(-30*((x-0.7)**2 + (y-0.5)**2 + (z-0.75)**2))", "1"], {"cells": [4, 4, 4]}),
}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pictures")
    for name, (densities, options) in CASES.items():
        fb.barycenter(densities, **options, **SMALL).save(folder / name, plots=False)
    return folder


def first_panel(folder):
    series = open_series(folder)
    values = series["rho/0/0"]
    return painter.paint(series, [painter.Shot(lambda: values, 100, "#400040")], {"paths": values.max()}).panels[0]


def dark_centre(panel):
    """From the left and from the top, in shares of the panel."""
    rows, columns = np.nonzero(panel[..., 1] < 40)
    return columns.mean() / panel.shape[1], rows.mean() / panel.shape[0]


@pytest.mark.parametrize("name", ["line", "box"])
def test_a_run_gets_its_three_pictures_whatever_its_names(saved, name, caplog, recwarn):
    for _ in range(2 if name == "line" else 1):
        files = draw(saved / name)
    assert [file.name for file in files] == ["overview.png", "flow.gif", "convergence.png"]
    assert not caplog.records and not recwarn.list
    assert all(np.asarray(Image.open(file).convert("L")).std() > 10 for file in files)
    assert Image.open(files[1]).n_frames == 21


@pytest.mark.parametrize("name", ["box", "flat"])
def test_flat_panels_stand_upright(saved, name):
    assert dark_centre(first_panel(saved / name)) == pytest.approx((0.75, 0.25), abs=0.03)


def test_an_obstacle_is_grey(saved):
    grey = (first_panel(saved / "box") == np.rint(255 * np.array(to_rgb(OBSTACLE)))).all(axis=-1)
    assert grey[76:, :24].mean() > 0.99 and grey.mean() == pytest.approx(1 / 16, rel=0.05)


def test_surfaces_face_their_mass_and_volumes_have_z_up(saved):
    sphere, cube = first_panel(saved / "sphere"), first_panel(saved / "cube")
    assert dark_centre(sphere) == pytest.approx((0.5, 0.5), abs=0.25)
    right, down = dark_centre(cube)
    assert right > 0.55 and down < 0.42


def test_each_sample_sees_the_nearest_point_of_a_sphere():
    ball = pyvista.Icosphere(nsub=4)
    view = camera(ball.points, np.array([1.0, 2, 3]))
    shape, points = shading.sample_grid(view, 60), shading.projected(ball.points, view, 60)
    seen = shading.visible(points, ball.regular_faces, shape)
    rows, columns = np.divmod(seen.samples, shape[1])
    assert seen.interpolation @ points == pytest.approx(np.c_[columns + 0.5, rows + 0.5, seen.heights])
    radius = 60 / view.scale
    assert len(rows) == pytest.approx(np.pi * radius**2, rel=0.01) and seen.heights.min() > -1
    assert np.linalg.norm(seen.interpolation @ ball.points, axis=1) == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(("wall", "is_dimmed"), [(0.85, True), (-0.85, False)])
def test_a_contour_has_its_size_and_a_wall_dims_it_only_from_the_front(wall, is_dimmed):
    x, y, z = np.mgrid[-1:1:41j, -1:1:31j, -1:1:21j]
    corners = np.mgrid[-1:2:2, -1:2:2, -1:2:2].reshape(3, -1).T
    view, ball = camera(corners, np.array([0.0, 0, 1])), 1.5 - np.sqrt((x - 0.3) ** 2 + y**2 + z**2)
    veil = contours.Veil(2.0 * (abs(z - wall) < 0.1), "red", 0.35)
    plain, veiled = (contours.Scene(corners, False, v, view, 100).panel(ball, "blue") for v in ([], [veil]))
    rows, columns = np.nonzero(plain[..., 1] < 128)
    assert len(rows) == pytest.approx(np.pi * (25 / view.scale) ** 2, rel=0.02)
    assert (rows.mean(), columns.mean()) == pytest.approx((49.5, 49.5 + 15 / view.scale), abs=0.3)
    assert (veiled[50, 64, 0] > plain[50, 64, 0] + 50) == is_dimmed and veiled[10, 10, 1] < 160


def test_ranks_draw_what_one_does_and_outlive_a_failure_on_one(saved, mpirun, tmp_path):
    script = (
        "import logging; from pathlib import Path; from mpi4py import MPI; logging.basicConfig()\n"
        "from fenicsbary.results import drawing, series; from fenicsbary.runtime.ranks import Communicator\n"
        "comm, drawing.MOST_RANKS = Communicator(MPI.COMM_WORLD), 2\n"
        "assert len(drawing.draw(Path('sphere'), None, comm)) == 3\n"
        "if comm.rank == 1: series.Series.frame = lambda *_: 1 / 0\n"
        "assert [file.name for file in drawing.draw(Path('flat'), None, comm)] == ['convergence.png']"
    )
    for name in ("sphere", "flat"):
        shutil.copytree(saved / name, tmp_path / name)
    process = mpirun(3, "-c", script, cwd=tmp_path)
    assert process.returncode == 0 and process.stderr.count("could not be drawn: division by zero") == 1, process.stderr
    for file in draw(saved / "sphere"):
        assert file.read_bytes() == (tmp_path / "sphere" / file.name).read_bytes()


@pytest.mark.parametrize("name", ["box", "flat", "sphere"])
def test_a_faint_barycenter_gets_a_colour_scale_of_its_own(saved, name, monkeypatch):
    series, read = open_series(saved / name), Series.__getitem__
    usual = strips.Strips(series, animated=False)
    monkeypatch.setattr(
        Series, "__getitem__", lambda self, key: read(self, key) / 64 if key == "barycenter" else read(self, key)
    )
    faint = strips.Strips(series, animated=False)
    assert faint.panels["barycenter"][..., 1].min() < 40
    assert all(np.array_equal(faint.panels[key], panel) for key, panel in usual.panels.items())

    before, after = ({axes.get_xlabel(): axes.get_xlim()[1] for axes in s.overview().axes} for s in (usual, faint))
    assert after["density of the paths"] == before["density of the paths"]
    assert after["density of the barycenter"] == pytest.approx(before["density of the barycenter"] / 64)


@pytest.mark.parametrize(("width", "scales"), [(0.1, 1), (0.005, 2)])
def test_a_curve_of_the_barycenter_gets_its_own_axis_beside_a_spike(width, scales):
    x = (np.arange(400) + 0.5) / 400
    result = fb.barycenter([np.exp(-(((x - 0.3) / width) ** 2)), np.exp(-(((x - 0.6) / 0.15) ** 2))], mass=1)
    axes = result.plot().axes
    assert len(axes) == scales
    assert 0.5 < result.barycenter.values.max() / axes[-1].get_ylim()[1] < 1


def test_a_picture_that_fails_costs_a_warning_and_no_other(saved, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(strips.Strips, "animate", lambda self, file: 1 / 0)
    densities, options = CASES["flat"]
    names = {file.name for file in fb.barycenter(densities, **options, **SMALL).save(tmp_path)}
    assert {"summary.json", "overview.png", "convergence.png"} <= names and "flow.gif" not in names
    assert "flow.gif could not be drawn" in caplog.text


def test_plot_gives_a_figure_and_leaves_matplotlib_alone(tmp_path):
    from matplotlib import pyplot

    before = dict.copy(matplotlib.rcParams), pyplot.get_fignums()
    figure = fb.distance("1 + x", "1 + y", cells=[2, 2], **SMALL | {"names": NAMES[:1]}).plot(tmp_path / "a.png")
    assert {"input", "t = 0.5", "target", NAMES[0]} <= {text.get_text() for text in figure.texts}
    assert Image.open(tmp_path / "a.png").width > 500
    assert (dict.copy(matplotlib.rcParams), pyplot.get_fignums()) == before


X, Y, Z = np.mgrid[-1:1:24j, -1:1:24j, -1:1:24j]
CONE_ON_Y = (np.hypot(X, Z) < 0.4 * (0.8 - Y)) & (Y > -0.8)


def test_a_volume_is_taken_to_stand_on_its_broad_end_and_else_along_z():
    ball, plate = X**2 + Y**2 + Z**2 < 0.5, (abs(Y) < 0.2) & (abs(X) < 0.8)
    assert [up_axis([solid]) for solid in (CONE_ON_Y, CONE_ON_Y.swapaxes(1, 2), ball, plate, X > 2)] == [1, 2, 2, 2, 2]
    assert up_axis([CONE_ON_Y, ball]) == 1


def test_a_cone_on_y_is_drawn_with_its_tip_at_the_top(tmp_path):
    fb.barycenter([CONE_ON_Y, CONE_ON_Y], snapshots=2).save(tmp_path, plots=False)
    widths = np.trim_zeros((first_panel(tmp_path)[..., 1] < 100).sum(axis=1))
    assert widths.argmax() > 0.6 * len(widths) and widths[len(widths) // 5] < 0.4 * widths.max()


def test_a_large_volume_is_averaged_down_with_its_mass_and_its_place(tmp_path):
    values = np.exp(np.random.default_rng(0).normal(size=(60, 40, 30)))
    fb.barycenter([values, values], snapshots=2).save(tmp_path, plots=False)
    whole = open_series(tmp_path)
    halved, uneven = whole.thumbnail(30), whole.thumbnail(37)
    assert halved["rho/0/0"] == pytest.approx(values.reshape(30, 2, 20, 2, 15, 2).mean(axis=(1, 3, 5)).ravel(), 1e-4)
    assert halved.frame(0, 0) == pytest.approx(halved["rho/0/0"], abs=0.01)
    assert uneven["rho/0/0"] @ uneven["weights"] == pytest.approx(whole["rho/0/0"] @ whole["weights"], rel=1e-5)


def small(case, **changes):
    densities, options = CASES[case]
    return fb.barycenter(densities, **options, **SMALL | changes)


def write_font(path, characters):
    """Each character is a triangle of its own height."""
    glyphs = {}
    for number, name in enumerate([".notdef", *map(str, range(len(characters)))], 1):
        pen = TTGlyphPen(None)
        pen.moveTo((0, 0))
        pen.lineTo((0, 300 * number))
        pen.lineTo((900, 0))
        pen.closePath()
        glyphs[name] = pen.glyph()
    font = FontBuilder(1000)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap({ord(character): str(i) for i, character in enumerate(characters)})
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=900, descent=-100)
    font.setupNameTable({"familyName": "Triangles", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(path)


@pytest.mark.parametrize("case", ["line", "flat"])
def test_a_name_is_drawn_in_an_installed_font_that_has_it(case, tmp_path, monkeypatch, recwarn):
    write_font(tmp_path / "a.ttf", "密温")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(tmp_path / "a.ttf")])
    for name in "密温":
        result = small(case, names=[name, "b"])
        recwarn.clear()
        result.save(tmp_path / name, plots=True)
        assert not [str(warning.message) for warning in recwarn]
    for picture in ("overview.png", "flow.gif"):
        assert (tmp_path / "密" / picture).read_bytes() != (tmp_path / "温" / picture).read_bytes()


def test_a_name_that_no_font_has_gives_way_to_its_number_with_a_warning(monkeypatch):
    own = [font for font in font_manager.fontManager.ttflist if font.fname.startswith(matplotlib.get_data_path())]
    monkeypatch.setattr(font_manager.fontManager, "ttflist", own)
    monkeypatch.setattr(font_manager, "findSystemFonts", list)
    with pytest.warns(UserWarning, match='"密度" as "density 1"'):
        figure = small("flat", names=["密度", "b"]).plot()
    assert {"density 1", "b"} <= {text.get_text() for text in figure.texts}


def pictures_in(folder):
    return [name for name in PICTURES if (folder / name).exists()]


def test_pictures_are_dropped_if_another_run_is_saved_while_they_are_drawn(tmp_path, monkeypatch):
    first, second = small("line"), small("line", weights=[1, 3])
    monkeypatch.setattr(curves.Curves, "animate", lambda *_: second.save(tmp_path, plots=False))
    with pytest.warns(UserWarning, match="another run has replaced"):
        first.save(tmp_path, plots=True)
    assert fb.load_result(tmp_path).objective == second.objective and not pictures_in(tmp_path)
    with pytest.warns(UserWarning, match="another run has replaced"):
        assert draw(tmp_path, first.summary) == []


def test_a_run_without_pictures_removes_the_last_ones_or_names_those_that_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(curves.Curves, "animate", lambda *_: None)
    result = small("line")
    result.save(tmp_path, plots=True)
    (tmp_path / "flow.gif").write_text("edited")
    with pytest.warns(UserWarning, match=r"not of this run: flow\.gif\."):
        result.save(tmp_path, plots=False)
    assert pictures_in(tmp_path) == ["flow.gif"]
    draw(tmp_path)
    (tmp_path / MANIFEST).unlink()
    with pytest.warns(UserWarning, match=r"not of this run: overview\.png"):
        result.save(tmp_path, plots=False)


def test_without_locks_a_run_does_not_publish_the_pictures_that_another_has_staged(tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError("no locks here")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with staging(tmp_path, MPI.COMM_SELF) as results:
        (results / "summary.json").write_text("second run")
        with staging(tmp_path, MPI.COMM_SELF) as pictures:
            (pictures / "overview.png").write_text("first run")
            assert publish(results) == [tmp_path / "summary.json"]
