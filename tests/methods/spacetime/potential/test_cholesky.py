"""The batches of factors against SciPy's solver. Run as a script, it makes the checks on meshes on all ranks."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fenicsbary.domain.mesh import Domain, create_mesh
from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.space import create_space
from fenicsbary.kernels.triangular import BATCH, SHIFTS, SIDES
from fenicsbary.methods.spacetime.potential import cholesky, interface
from fenicsbary.runtime.threads import ThreadPool

FULL = 0.05


@given(st.lists(st.floats(-2, 8).map(lambda x: 10 ** round(x, 1)), min_size=1, max_size=150))
def test_each_shift_has_its_own_slot_and_is_rounded_up_a_little_and_equal_shifts_are_rounded_alike(shifts):
    shifts = np.sort(shifts)
    factor_shifts, slots = cholesky.rounded_shifts(shifts)
    ratios = factor_shifts[slots // BATCH, slots % SHIFTS] / shifts
    assert len(set(slots)) == len(shifts)
    assert 1 <= ratios.min() <= ratios.max() <= cholesky.SHIFT_RATIO * (1 + 1e-12)
    assert (np.diff(ratios)[np.diff(shifts) == 0] == 0).all()


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-11), (np.float32, 1e-5)])
@settings(max_examples=40)
@given(size=st.integers(1, 60), density=st.floats(0, 0.5), seed=st.integers(0, 10**6))
@example(size=300, density=0.4, seed=0)  # Its last front has several groups and tiles.
def test_any_graph_in_any_order_is_solved_as_scipy_solves_it(dtype, error, size, density, seed):
    random = np.random.default_rng(seed)
    edges = sparse.random(size, size, density**2, random_state=random)
    stiffness, mass = sparse.csgraph.laplacian(edges + edges.T), sparse.diags(random.uniform(0.5, 2, size))
    factor_shifts, order, kept = 10 ** random.uniform(-1, 3, (2, SHIFTS)), random.permutation(size), seed % (size + 1)
    b = random.normal(size=(size, 2, SIDES, SHIFTS)).astype(dtype)
    solved = b.copy()
    cholesky.shifted_factors((stiffness + 1j * mass).tocsr(), order, 0, factor_shifts, solved, ThreadPool()).solve()
    partial = cholesky.shifted_factors(
        (stiffness + 1j * mass).tocsr(), order, kept, factor_shifts, b.copy(), ThreadPool()
    )
    for batch, lane in np.ndindex(factor_shifts.shape):
        matrix = (stiffness + factor_shifts[batch, lane] * mass).tocsc()
        x = spsolve(matrix, b[:, batch, :, lane].astype(float)).reshape(size, SIDES)
        assert np.abs(solved[:, batch, :, lane] - x).max() < error * np.abs(x).max()
        last = order[size - kept :]
        schur = np.linalg.inv(np.linalg.inv(matrix.toarray())[np.ix_(last, last)])
        assert partial.schur_complements[batch][:, lane] == pytest.approx(schur[np.triu_indices(kept)], abs=1e-9)


def grid(*axes):
    """Nodes and cells of a tensor grid."""
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
    numbers = np.arange(len(nodes)).reshape([len(axis) for axis in axes])
    corners = (tuple(slice(1, None) if up else slice(-1) for up in ups[::-1]) for ups in np.ndindex((2,) * len(axes)))
    return nodes, np.stack([numbers[corner].ravel() for corner in corners], axis=1)


def with_island(scale):
    nodes, cells = grid(EVEN, EVEN)
    return np.vstack([nodes, -scale * (1 + nodes)]), np.vstack([cells, cells + len(nodes)])


EVEN = np.linspace(0, 1, 7)
# Each with whether single precision can serve it.
MESHES = {
    "tiny units": (grid(1e-9 * EVEN, 1e-9 * EVEN), True),
    "huge units": (grid(1e9 * EVEN, 1e9 * EVEN), True),
    "graded": (grid(EVEN**5, EVEN**5), True),
    "one cell": (grid([0.0, 1], [0.0, 1]), True),
    "volume": (grid(EVEN[:4], EVEN[:4], EVEN[:3]), True),
    "two parts": (with_island(0.5), True),
    "thin cells": (grid(np.append(EVEN, 1 + 1e-9), EVEN), False),
    "a speck": (with_island(1e-8), False),
}


def check_mesh(name, comm, dtype, modes=18):
    """The solution's energy error is small, which is what the iteration needs of it."""
    (nodes, cells), is_single = MESHES[name]
    mine = slice(None if comm.rank == 0 else 0)
    mesh = create_mesh(comm, nodes[mine], cells[mine], nodes.shape[1])
    space = create_space(GaussPoints(Domain(mesh, comm), 1))
    shifts = np.append(0.01, np.arange(1, modes) ** 2) / space.diameter**2
    stiffness, mass = (g + FULL * e for g, e in zip(space.matrices(1), space.matrices(2), strict=True))
    with patch.object(cholesky, "precision", lambda _: dtype):
        solver = cholesky.CholeskySolver(space, shifts, FULL, ThreadPool())
        assert solver.values.dtype == (dtype if is_single else np.float64)
        factor_shifts = cholesky.rounded_shifts(shifts)[0][solver.slots // BATCH, solver.slots % SHIFTS]
        x = np.random.default_rng(0).normal(size=(len(shifts), space.size))[:, space.global_dofs] * solver.units[1]

        def apply(x):
            return (stiffness @ x.T + factor_shifts * (mass @ x.T)).T

        solver.values[solver.slots] = apply(x) / solver.units[0]
        solver.solve()
    error = solver.units[1] * solver.values[solver.slots].astype(float) - x
    lost, energy = (comm.allreduce((v * apply(v)).sum(axis=1)) for v in (error, x))
    assert (lost < 1e-8 * energy).all(), (name, lost / energy)


@pytest.mark.parametrize("name", MESHES)
def test_single_precision_is_used_wherever_the_mesh_allows_it(name):
    check_mesh(name, MPI.COMM_SELF, np.float32)


def test_a_volume_is_ordered_without_metis_too():
    with patch.object(cholesky, "PETSc") as petsc:
        petsc.Sys.hasExternalPackage.return_value = False
        check_mesh("volume", MPI.COMM_SELF, np.float64)


def test_three_ranks_solve_as_one_also_with_fewer_factors_than_ranks_and_in_two_rounds(mpirun):
    process = mpirun(3, "-m", "mpi4py", __file__)
    assert process.returncode == 0, process.stderr[-3000:]


if __name__ == "__main__":
    for mesh_name in MESHES:
        check_mesh(mesh_name, MPI.COMM_WORLD, np.float32)
        check_mesh(mesh_name, MPI.COMM_WORLD, np.float32, modes=1)
        with patch.object(interface, "_JOINED", 2):
            check_mesh(mesh_name, MPI.COMM_WORLD, np.float64, modes=40)
