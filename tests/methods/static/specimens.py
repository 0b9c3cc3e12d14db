"""Pictures and meshes on which barycenters are known."""

import numpy as np
import pyvista
import ufl
from mpi4py import MPI
from scipy.spatial import Delaunay
import dolfinx


def averaged(density, *shape):
    """The means over the pixels of a unit box, with a mean of 1."""
    x = np.meshgrid(*((np.arange(4 * n) + 0.5) / (4 * n) for n in shape), indexing="ij", sparse=True)
    fine = np.reshape(1.0 * density(*x), [count for n in shape for count in (n, 4)])
    return fine.mean(axis=tuple(range(1, fine.ndim, 2))) / fine.mean()


def ball(centre, radius, *shape):
    return averaged(lambda *x: sum((a - b) ** 2 for a, b in zip(x, centre)) < radius**2, *shape)


def gaussian(centre, deviations, *shape):
    return averaged(lambda *x: np.exp(-sum(((a - b) / s) ** 2 for a, b, s in zip(x, centre, deviations)) / 2), *shape)


def balls(*shape):
    """Two of them, and their barycenter."""
    return [ball((at, 0.5, 0.5), radius, *shape) for at, radius in ((0.2, 0.1), (0.7, 0.25), (0.45, 0.175))]


def l1(found, right):
    return np.abs(np.asarray(found) - right).sum() / right.sum()


def integral(integrand, mesh):
    form = dolfinx.fem.form(integrand * ufl.dx(mesh))
    return mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form), MPI.SUM)


def dirichlet_energy(function):
    return integral(ufl.grad(function) ** 2, function.function_space.mesh)


def assert_takes_its_pixels_values(function, pixels):
    """At their centres, on a box whose longest side is 1."""
    mesh = function.function_space.mesh
    centres = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
    wanted = pixels[tuple((max(pixels.shape) * centres[:, : pixels.ndim].T).astype(int))]
    assert np.allclose(function.eval(centres, np.arange(len(centres), dtype=np.int32)).ravel(), wanted)


def spot(points, centre, width):
    return np.exp(-((np.asarray(points)[..., : len(centre)] - centre) ** 2).sum(axis=-1) / (2 * width**2))


def between_point_masses(first, second, length, alpha):
    """The distance with growth."""
    angle = min(length * alpha**0.5 / 2, np.pi / 2)
    return (4 / alpha * (first + second - 2 * (first * second) ** 0.5 * np.cos(angle))) ** 0.5


def plane(side, jitter=0.28, grading=1.0):
    """The unit square in uneven triangles, whose sides grow by the factor `grading` along each axis."""
    x = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    x += ((x > 0) & (x < 1)) * np.random.default_rng(0).uniform(-jitter, jitter, x.shape) / side
    faces = Delaunay(x).simplices
    x = x if grading == 1 else (grading**x - 1) / (grading - 1)
    return pyvista.PolyData.from_regular_faces(np.pad(x, [(0, 0), (0, 1)]), faces)


def tube(around, along):
    """Quadrilaterals on a cylinder of girth 2 and height 1, and their vertices' places when it is unrolled."""
    i, j = np.indices((around, along + 1)).reshape(2, -1)
    angles, radius = 2 * np.pi * i / around, 1 / around / np.sin(np.pi / around)
    first, second = (k[j < along] * (along + 1) + j[j < along] for k in (i, (i + 1) % around))
    points = np.c_[radius * np.cos(angles), radius * np.sin(angles), j / along]
    faces = np.c_[first, second, second + 1, first + 1]
    return pyvista.PolyData.from_regular_faces(points, faces), np.c_[2 * i / around, j / along]


def vertex_areas(mesh):
    faces = mesh.regular_faces
    return np.bincount(faces.ravel(), mesh.compute_cell_sizes()["Area"].repeat(faces.shape[1])) / faces.shape[1]


def on_vertices(mesh, found, right):
    """The L1 distance of two densities, each scaled to a mass of 1."""
    areas, found = vertex_areas(mesh), np.asarray(found)
    return areas @ abs(found / (areas @ found) - right / (areas @ right))
