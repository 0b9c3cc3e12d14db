"""Whole runs at default settings on meshes and on the paper's experiments, each in a process of its own.

python benchmarks/meshes.py CASE [--finer] [--longer]

It prints JSON. With --finer it also solves on a finer grid, and with --longer for ten times the iterations, and gives
the distance between the two answers.
"""

import json
import os
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np
import pyvista
from cases import EXAMPLES, config, grid
from probe import peak_bytes
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

import fenicsbary as fb
from fenicsbary.domain.axis import lagrange
from fenicsbary.forms.elements import gauss_rule, tensor_product
from fenicsbary.methods.spacetime.stopping import Accuracy

Run = Callable[..., fb.Result]


def distances(mesh: pyvista.PolyData, source: int | Sequence[int]) -> np.ndarray:
    """Along the edges, with a row for each source if there are several."""
    edges = np.stack([mesh.regular_faces, np.roll(mesh.regular_faces, 1, axis=1)]).reshape(2, -1)
    lengths = np.linalg.norm(np.subtract(*mesh.points[edges]), axis=1)
    return dijkstra(sparse.csr_array((lengths, edges), (mesh.n_points,) * 2), directed=False, indices=source)


def patches() -> Run:
    """At the two ends of a surface of 1,500 vertices. FENICSBARY_SURFACE may name a mesh file."""
    file = os.environ.get("FENICSBARY_SURFACE")
    mesh = pyvista.read(file or EXAMPLES.with_name("meshes") / "creature.vtu").extract_surface(algorithm=None)
    mesh = mesh.clean().triangulate()
    mesh = mesh if file else mesh.subdivide(1).decimate(1 - 375 / mesh.n_points)
    here = distances(mesh, int(distances(mesh, 0).argmax()))
    there, radius = distances(mesh, int(here.argmax())), 0.15 * here.max()
    return partial(fb.distance, 1.0 * (here < radius), 1.0 * (there < radius), domain=mesh, mass=1)


def tetrahedra() -> Run:
    """Two bumps in a cube of about 1,100 tetrahedra. FENICSBARY_CUBE may name a mesh of the unit cube."""
    cube = pyvista.ImageData(dimensions=(7, 7, 7), spacing=(1 / 6,) * 3).to_tetrahedra(5)
    formulas = [f"exp(-30*((x - {c})**2 + (y - {c})**2 + (z - {c})**2))" for c in (0.3, 0.7)]
    return partial(fb.barycenter, formulas, domain=os.environ.get("FENICSBARY_CUBE") or cube)


def experiment(name: str, overrides: tuple[str, ...] = ()) -> Run:
    def run(**finer: float) -> fb.Result:
        given = config(name, overrides)
        elements = replace(given.discretization, **{k: v for k, v in finer.items() if k in vars(given.discretization)})
        solver = replace(given.solver, **{k: v for k, v in finer.items() if k in vars(given.solver)})
        return fb.solve(replace(given, discretization=elements, solver=solver))

    return run


CASES: dict[str, Callable[[], Run]] = {
    "patches": patches,
    "tetrahedra": tetrahedra,
    "cylinder": partial(experiment, "cylinder"),
    "dinosaur": partial(experiment, "dinosaur"),
    "gaussians": partial(experiment, "gaussians-3d"),
    "shapes": partial(experiment, "shapes-3d", tuple(grid(32, 4))),
}


def pass_seconds() -> float:
    """To multiply 100 MB in place."""
    stream, seconds = np.ones(12_500_000), []
    for _ in range(15):
        start = time.perf_counter()
        stream *= 1.0000001
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds))


def from_finer(run: Run, result: fb.Result) -> float:
    """One degree more, twice the time points, and an accuracy of 0.003 for up to 400 iterations.

    A distance by the static method is compared with the spacetime method instead, at degree 2.
    """
    if result.summary["method"] == "static":
        return abs(result.distance / run(method="fast", degree=2, max_iterations=400, accuracy=0.003).distance - 1)
    chosen = result.summary["grid"]
    finer = run(
        degree=chosen["degree"] + 1,
        time_cells=2 * chosen["time_cells"],
        time_degree=chosen["time_degree"],
        max_iterations=400,
        accuracy=0.003,
    )
    ours, theirs, k = result.barycenter, finer.barycenter, chosen["degree"]
    dimension = 3 if len(theirs.values) * k**3 == len(ours.values) * (k + 1) ** 3 else 2
    if k == 1:  # The one point holds its cell's mean.
        right = (theirs.values * theirs.weights).reshape(len(ours.values), -1).sum(axis=1) / ours.weights
    else:
        to_ours = tensor_product([lagrange(gauss_rule(k + 1)[0], gauss_rule(k)[0])] * dimension)
        right = (theirs.values.reshape(-1, to_ours.shape[1]) @ to_ours.T).ravel()
    return float(ours.weights @ abs(ours.values - right) / (ours.weights @ right))


def from_longer(run: Run, result: fb.Result) -> float:
    """The same run, with ten times the iterations on the finest level. No setting changes that alone."""
    count = 10 * result.summary["iterations"]
    with patch.object(Accuracy, "may_end_next", lambda _, now: len(now.history) + 1 >= count):
        ours, right = result.barycenter, run(max_iterations=count).barycenter.values
    return float(ours.weights @ abs(ours.values - right) / (ours.weights @ right))


def main(name: str, *flags: str) -> None:
    warnings.simplefilter("ignore")
    run = CASES[name]()
    began = time.perf_counter()
    result = run()
    figures = {"seconds": time.perf_counter() - began, "peak": peak_bytes(), "pass": pass_seconds()}
    print(json.dumps(result.summary | figures), flush=True)
    if "--finer" in flags:
        print(json.dumps({"finer": from_finer(run, result)}))
    if "--longer" in flags:
        print(json.dumps({"longer": from_longer(run, result)}))


if __name__ == "__main__":
    main(*sys.argv[1:])
