"""Growth on images, and transport on a cortex, beside Sinkhorn at a range of settings.

python benchmarks/marching_peers.py

It needs mutar and pygeodesic: see docs/performance.md. The variables of marching.py name real data.
"""

import time
from collections.abc import Iterator
from functools import partial

import numpy as np
import ot
import pyvista
from marching import STORM_REACH, cortex, growth, l1_error, rain_fields, vertex_areas, warm_up
from scipy import sparse
from scipy.ndimage import map_coordinates
from scipy.sparse.linalg import splu

import fenicsbary as fb
from meshes import distances


def row(solver: str, setting: str, solve, error) -> str:
    start = time.perf_counter()
    with np.errstate(all="ignore"):
        found = np.asarray(solve())
    return f"| {solver} | {setting} | {time.perf_counter() - start:.3g} | {error(found):.3g} |"


def along_geodesic(middle: np.ndarray, t: float) -> np.ndarray:
    """The density at time t of a geodesic with growth that passes `middle` at t = 0, with a smooth potential φ.

    On the cone over space, whose radius is the root of the mass, each piece of mass moves in a straight line.
    """
    half_root, k = np.pi / STORM_REACH / 2, 2 * np.pi / 200
    x = y = np.indices(middle.shape, dtype=float)
    for _ in range(40):  # Finds the x that arrives at each pixel y.
        phi, velocity = 500 * np.cos(k * x).sum(axis=0), -500 * k * np.sin(k * x)
        speed = np.linalg.norm(velocity, axis=0) + 1e-30
        end = 1 + 2 * half_root**2 * t * phi + 1j * half_root * t * speed
        x = y - np.angle(end) / half_root * velocity / speed
    (a, b), (c, d) = map(np.gradient, x)
    return map_coordinates(middle, x, order=3).clip(0) * abs(end) ** 2 * (a * d - b * c)


def on_images() -> Iterator[str]:
    """Two fields of rain whose cells are up to 22 pixels apart and up to 25 times as heavy. The error is in L1."""
    from mutar.otfunctions import barycenterkl_img

    exact = rain_fields()[0] * np.outer(*[np.minimum(np.hanning(512) * 10, 1)] * 2)  # Nothing reaches a wall.
    inputs, error = [along_geodesic(exact, t) for t in (-0.5, 0.5)], partial(l1_error, exact=exact)
    solve = partial(fb.barycenter, inputs, bounds=[[0, 512]] * 2, **growth(STORM_REACH))
    yield row("fenicsbary", "defaults", lambda: solve().barycenter, error)
    yield row("plain mean", "", lambda: np.mean(inputs, axis=0), error)
    squares, gamma = np.subtract.outer(*[np.arange(512.0)] * 2) ** 2, 4 / growth(STORM_REACH)["alpha"]
    for epsilon, iterations in ((32, 100), (8, 300), (4, 300)):

        def sinkhorn(epsilon: float = epsilon, iterations: int = iterations) -> np.ndarray:
            # Cutting the kernel off keeps subnormal numbers, which are very slow, out of the products.
            logs = np.where(squares < 200 * epsilon, -squares / epsilon, -np.inf)
            stack = np.stack(inputs, axis=-1) + 1e-10
            return barycenterkl_img(stack, logs, epsilon, gamma, max_iter=iterations)[-1].reshape(exact.shape)

        yield row("mutar", f"ε = {epsilon} pixels², ≤ {iterations} iterations", sinkhorn, error)


def heat_barycenter(mesh: pyvista.PolyData, inputs: np.ndarray, variance: float, steps: int, count: int) -> np.ndarray:
    """Debiased Sinkhorn, whose kernel is `steps` implicit steps of the heat equation with the cotangent Laplacian."""
    faces, areas = mesh.regular_faces, vertex_areas(mesh)[:, None]
    before, after = np.roll(faces, 1, axis=1), np.roll(faces, -1, axis=1)
    u, v = mesh.points[before] - mesh.points[faces], mesh.points[after] - mesh.points[faces]
    cotangents = (u * v).sum(axis=-1) / np.linalg.norm(np.cross(u, v), axis=-1)
    links = sparse.csc_array((cotangents.ravel() / 2, (before.ravel(), after.ravel())), (mesh.n_points,) * 2)
    # Negative links, of obtuse triangles, would make the kernel negative.
    laplacian = sparse.csgraph.laplacian((links + links.T).maximum(0))
    factors = splu(
        sparse.csc_array(sparse.diags(areas[:, 0]) + variance / 2 / steps * laplacian),
        "MMD_AT_PLUS_A",
        0,
        options={"SymmetricMode": True},
    )

    def blurred(values: np.ndarray) -> np.ndarray:
        for _ in range(steps):
            values = factors.solve(areas * values)
        return values

    scalings = np.ones((mesh.n_points, len(inputs) + 1))  # The last column is the one that debiases.
    for _ in range(count):
        smooth = blurred(scalings)
        pushed = blurred(inputs.T / smooth[:, :-1])
        barycenter = scalings[:, -1] * np.exp(np.log(pushed).mean(axis=1))
        scalings = np.c_[barycenter[:, None] / pushed, np.sqrt(scalings[:, -1] * barycenter / smooth[:, -1])]
    return barycenter


def on_cortex() -> Iterator[str]:
    """Two bumps of radius 20 mm, 80 mm apart. The error is W₂ from the exact barycenter on the vertices, in edges."""
    from pygeodesic.geodesic import PyGeodesicAlgorithmExact

    mesh = cortex()
    areas, ways = vertex_areas(mesh), distances(mesh, [100, int(abs(distances(mesh, 100) - 80).argmin())])
    inputs = np.maximum(1 - (ways / 20) ** 2, 0) ** 2
    inputs /= np.c_[inputs @ areas]

    start, geodesics = time.perf_counter(), PyGeodesicAlgorithmExact(mesh.points, mesh.regular_faces)
    first, second = (
        np.array([geodesics.geodesicDistances([v], None)[0] ** 2 for v in np.flatnonzero(density)])
        for density in inputs
    )
    meeting = np.array([(squares + second).argmin(axis=1) for squares in first])
    costs = np.take_along_axis(first, meeting, 1) + np.take_along_axis(second, meeting.T, 1).T
    exact = np.bincount(meeting.ravel(), ot.emd(*((d * areas)[d > 0] for d in inputs), costs).ravel(), len(areas))
    yield f"| POT | exact, on pygeodesic's distances | {time.perf_counter() - start:.3g} | 0 |"

    edge = np.linalg.norm(np.diff(mesh.points[mesh.regular_faces], axis=1), axis=-1).mean()

    def error(density: np.ndarray) -> float:
        masses = (density * areas).clip(0)
        if not np.isfinite(masses).all():
            return np.nan
        ours, theirs = np.flatnonzero(masses > 1e-5 * masses.max()), np.flatnonzero(exact)
        squares = distances(mesh, theirs)[:, ours] ** 2
        return ot.emd2(exact[theirs], masses[ours] / masses[ours].sum(), squares, 10**7) ** 0.5 / edge

    yield row("fenicsbary", "defaults", lambda: fb.barycenter(list(inputs), domain=mesh).barycenter, error)
    for setting in ((30, 10, 30), (30, 60, 20), (60, 30, 100), (8, 20, 300)):
        label = "variance {} mm² in {} steps, {} iterations".format(*setting)
        yield row("Sinkhorn, heat kernel", label, partial(heat_barycenter, mesh, inputs, *setting), error)


def rows() -> Iterator[str]:
    warm_up()
    for race in (on_images, on_cortex):
        yield f"\n{race.__doc__}\n"
        yield from race()


if __name__ == "__main__":
    for line in rows():
        print(line, flush=True)
