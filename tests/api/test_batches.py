"""`distances`, and the losses as far as they need no framework. Run as a program, it makes its checks on every rank."""

import importlib.util
import logging
import runpy
import traceback
import warnings
from unittest.mock import patch

import numpy as np
import pytest
import pyvista
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from PIL import Image
import dolfinx

import fenicsbary as fb
from fenicsbary.api.losses import loss_and_gradients
from fenicsbary.domain import source
from fenicsbary.methods.static import lockstep

GROWTH = {"alpha": 20, "network": "growth"}
ELEMENTS = {"degree": 2, "time_cells": 2, "tolerance": 1e-3}
PLANE = pyvista.Plane(center=(0.5, 0.5, 0), i_resolution=4, j_resolution=4).triangulate()


def gaussians(shape, count, seed):
    """Of unit mass; and the centres and deviations along the axes, whose Euclidean distance is that of transport."""
    random, x = np.random.default_rng(seed), np.meshgrid(*[(np.arange(n) + 0.5) / n for n in shape], indexing="ij")
    centres, widths = (random.uniform(*ends, (count, len(shape))) for ends in ((0.3, 0.7), (0.06, 0.1)))
    found = np.array([np.exp(-(((np.stack(x, -1) - c) / w) ** 2).sum(-1) / 2) for c, w in zip(centres, widths)])
    return np.array([density / density.mean() for density in found]), np.hstack([centres, widths])


def one_by_one(sources, targets, **options):
    return np.array([fb.distance(*pair, **options).distance for pair in zip(sources, targets)])


def on_plane(count, plane=PLANE):
    x, y, _ = plane.points.T.astype(float)
    return np.array([0.2 + np.exp(-12 * ((x - c) ** 2 + (y - 0.4) ** 2)) for c in np.linspace(0.2, 0.8, count)])


def test_the_three_shapes_of_result_have_the_distances_of_gaussians():
    images, moments = gaussians((32, 32), 6, 0)
    truth = np.linalg.norm(moments[:, None] - moments, axis=2)
    matrix = fb.distances(images)
    assert np.array_equal(matrix, matrix.T) and matrix == pytest.approx(truth, rel=0.01)
    assert np.array_equal(fb.distances(images[:2], iter(images[2:])), matrix[:2, 2:])
    assert np.array_equal(fb.distances(list(images[:3]), images[3:], paired=True), np.diag(matrix, 3))
    assert fb.distances(images[:1]).tolist() == fb.distances(images[:1], images[:1]).tolist() == [[0]]
    assert fb.distances([]).shape == (0, 0) and fb.distances(images, []).shape == (6, 0)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning", "ignore::fenicsbary.ConvergenceWarning")
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((24, 20), {}),
        ((24, 20), {"mass": 3, "bounds": [[0, 2], [1, 2]]}),
        ((24, 24), GROWTH),
        ((24, 20), {"periodic": [True, False]}),
        ((40,), {}),
        ((40,), {"periodic": [True]}),
        ((40,), GROWTH),
        ((10, 8, 8), {"accuracy": 0.3}),
        ((20, 20), {"max_iterations": 1, "method": "static", "tolerance": 1e-4}),
        ((6, 6), {"max_iterations": 60, "method": "static", "tolerance": 0, "accuracy": 1}),
        ((20, 20), {"method": "static", "cells": [16, 16]}),
    ],
    ids=str,
)
def test_a_pair_in_a_batch_has_the_distance_that_it_has_alone(shape, options):
    images = gaussians(shape, 6, 1)[0] * np.arange(1, 7).reshape(-1, *[1] * len(shape))
    images[0] *= images[0] > 0.5  # with a vacuum
    found = fb.distances(images[:3], images[3:], paired=True, **options)
    assert found == pytest.approx(one_by_one(images[:3], images[3:], **options), rel=1e-12)


@settings(max_examples=4)
@given(st.lists(st.integers(0, 5), min_size=1, max_size=5), st.integers(0, 99))
def test_a_distance_does_not_depend_on_the_others_in_its_batch(chosen, seed):
    noise = np.random.default_rng(seed).lognormal(size=(2, 6, 16, 16))
    sources, targets = noise * np.exp([6, -6] * np.linspace(0, 1, 16)[:, None]).T[:, None, None]
    whole = fb.distances(sources, targets, paired=True)
    assert np.array_equal(fb.distances(sources[chosen], targets[chosen], paired=True), whole[chosen])


def test_pairs_on_common_pixels_go_in_one_batch_and_threads_change_no_bit(monkeypatch):
    images = np.array([np.roll(gaussians((64, 64), 1, 2)[0][0], 7 * k - 10, axis=0) for k in range(4)])
    with patch.object(lockstep, "solve", wraps=lockstep.solve) as solve:
        alone = fb.distances(images, images[::-1] ** 2)
    together = solve.call_count
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    assert together <= 3 and np.array_equal(fb.distances(images, images[::-1] ** 2), alone)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
def test_files_samples_formulas_and_unlike_arrays_have_their_own_distances(tmp_path):
    images, random = gaussians((24, 24), 3, 3)[0], np.random.default_rng(0)
    files = [tmp_path / f"{k}.png" for k in range(3)]
    for image, file in zip(images, files):
        Image.fromarray((255 * image / image.max()).astype(np.uint8)).save(file)
    for densities, options in [
        (files, {}),
        ([images[0], images[1, ::2, ::2], images[2, :, :16]], {}),
        ([fb.Samples(random.normal(k, 1, (20, 2))) for k in range(3)], {}),
        (["1 + x", "2 - x", lambda x: 1 + x[0] ** 4], {"bounds": [[0, 1]], "cells": [4]} | ELEMENTS),
    ]:
        found = fb.distances(densities[:1], densities[1:], **options)[0]
        assert found == pytest.approx(one_by_one(densities[:1] * 2, densities[1:], **options), rel=1e-9)


def test_with_entropy_a_density_is_at_some_distance_from_itself():
    options, densities = {"bounds": [[0, 1]], "cells": [4], "beta": 0.05} | ELEMENTS, ["0.1 + x", "1.1 - x"]
    expected = one_by_one(densities[:1] * 2, densities, **options)
    assert expected[0] > 0 and fb.distances(densities, **options)[0] == pytest.approx(expected, rel=1e-9)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
@pytest.mark.parametrize("options", [ELEMENTS, {"method": "static", "accuracy": 0.05}], ids=["spacetime", "static"])
def test_a_mesh_is_set_up_once(options):
    densities = on_plane(3)
    opens, creates = (patch.object(source, name, wraps=getattr(source, name)) for name in ("_open", "create_mesh"))
    with opens as opening, creates as creating:
        found = fb.distances(densities[:1], densities[1:], domain=PLANE, **options)[0]
    assert opening.call_count == creating.call_count == 1
    assert found == pytest.approx(one_by_one(densities[[0, 0]], densities[1:], domain=PLANE, **options), rel=1e-9)


@pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")
def test_labelled_arrays_and_netcdf_files_are_stacks_and_the_earth_is_meshed_once(tmp_path):
    images, along = gaussians((26, 26), 3, 7)[0], np.arange(26.0)
    flat = xarray.DataArray(images, {"member": [1, 2, 3], "y": -along, "x": 2 * along}, name="rain")
    flat.to_netcdf(file := tmp_path / "rain.nc")
    expected = one_by_one([flat[0]] * 3, flat)
    assert fb.distances(flat.transpose("x", "member", "y"))[0] == pytest.approx(expected, rel=1e-9)
    assert fb.distances(flat[0], file) == pytest.approx(expected[None], rel=1e-9)
    earth, options = flat.rename(x="lon", y="lat"), {"accuracy": 0.05}
    with patch.object(source, "create_mesh", wraps=source.create_mesh) as creating:
        found = fb.distances(earth[:1], earth[1:], **options)
    assert creating.call_count == 1
    assert found[0, 1] == pytest.approx(fb.distance(earth[0], earth[2], **options).distance, rel=1e-9)


def test_bad_input_is_named():
    images = gaussians((12, 12), 3, 4)[0]
    for value, cause in (np.nan, "NaN"), (-1.0, "negative"), (0.0, "zero everywhere"), (1e-200, "too extreme"):
        with pytest.raises(fb.InputError, match=rf"targets\[2\].*{cause}"):
            fb.distances(images, [*images[:2], np.full((12, 12), value)])
    for arguments, options, message in [
        ((images, images[:2]), {"paired": True}, "3 sources and 2 targets"),
        ((images,), {"paired": True}, "3 sources and 0 targets"),
        ((images, [images[0], None]), {}, r"targets\[1\].*no array"),
        (("a.png",), {}, "not a list of densities"),
        ((images, images[0, 0]), {}, "targets are not a list"),
        ((images,), {"mass": [1, 2, 3]}, "holds for all pairs"),
        ((images,), {"callback": print}, "for a single distance"),
        ((images,), {"acuracy": 0.1}, "Did you mean 'accuracy'"),
        ((images,), {"method": "static", "alpha": 1e9, "network": "growth"}, r"from sources\[0\] to sources\[1\]"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            fb.distances(*arguments, **options)


def test_each_warning_comes_once(caplog):
    images = gaussians((16, 16), 4, 5)[0] * np.arange(1, 5)[:, None, None]
    with warnings.catch_warnings(record=True, action="always") as caught, caplog.at_level(logging.WARNING):
        fb.distances(images, method="static", tolerance=1e-6, max_iterations=2, accuracy=0.01)
    assert [w.category for w in caught if w.category is not fb.AccuracyWarning] == [fb.ConvergenceWarning]
    assert "6 of 6 pairs" in str(caught[0].message) and caught[0].filename == __file__
    assert sum("rescaled" in record.message for record in caplog.records) == 1

    specks = np.random.default_rng(0).random((3, 8, 8)) ** 8
    stated = []
    with warnings.catch_warnings(record=True, action="always") as singly:
        for pair in specks[[0, 1]], specks[[0, 2]], specks[[1, 2]]:
            stated.append(np.hypot.reduce(list(fb.distance(*pair, accuracy=0.03).summary["errors"].values())[:3]))
    with pytest.warns(fb.AccuracyWarning, match=f"{len(singly)} of 3 distances .* about {max(stated):.1%}") as caught:
        fb.distances(specks, accuracy=0.03)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "case", ["pixels", "mass", "periodic", "growth", "line", "other cells", "vertices", "cells", "surface"], ids=str
)
def test_the_losses_gradients_match_central_differences(case):
    options = {
        "mass": {"mass": 2},
        "periodic": {"periodic": [True, True]},
        "growth": GROWTH,
        "other cells": {"method": "static", "cells": [30, 30]},
        "vertices": {"domain": PLANE} | ELEMENTS | {"tolerance": 1e-4},
        "cells": {"domain": PLANE} | ELEMENTS | {"tolerance": 1e-4},
        "surface": {"domain": pyvista.Plane(center=(0.5, 0.5, 0), i_resolution=25, j_resolution=25)},
    }.get(case, {})
    if "domain" in options:
        a, b = on_plane(2, options["domain"]) if case != "cells" else on_plane(2)[:, PLANE.regular_faces].mean(axis=2)
    else:
        a, b = gaussians((40,) if case == "line" else (24, 24), 2, 8)[0] + 0.01
    b, options = 1.5 * b, {"domain": None} | options
    _, *gradients = loss_and_gradients(a[None], b[None], a.ndim, (0, 1), options)
    for end, gradient in enumerate(gradients):
        # Uphill, so that the derivative is no small difference of large parts.
        change = (a, b)[end] * gradient[0] / np.abs(gradient[0][(a, b)[end] > (a, b)[end].max() / 100]).max()
        ends = [a[None], b[None]]
        ends[end] = ends[end] + np.multiply.outer([0.1, -0.1], change.clip(-5 * (a, b)[end], 5 * (a, b)[end]))
        (values,) = loss_and_gradients(*ends, a.ndim, (), options)
        expected = (gradient * (ends[end][0] - ends[end][1])).sum()
        assert values[0] - values[1] == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("alpha", [0.2, 40])
def test_with_growth_the_gradients_are_those_of_the_loss_on_its_own_grid(alpha):
    """The potentials alone are off by several percent on so few pixels."""
    a, b = gaussians((16, 16), 2, 9)[0][:, None] * [[[[1]]], [[[1.2]]]] + 0.05
    options, waves = {"domain": None, **GROWTH, "alpha": alpha}, np.cos(np.outer([0, 0.2, 0.4], range(16)))[..., None]
    _, in_a, in_b = loss_and_gradients(a, b, 2, (0, 1), options)
    changes = np.multiply.outer([0.01, -0.01], waves)
    for ends, expected in ((a + a * changes, b), in_a * a), ((a, b + b * changes), in_b * b):
        (values,) = loss_and_gradients(*ends, 2, (), options)
        assert (values[0] - values[1]) / 0.02 == pytest.approx((expected * waves).sum(axis=(1, 2)), rel=0.005)


def test_a_loss_keeps_its_mesh_from_step_to_step_until_it_changes():
    plane, (a, b) = PLANE.copy(), on_plane(2)[:, None]
    options = {"domain": plane, "method": "static", "accuracy": 0.05, "mass": 1}
    (first,) = loss_and_gradients(a, b, 1, (), options)
    with patch.object(source, "_open", wraps=source._open) as opening:
        assert loss_and_gradients(a, b, 1, (), options) == [first] and not opening.called
        plane.points *= 2
        assert loss_and_gradients(a, b, 1, (), options)[0] == pytest.approx(4 * first, rel=0.01) and opening.called


@pytest.mark.parametrize("name", ["torch", "jax"])
def test_a_missing_framework_is_named(name):
    with patch.dict("sys.modules", {name: None}), pytest.raises(ImportError, match=f"Install the extra `{name}`"):
        runpy.run_path(importlib.util.find_spec(f"fenicsbary.{name}").origin)


def on_every_rank(world):
    images, alone = gaussians((24, 24), 4, 6)[0], {"comm": MPI.COMM_SELF}
    for some in images, images[:2]:
        assert fb.distances(some) == pytest.approx(fb.distances(some, **alone), rel=1e-14)
    with pytest.raises(fb.InputError, match=r"sources\[3\]"):
        fb.distances([*images[:3], 1e-200 * images[3]], images, paired=True)
    with pytest.raises(fb.InputError, match="different numbers"):
        fb.distances(images[world.rank :])
    # In training each rank has a batch of its own.
    (own,) = loss_and_gradients(images[world.rank][None], images[3:], 2, (), {"domain": None})
    assert own == pytest.approx(fb.distance(images[world.rank], images[3], **alone).objective, rel=1e-12)

    found = []
    for comm in world, MPI.COMM_SELF:
        mesh = dolfinx.mesh.create_unit_interval(comm, 6)
        densities = [1 + k * mesh.geometry.x[:, 0] for k in range(3)]
        found.append(fb.distances(densities, domain=mesh, mass=1, **ELEMENTS))
    assert found[0] == pytest.approx(found[1], rel=1e-6)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_ranks_share_the_pairs_and_their_errors(mpirun, ranks):
    run = mpirun(ranks, __file__)
    assert (run.returncode, run.stdout, run.stderr) == (0, "", ""), run.stderr


if __name__ == "__main__":
    try:
        on_every_rank(MPI.COMM_WORLD)
    except BaseException:
        traceback.print_exc()
        MPI.COMM_WORLD.Abort(1)
