"""Run under mpirun: every rank count must give the bits that one rank gives."""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fenicsbary as fb
from fenicsbary.api.arguments import checked_config
from fenicsbary.methods.static import slabs
from fenicsbary.methods.static.pixels import counts, hierarchy, levels
from fenicsbary.methods.static.points import scope
from fenicsbary.pipeline import prepare, run
from fenicsbary.results import layout
from fenicsbary.results.checkpoint import read_checkpoint, write_checkpoint
from fenicsbary.results.result import solution_of

sys.path.insert(0, str(Path(__file__).parents[3]))
from tests.methods.static.specimens import assert_takes_its_pixels_values, ball, balls, dirichlet_energy, plane, spot

warnings.simplefilter("ignore")
# So that grids as small as these are shared among ranks and threads, but for the coarsest, and stored as large ones.
hierarchy.VALUES_PER_RANK, slabs._VALUES_PER_THREAD, layout.LARGE = 500 // MPI.COMM_WORLD.size, 500, 1000
world, folder = MPI.COMM_WORLD, Path(sys.argv[1])
random = np.random.default_rng(0)
parted = ball((0.1, 0.8), 0.1, 37, 29) + ball((0.9, 0.7), 0.1, 37, 29)
problems = {
    "plane": ([ball((0.5, 0.2), 0.15, 37, 29), parted, random.random((37, 29))], [], [1, 2, 0]),
    "near": (list(random.random((2, 5, 6))), [], None),
    "volume": ([balls(11, 18, 7)[0]], [balls(11, 18, 7)[1]], None),
    "line": (list(random.random((2, 2))), [], None),
}
problems = {name: (*problem, None, {}) for name, problem in problems.items()}
sheet, growth = plane(26, grading=3), {"network": "growth", "alpha": 12}
spots = [spot(sheet.points, centre, 0.1) for centre in ((0.2, 0.3), (0.7, 0.6))]
problems |= {
    "growing plane": ([ball((0.5, 0.2), 0.15, 37, 29), 3 * parted], [], None, None, growth),
    "growing volume": ([balls(11, 18, 7)[0]], [2 * balls(11, 18, 7)[1]], None, None, growth | {"accuracy": 0.05}),
    "torus": ([ball((0.1, 0.2), 0.15, 37, 29), parted], [], None, None, {"periodic": [True, True]}),
    "circle": (list(random.random((3, 7))), [], None, None, {"periodic": [True]}),
    "surface": (spots, [], [1, 2], sheet, {"mass": 1}),
    "growing surface": (spots[:1], [3 * spots[1]], None, sheet, growth),
}

for name, (densities, targets, weights, domain, options) in problems.items():
    config = checked_config(densities, targets, domain, options | {"snapshots": 3}, weights)
    case, alone = (prepare(config, comm) for comm in (world, MPI.COMM_SELF))

    def keep(progress, name=name):
        if len(progress.history) == 1:
            write_checkpoint(folder / name, progress)
        return False

    shared, single = run(case, keep), run(alone)
    resumed = run(alone, resume=read_checkpoint(folder / name, alone.plan))
    for other in shared, resumed:
        assert [record[2:] for record in other.history] == [record[2:] for record in single.history], name
        assert np.isclose(other.objective, single.objective, rtol=1e-12), name
        assert np.isclose(other.summary["errors"]["total"], single.summary["errors"]["total"], rtol=1e-9), name

    shared.save(folder / name, plots=False)
    stored = fb.load_result(folder / name)
    for i in range(len(densities)):
        for t in 0.5, 1:
            wanted = np.asarray(single.density(i, t))
            assert np.allclose(shared.density(i, t), wanted, rtol=1e-9, atol=1e-12), name
            assert np.allclose(stored.density(i, t), wanted, rtol=1e-6, atol=1e-12), name
        assert np.allclose(shared.gradient(i), single.gradient(i), rtol=0, atol=1e-8), name
    if domain:
        continue
    function, alone = shared.density(0, 1).function, single.density(0, 1)
    assert_takes_its_pixels_values(function, np.asarray(alone))
    assert np.isclose(dirichlet_energy(function), dirichlet_energy(alone.function), rtol=1e-8), name

# Samples. Rank 0 solves those that are few, and the others are binned anew on each rank's slab.
counts._MOST, scope._MOST, levels._SAMPLES_PIXELS = {1: 2**10, 2: 2**10}, 128, 2**13
few, many = ([fb.Samples(random.random((n, 2)) + shift) for shift in (0, 0.01)] for n in (30, 500))
angles = [fb.Samples(9 * random.random(n)) for n in (3, 4, 5)]
calls = {
    "points": partial(fb.barycenter, few, [1, 2], **growth),
    "points and pixels": partial(fb.distance, few[0], random.random((5, 6)), bounds=[[0, 1]] * 2),
    "many points": partial(fb.distance, *many, bounds=[[0, 1]] * 2, periodic=[True, True]),
    "angles": partial(fb.barycenter, angles, bounds=[[0, 2]], periodic=[True]),
}
for name, call in calls.items():
    shared, single = (call(comm=comm, snapshots=3) for comm in (world, MPI.COMM_SELF))
    assert np.isclose(shared.objective, single.objective, rtol=1e-9), name
    assert np.isclose(shared.summary["errors"]["total"], single.summary["errors"]["total"], rtol=1e-6), name
    assert (name == "many points") == hasattr(solution_of(shared).plan, "transport"), name
    shared.save(folder / name, plots=False)
    points = {"many points": many, "angles": angles}.get(name, few)[0].points
    for other in shared, fb.load_result(folder / name):
        assert np.allclose(other.map(0, points), single.map(0, points), atol=1e-6), name
        assert np.allclose(other.density(0, 0.5), single.density(0, 0.5), rtol=1e-5, atol=1e-6), name
        assert np.allclose(other.gradient(0), single.gradient(0), atol=1e-6), name
