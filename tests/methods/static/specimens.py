"""Pictures whose barycenters are known."""

import numpy as np
import ufl
from mpi4py import MPI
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
