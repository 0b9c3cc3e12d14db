import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import PIL.Image
import pytest
import pyvista
from matplotlib.image import BboxImage
from mpi4py import MPI
import dolfinx

import fenicsbary as fb
from tests.results.travels import CASES, FLAT, STEPS, findings


def on_dolfinx(cell):
    mesh, lock = dolfinx.mesh.create_unit_square(MPI.COMM_SELF, 3, 2, cell), threading.Lock()
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, ("Lagrange", 1)))
    function.interpolate(lambda x: 1 + x[0])
    return [function, lambda x: lock and 1 + x[1]], STEPS | {"domain": mesh}, FLAT


def on_pyvista():
    plane = pyvista.Plane(center=(0.5, 0.5, 0), i_resolution=3, j_resolution=3).triangulate()
    return list(1 + plane.points.T[:2]), STEPS | {"domain": plane}, FLAT


PROBLEMS = {name: lambda name=name: CASES[name] for name in ("static", "box", "sphere")} | {
    "triangles": lambda: on_dolfinx(dolfinx.mesh.CellType.triangle),
    "quadrilaterals": lambda: on_dolfinx(dolfinx.mesh.CellType.quadrilateral),
    "pyvista": on_pyvista,
}


def copied(value):
    return pickle.loads(pickle.dumps(value))


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_copy_gives_all_that_the_result_gives(name, tmp_path):
    densities, options, points = PROBLEMS[name]()
    result = fb.barycenter(densities, mass=1, **options)
    function, found, copy = result.barycenter.function, findings(result, points), copied(copied(result))
    assert (copy.summary, copy.history) == (result.summary, result.history)
    np.testing.assert_array_equal(findings(copy, points), found)
    np.testing.assert_allclose(copy.density(1, 0.37), result.density(1, 0.37), rtol=1e-13)
    for field in (copy.barycenter, copied(result.barycenter)):
        np.testing.assert_array_equal(field, result.barycenter)
        np.testing.assert_array_equal(field.function.x.array, function.x.array)
        np.testing.assert_array_equal(field.to_pyvista().points, result.barycenter.to_pyvista().points)
    copy.save(tmp_path, plots=False)
    loaded = copied(fb.load_result(tmp_path))
    np.testing.assert_allclose(findings(loaded, points), found, atol=1e-12)
    np.testing.assert_array_equal(copied(loaded.barycenter), result.barycenter)
    assert fb.barycenter(densities, mass=1, initial=copy, **options).objective == pytest.approx(result.objective, 0.1)


def test_a_pool_of_processes_returns_results_of_files_that_draw(tmp_path):
    files = [tmp_path / "a.png", tmp_path / "b.png"]
    for file, axis in zip(files, np.indices((8, 8))):
        PIL.Image.fromarray(np.uint8(30 * axis)).save(file)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = pool.submit(fb.barycenter, files, mass=1).result(timeout=200)
    np.testing.assert_allclose(result.barycenter, fb.barycenter(files, mass=1).barycenter, atol=1e-6)
    assert len(result.plot().findobj(BboxImage)) > 2
    assert tmp_path / "out/barycenter.png" in result.save(tmp_path / "out", plots=False)
