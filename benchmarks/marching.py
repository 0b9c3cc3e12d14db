"""Growth and surfaces by the static method at default settings: a row for each case, in a process of its own.

python benchmarks/marching.py [CASE ...]

Real data may take the place of the stand-ins. FENICSBARY_RAIN names a .npy stack (field, x, y), FENICSBARY_CORTEX a
GIFTI surface in mm, and FENICSBARY_MAPS a .npy stack (subject, vertex) on that surface.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pyvista
from probe import launch, peak_bytes
from scipy.ndimage import gaussian_filter
from scipy.spatial import ConvexHull

import fenicsbary as fb
from meshes import distances, pass_seconds

STORM_REACH, MAP_REACH = 80, 50  # in pixels, and in mm


class Case(NamedTuple):
    run: Callable[[], fb.Result]
    true_error: Callable[[fb.Result], str] = lambda _: ""


def growth(reach: float) -> dict[str, object]:
    return {"network": "growth", "alpha": (np.pi / reach) ** 2}


def sphere(vertices: int) -> pyvista.PolyData:
    turns, z = np.pi * (3 - 5**0.5) * np.arange(vertices), np.linspace(-1, 1, 2 * vertices + 1)[1::2]
    x = np.stack([np.sqrt(1 - z**2) * np.cos(turns), np.sqrt(1 - z**2) * np.sin(turns), z], axis=1)
    return pyvista.PolyData.from_regular_faces(x, ConvexHull(x).simplices)


def folded_sphere(vertices: int) -> pyvista.PolyData:
    """Like a hemisphere of the cortex in size: 0.07 m², with folds some 35 mm apart."""
    mesh, waves = sphere(vertices), np.random.default_rng(0).normal(size=(12, 3))
    folds = np.sin(11 * mesh.points @ (waves.T / np.linalg.norm(waves, axis=1)) + np.arange(12)).sum(axis=1)
    mesh.points = mesh.points * (62 + 2.2 * folds[:, None])
    return mesh


def cortex() -> pyvista.PolyData:
    if not (file := os.environ.get("FENICSBARY_CORTEX")):
        return folded_sphere(10_242)
    import nibabel

    points, faces = nibabel.load(file).agg_data()
    return pyvista.PolyData.from_regular_faces(points.astype(float), faces)


def vertex_areas(mesh: pyvista.PolyData) -> np.ndarray:
    return np.bincount(mesh.regular_faces.ravel(), np.repeat(mesh.compute_cell_sizes()["Area"] / 3, 3))


def l1_error(found: np.ndarray, exact: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
    return float(np.sum(weights * abs(found - exact)) / np.sum(weights * exact))


def rain_fields() -> np.ndarray:
    """Four forecasts of thirty cells of rain on 512². Each misplaces them by some 20 pixels."""
    if file := os.environ.get("FENICSBARY_RAIN"):
        return np.load(file)
    random, fields = np.random.default_rng(0), []
    cells, widths = random.uniform(60, 450, (30, 2)), random.uniform(6, 24, (30, 2))
    for _ in range(4):
        centres = cells + random.normal(0, 15, 2) + random.normal(0, 6, cells.shape)
        along_x, along_y = np.exp(-(((np.arange(512) - centres.T[..., None]) / widths.T[..., None]) ** 2) / 2)
        texture = gaussian_filter(random.normal(size=(512, 512)), 3)
        rain = along_x.T * random.lognormal(1, 0.6, 30) @ along_y * np.exp(0.4 * texture / texture.std())
        fields.append(np.maximum(rain - 0.3, 0))
    return np.array(fields)


def storms() -> Case:
    fields = rain_fields()
    return Case(partial(fb.barycenter, list(fields), bounds=[[0, n] for n in fields.shape[1:]], **growth(STORM_REACH)))


def subjects_maps(mesh: pyvista.PolyData) -> np.ndarray:
    """Ten subjects share twelve foci, each up to 15 mm out of place, and have twelve weaker ones of their own."""
    if file := os.environ.get("FENICSBARY_MAPS"):
        return np.load(file)
    random, found = np.random.default_rng(0), []
    regions = [np.flatnonzero(distances(mesh, focus) < 15) for focus in random.choice(mesh.n_points, 12)]
    for _ in range(10):
        foci = np.r_[[random.choice(region) for region in regions], random.choice(mesh.n_points, 12)]
        shapes = np.maximum(np.exp(-((distances(mesh, foci) / random.uniform(5, 10, (24, 1))) ** 2) / 2) - 0.05, 0)
        found.append(random.lognormal(np.repeat([1, 0], 12), 0.5) @ shapes)
    return np.array(found)


def maps() -> Case:
    mesh = cortex()
    return Case(partial(fb.barycenter, list(subjects_maps(mesh)), domain=mesh, **growth(MAP_REACH)))


def bumps(vertices: int | None = None) -> Case:
    """Three of deviation 10 mm, about 72, 80 and 93 mm apart: on the cortex, or on a folded sphere."""
    coarse = folded_sphere(10_242) if vertices else cortex()
    first = distances(coarse, 100)
    second = int(abs(first - 80).argmin())
    places = coarse.points[[100, second, (abs(first - 72) + abs(distances(coarse, second) - 93)).argmin()]]
    mesh = folded_sphere(vertices) if vertices else coarse
    ways = distances(mesh, [mesh.find_closest_point(place) for place in places])
    return Case(partial(fb.barycenter, list(np.exp(-(ways**2) / 200)), domain=mesh, mass=1))


def two_bands(mesh: pyvista.PolyData) -> tuple[np.ndarray, np.ndarray, float]:
    """On the unit sphere: the bands, their barycenter and J. Mass moves along the meridians, as it would on a line."""
    polar, edges = np.arccos(mesh.points[:, 2]), np.linspace(0, np.pi, 20_001)
    inputs, rings = (np.exp(-(((t - np.c_[[0.6, 2]]) / np.c_[[0.12, 0.2]]) ** 2) / 2) for t in (polar, edges))
    below, levels = np.cumsum(rings * np.sin(edges), axis=1), (np.arange(400_000) + 0.5) / 400_000
    north, south = (np.interp(levels, masses / masses[-1], edges) for masses in below)
    heights, bins = np.histogram((north + south) / 2, 1000, (0, np.pi), density=True)
    middles = (bins[1:] + bins[:-1]) / 2
    return inputs, np.interp(polar, middles, heights / np.sin(middles)) / (2 * np.pi), np.mean((north - south) ** 2) / 8


def bands(vertices: int) -> Case:
    inputs, exact, objective = two_bands(mesh := sphere(vertices))

    def true_error(result: fb.Result) -> str:
        error = l1_error(np.asarray(result.barycenter), exact, vertex_areas(mesh))
        return f"{error:.4f}; J {result.objective / objective - 1:+.2%}"

    return Case(partial(fb.barycenter, list(inputs), domain=mesh, mass=1), true_error)


def volumes(side: int = 64) -> Case:
    """Ten Gaussians of random place, width and height in the unit cube."""
    random, x = np.random.default_rng(0), (np.stack(np.indices((side,) * 3), axis=-1) + 0.5) / side
    sizes = zip(random.uniform(0.5, 2, 10), random.uniform(0.35, 0.65, (10, 3)), random.uniform(0.06, 0.1, 10))
    inputs = [height * np.exp(-(((x - centre) / width) ** 2).sum(axis=-1) / 2) for height, centre, width in sizes]
    return Case(partial(fb.barycenter, inputs, **growth(0.5)))


def far(vertices: int = 3000) -> Case:
    """The distance between bumps of masses 1 and 1000 on the unit sphere, which are two thirds of the reach apart."""
    mesh, reach = sphere(vertices), 3.0
    angles = np.arccos(np.array([[1, 0, 0], [np.cos(2), np.sin(2), 0]]) @ mesh.points.T)
    shapes, areas = np.maximum(1 - (angles / 0.4) ** 2, 0) ** 2, vertex_areas(mesh)
    inputs = shapes * np.c_[[1, 1000] / (shapes @ areas)]

    def true_error(result: fb.Result) -> str:
        """Vertices share their mass among pairs, which cost as point masses do. The ends take turns to improve."""
        (a, x), (b, y) = (((density * areas)[density > 0], mesh.points[density > 0]) for density in inputs)
        squares = np.cos(np.arccos(x @ y.T) * np.pi / (2 * reach)) ** 2
        shares = np.ones(squares.shape)
        for _ in range(2000):
            theirs = squares * shares * b / (squares * shares).sum(axis=0)
            shares = squares * theirs * np.c_[a / (squares * theirs).sum(axis=1)] + 1e-100
        exact = 2 * reach / np.pi * (a.sum() + b.sum() - 2 * np.sqrt(shares * theirs * squares).sum()) ** 0.5
        return f"{result.distance / exact - 1:+.2%}"

    return Case(partial(fb.distance, *inputs, domain=mesh, **growth(reach)), true_error)


CASES: dict[str, Callable[[], Case]] = {
    "storms": storms,
    "maps": maps,
    "bumps": bumps,
    "bands-3k": partial(bands, 3000),
    "bands-30k": partial(bands, 30_000),
    "bumps-160k": partial(bumps, 160_000),
    "volumes": volumes,
    "far": far,
}


def warm_up() -> None:
    """Loads the compiled code. These meshes are of no case, so each case still pays for its own distances."""
    warnings.simplefilter("ignore")
    for case in (bands(700), far(700), volumes(16)):
        case.run()


def measure(name: str) -> str:
    warm_up()
    case = CASES[name]()
    start = time.perf_counter()
    result = case.run()
    seconds, peak, summary = time.perf_counter() - start, peak_bytes(), result.summary
    return (
        f"| {name} | {seconds:.3g} | {peak / 1e9:.2f} | {result.iterations} | {summary['errors']['total']:.4f} | "
        f"{case.true_error(result)} | {result.objective:.5g} | {summary['method']}, {summary['status']} | "
        f"{1e3 * pass_seconds():.1f} |"
    )


def rows(names: Sequence[str] = ()) -> Iterator[str]:
    yield "| case | seconds | GB | iterations | stated error | true error | J | method, status | ms for a pass |"
    for name in names or CASES:
        yield launch([sys.executable, __file__, "--here", name], threads=2).strip()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--here"]:
        print(measure(sys.argv[2]))
    elif unknown := set(sys.argv[1:]) - set(CASES):
        sys.exit(f"There is no case {unknown.pop()}. The cases are {', '.join(CASES)}.")
    else:
        for row in rows(sys.argv[1:]):
            print(row, flush=True)
