"""Measure speed and memory, and print the tables of docs/performance.md. Every ratio is taken within this run.

python benchmarks/run.py [SECTION ...]
"""

import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from cases import AUTHORS, EXAMPLES, config, grid, reacting
from probe import launch, probe

Rows = Iterator[str]
BOX = "gaussians-3d", grid(12, 4)
SMALL = grid(8, 4, degree=2) + reacting(1)
ROUNDS = 3  # Rivals take turns, and each keeps its best, since a shared machine's speed drifts.


def passes() -> Rows:
    """One iteration on one core, in streaming passes over (ρ, m)."""
    cases = [
        ("12³ × 4 cells, k = 4, three densities", BOX),
        ("the same with α = 50 and β = 0.001", ("gaussians-3d", grid(12, 4) + reacting(50))),
        ("the dinosaur" if AUTHORS else "the creature, refined", ("dinosaur", [])),
    ]
    for label, case in cases:
        found = probe(*case, iterations=20)
        detail = f"{found['seconds']:.3f} s over {1e3 * found['pass']:.1f} ms"
        yield f"| {label} | {found['seconds'] / found['pass']:.0f} ({detail}) |"


def meshes() -> Rows:
    """Whole runs at default settings on two threads: grid, iterations, time, passes over 100 MB, memory, error."""
    from meshes import CASES

    for name in CASES:
        found = json.loads(launch([sys.executable, str(Path(__file__).with_name("meshes.py")), name], threads=2))
        size, seconds = found["size"], found["seconds"]
        work = f"{size['space_points']:,} × {size['time_points']} | {found['iterations']}"
        cost = f"{seconds:.0f} s | {seconds / found['pass']:,.0f} | {found['peak'] / 1e9:.2f} GB"
        yield f"| {name} | {work} | {cost} | {found['errors']['total']:.3f} |"


def longer() -> Rows:
    """The paper's experiments at default settings: iterations, the iteration's stated error, and its true one."""
    for name in ("gaussians", "shapes", "cylinder", "dinosaur"):
        command = [sys.executable, str(Path(__file__).with_name("meshes.py")), name, "--longer"]
        found, true = map(json.loads, launch(command, threads=2).splitlines())
        yield f"| {name} | {found['iterations']} | {found['errors']['iteration']:.2g} | {true['longer']:.2g} |"


def pixels() -> Rows:
    """The static method at full resolution."""
    from pixels import rows

    yield from rows()


def marching() -> Rows:
    """The static method with growth and on surfaces."""
    import marching_peers
    from marching import rows

    yield from rows()
    if find_spec("mutar") and find_spec("pygeodesic"):
        yield from marching_peers.rows()


def samples() -> Rows:
    """Samples on the points and on pixels, and periodic sides."""
    from samples import rows

    yield from rows()


def losses() -> Rows:
    """A loss forward and backward, beside GeomLoss's."""
    from losses import rows

    yield from rows()


def commands() -> Rows:
    """Whole commands on two ranks, with files and pictures."""
    from commands import rows

    yield from rows()


def work() -> Rows:
    """Each rank's CPU time outside MPI and its peak memory, on one rank and on 16."""
    from work import rows

    yield from rows()


def cores() -> Rows:
    """The time of an iteration on two cores, over that on one."""
    for label, case in (("box", BOX), ("surface", ("cylinder", [], 100))):

        def side_by_side(case: tuple = case) -> float:
            with ThreadPoolExecutor() as pool:
                return max(run["seconds"] for run in pool.map(lambda _: probe(*case), range(2))) / 2

        ways: dict[str, Callable[[], float]] = {
            "one": lambda case=case: probe(*case)["seconds"],
            "two ranks": lambda case=case: probe(*case, ranks=2)["seconds"],
            "two threads": lambda case=case: probe(*case, threads=2)["seconds"],
            "two separate runs, halved: the machine's limit": side_by_side,
        }
        one, *others = map(min, zip(*([way() for way in ways.values()] for _ in range(ROUNDS))))
        for name, seconds in zip(list(ways)[1:], others):
            yield f"| {label}, {name} | {seconds / one:.2f} |"


def iterations() -> Rows:
    """Iterations on the finest level to come within 1% of a run of 1500, on 64² points and then on 128²."""
    from convergence import arrival, fixed_count, plan_of

    for name in ("gaussians-2d", "ring-and-cross", "discs"):
        plans = (plan_of(config(name, [f"domain.cells=[{n}, {n}]", "solver.tolerance=1.5e-4"])) for n in (16, 32))
        coarse, fine = (arrival(plan, fixed_count(plan, 1500)).iteration for plan in plans)
        yield f"| {name} | {coarse}, then {fine}: × {fine / coarse:.2f} |"


def paper() -> Rows:
    """Time to 1% on the 3D Gaussians at 8³ × 4 cells, k = 2, α = 1, β = 0.001."""
    from convergence import arrival, fixed_count, plan_of

    # The paper's own rule stops short of 1%.
    endless = ["solver.method=paper", "solver.tolerance=0", "solver.max_iterations=10000"]
    plans = [plan_of(config("gaussians-3d", SMALL + extra)) for extra in (["solver.tolerance=3e-4"], endless)]
    optimum = fixed_count(plans[0], 3000)
    fixed_count(plans[1], 1)  # loads the compiled code
    fast, published = (arrival(plan, optimum) for plan in plans)
    detail = "; ".join(f"{run.seconds:.1f} s and {run.iteration} iterations" for run in (published, fast))
    yield f"| the paper's method over the fast one | {published.seconds / fast.seconds:.0f} ({detail}) |"


def authors() -> Rows:
    """The same problem by the paper's method, to its own tolerance, beside the authors' code."""
    from convergence import plan_of

    end = (plan := plan_of(config("gaussians-3d", [*SMALL, "solver.method=paper"]))).solve()
    yield f"| iterations | {len(end.history)} | 863 |"
    yield f"| 3J | {3 * end.objective:.5e} | 1.88727e-3 |"
    yield f"| ∫ϱ | {plan.data.points.integrate(end.barycenter):.6e} | 1.554488e-2 |"
    yield f"| max ϱ | {end.barycenter.max():.2f} | 0.70 |"


def peers() -> Rows:
    """Seconds and L1 error beside entropic solvers. Draws docs/pictures/error-time.png."""
    from peers import RACES, draw

    races = {case: list(race()) for case, race in RACES.items()}
    draw(races, EXAMPLES.with_name("docs") / "pictures/error-time.png")
    for case, runs in races.items():
        for run in runs:
            yield f"| {case} | {run.solver} | {run.setting} | {run.seconds:.3g} | {run.error:.2g} |"


def size() -> Rows:
    """Memory, and growth with the number of points."""
    small, large = (probe("gaussians-3d", grid(cells, 4), iterations=6) for cells in (10, 22))
    yield f"| peak memory over the state, at 22³ × 4 cells | {large['peak'] / large['state']:.2f} |"
    ratios = {key: 10 * large[key] / small[key] * small["points"] / large["points"] for key in ("seconds", "peak")}
    yield f"| time and memory at ten times the points | {ratios['seconds']:.1f} and {ratios['peak']:.1f} |"


def estimates() -> Rows:
    """The memory that `fenicsbary check` prints, over the peak."""
    paper_method, gamg = "solver.method=paper", "solver.linear_solver=gamg"
    cases = {
        "small box": ("gaussians-2d", [], 1),
        "large box with reactions": ("gaussians-3d", grid(12, 4) + reacting(50), 1),
        "large box on two ranks": ("gaussians-3d", grid(16, 4), 2),
        "surface": ("cylinder", ["domain.cells=[64, 64]"], 1),
        "surface from a file, on two ranks": ("creature", [], 2),
        "volume by cholesky": ("gaussians-3d", [*grid(8, 2, degree=3), "solver.linear_solver=cholesky"], 1),
        "volume by gamg": ("gaussians-3d", [*grid(8, 2), gamg], 1),
        "paper's method, volume": ("gaussians-3d", [*grid(8, 4), paper_method], 1),
        "paper's method, extruded": ("gaussians-2d", [*grid(12, 4, 2), paper_method], 1),
    }
    for label, (name, overrides, ranks) in cases.items():
        found = probe(name, overrides, iterations=2, ranks=ranks)
        yield f"| {label} | {found['estimate'] / found['peak']:.2f} of {found['peak'] / 1e9:.2f} GB |"


def start() -> Rows:
    """From the command to its first iteration, with the compiled code cached, over importing DOLFINx and numba."""

    def until(words: str, *arguments: str) -> float:
        began = time.perf_counter()
        with subprocess.Popen(
            [sys.executable, *arguments], stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        ) as process:
            next(line for line in process.stdout if words.encode() in line)
            seconds = time.perf_counter() - began
            process.communicate()
        return seconds

    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # Python's bytecode is compiled code too.
    with tempfile.TemporaryDirectory() as folder:
        run = ["-m", "fenicsbary", str(EXAMPLES / "gaussians-2d.toml"), "--output", folder, "--set=output.plots=false"]
        imports = ["-uc", "from mpi4py import MPI; import dolfinx, numba; print('done')"]
        ours, theirs = map(min, zip(*((until("iteration", *run), until("done", *imports)) for _ in range(5))))
    yield f"| start to first iteration | {ours / theirs:.1f} ({ours:.2f} s over {theirs:.2f} s) |"


def messages() -> Rows:
    """What a rank sends in one iteration at 8³ × 4 cells: ranks, then MB and messages, each beside its model."""
    from messages import model

    for ranks in (2, 4, 8, 16):
        command = [sys.executable, str(Path(__file__).with_name("messages.py")), "8"]
        (sent, count, reductions), (size, number) = json.loads(launch(command, ranks)), model(8, ranks)
        yield f"| {ranks} | {sent / 1e6:.2f} ({size / 1e6:.2f}) | {count:.0f} ({number:.0f}) | {reductions:.0f} |"
    for ranks in (64, 1024):
        size, number = model(32, ranks)
        yield f"| model: 32³ × 4 cells on {ranks} | {size / 1e6:.2f} | {number:.0f} | 1 |"


SECTIONS = {
    f.__name__: f
    for f in (
        pixels,
        marching,
        samples,
        losses,
        commands,
        work,
        meshes,
        longer,
        passes,
        cores,
        iterations,
        paper,
        authors,
        peers,
        size,
        estimates,
        start,
        messages,
    )
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(SECTIONS):
        sys.exit(f"There is no section {unknown.pop()}. The sections are {', '.join(SECTIONS)}.")
    logging.getLogger("fenicsbary").setLevel(logging.ERROR)
    for section in sys.argv[1:] or SECTIONS:
        print(f"\n{SECTIONS[section].__doc__}\n", flush=True)
        for line in SECTIONS[section]():
            print(line, flush=True)
