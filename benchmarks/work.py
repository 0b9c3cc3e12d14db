"""Count the work of a whole command on one rank and on many: each rank's CPU time, and its peak memory.

python benchmarks/work.py [CASE ...] [--ranks 1 16] [--set KEY=VALUE] [--phase MODULE:FUNCTION] [--profile FOLDER]

The time is that outside MPI and outside imports, so it does not depend on how many cores the ranks share. Small cases:

python benchmarks/work.py experiment-1 --set "domain.cells=[8,8,8]" --set solver.max_iterations=20
python benchmarks/work.py static:96

Run it twice after a change to a kernel, or the compiler's time is counted. It needs Linux and a C compiler.
"""

import argparse
import cProfile
import ctypes
import functools
import importlib
import json
import os
import pkgutil
import re
import resource
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

# Of cases.py, which a rank must not import before it has started its clock.
CASES = ("experiment-1", "experiment-2", "experiment-4")
STATIC = "static"  # three solids of voxels, in .npy files
# A call's time goes to the innermost of these that it is in.
PHASES = {
    "fenicsbary.pipeline:prepare": "reading and planning",
    "fenicsbary.pipeline:run": "solving",
    "fenicsbary.results.result:Result.save": "saving",
    "fenicsbary.cli.commands:_draw": "pictures",
    "numba.core.dispatcher:Dispatcher.compile": "loading kernels",
}
IMPORTS, REST = "imports", "the rest"
# The functions that a waiting loop calls, each with the argument of mpi_clock.c that says whether it found anything.
POLLS = {"Test": "b", "Testall": "c", "Testany": "d", "Testsome": "c", "Iprobe": "d", "Improbe": "d"}
# These return at once, and some of them no integer.
UNTIMED = r"MPI_(T_|Wti|Aint|Pcontrol|Comm_(rank|size)$|Initialized|Finalized|\w+_(c2f|f2c|toint|fromint)$)"

Counts = dict[str, Any]  # of one rank: "seconds" and "peaks" by phase, and "peak"


class Ledger:
    """Shares this rank's time out among the phases."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.peaks: dict[str, int] = {}  # the process's, when the phase last ended
        self._clock, self._last, self._open = clock, 0.0, [IMPORTS]

    def settle(self) -> None:
        now = self._clock()
        self.seconds[self._open[-1]] += now - self._last
        self._last = now

    def counted(self, phase: str, function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def wrapper(*arguments: Any, **keywords: Any) -> Any:
            if threading.current_thread() is not threading.main_thread():
                return function(*arguments, **keywords)
            self.settle()
            self._open.append(phase)
            try:
                return function(*arguments, **keywords)
            finally:
                self.settle()
                self.peaks[self._open.pop()] = _peak()

        return wrapper

    def watch(self, target: str, phase: str) -> None:
        """Count the function or method `module:name` as a phase, also where it has been imported by name."""
        module, _, name = target.partition(":")
        owner, _, name = name.rpartition(".")
        holder = pkgutil.resolve_name(f"{module}:{owner}")
        function = getattr(holder, name)
        for place in [holder, *(m for key, m in sys.modules.items() if key.startswith("fenicsbary"))]:
            if place is holder or vars(place).get(name) is function:
                setattr(place, name, self.counted(phase, function))


def _peak() -> int:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def run_rank(folder: Path, phases: Sequence[str], profile: Path | None) -> None:
    """Run the command on folder/run.toml, and leave this rank's counts beside it."""
    # A rank that wakes to look for messages would else interrupt one at work, which then counts refilling its caches.
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    outside_mpi = ctypes.PyDLL(os.environ.pop("LD_PRELOAD")).seconds_outside_mpi
    outside_mpi.restype = ctypes.c_double
    # A child process, such as the one that reads a VTK file, counts for its parent once it has ended.
    ledger = Ledger(lambda: outside_mpi() + sum(os.times()[2:4]))
    importlib._bootstrap._find_and_load = ledger.counted(IMPORTS, importlib._bootstrap._find_and_load)

    from fenicsbary.cli import main
    from fenicsbary.cli.launch import start_mpi

    rank = start_mpi().rank
    for target, phase in (PHASES | {target: target.partition(":")[2] for target in phases}).items():
        ledger.watch(target, phase)
    command = functools.partial(main, [str(folder / "run.toml"), "--output", str(folder / "out"), "--quiet"])
    profiler = cProfile.Profile(outside_mpi)
    status = ledger.counted(REST, functools.partial(profiler.runcall, command) if profile else command)()
    if profile:
        profiler.dump_stats(profile / f"{rank}.prof")
    (folder / f"{rank}.json").write_text(
        json.dumps({"seconds": ledger.seconds, "peaks": ledger.peaks, "peak": _peak()})
    )
    sys.exit(0 if status == 3 else status)  # 3 is a run that max_iterations cut short.


def build_clock(folder: Path) -> Path:
    """Compile mpi_clock.c for the MPI library that mpi4py loads."""
    probe = "import mpi4py; mpi4py.rc.initialize = False; import mpi4py.MPI; print(open('/proc/self/maps').read())"
    library = re.findall(
        r"/\S*/libmpi(?:ch)?\.so\S*", subprocess.check_output([sys.executable, "-c", probe], text=True)
    )
    symbols = subprocess.check_output(["nm", "-D", "--defined-only", library[0]], text=True)
    names = {name for name in re.findall(r" P(MPI_[A-Z][a-z_0-9]+)\b", symbols) if not re.match(UNTIMED, name)}
    lines = (f"POLL({name}, {POLLS[name[4:]]})" if name[4:] in POLLS else f"TIMED({name})" for name in sorted(names))
    (folder / "functions.h").write_text("\n".join(lines))
    source, clock = Path(__file__).with_name("mpi_clock.c"), folder / "mpi_clock.so"
    flags = ["-O1", "-shared", "-fPIC", f"-I{folder}", f'-DLIBRARY="{library[0]}"']
    subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", clock, "-ldl"], check=True)
    return clock


def count(
    case: str, ranks: int, clock: Path, overrides: Sequence[str] = (), options: Sequence[str] = ()
) -> list[Counts]:
    """`case` is one of CASES, STATIC with or without its side, or any name that cases.py knows."""
    import numpy as np
    from cases import EXPERIMENTS, config
    from pixels import solids
    from probe import launch

    from fenicsbary.config import config_of_files
    from fenicsbary.results.toml import config_to_toml

    name, settings = EXPERIMENTS.get(case, (case, []))
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        if case.partition(":")[0] == STATIC:
            files = [folder / f"{number}.npy" for number in (1, 2, 3)]
            for file, voxels in zip(files, solids(int(case.partition(":")[2] or 256))[0]):
                np.save(file, voxels)
            chosen = config_of_files(files, None, [*(f"density.{number}.mass=1" for number in (1, 2, 3)), *overrides])
        else:
            chosen = config(name, [*settings, *overrides])
        (folder / "run.toml").write_text(config_to_toml(chosen, folder))
        launch(["env", f"LD_PRELOAD={clock}", sys.executable, __file__, "--here", scratch, *options], ranks)
        return [json.loads((folder / f"{rank}.json").read_text()) for rank in range(ranks)]


def table(case: str, runs: Sequence[list[Counts]]) -> Iterator[str]:
    """The ratios to one rank are to the first run."""

    def seconds(run: list[Counts], phase: str) -> list[float]:
        if phase == "all":
            return [sum(rank["seconds"].values()) - rank["seconds"][IMPORTS] for rank in run]
        return [rank["seconds"].get(phase, 0.0) for rank in run]

    for run in runs:
        phases = dict.fromkeys(phase for rank in run for phase in rank["seconds"] if phase not in (IMPORTS, REST))
        for phase in [*phases, REST, "all"]:
            each, alone = seconds(run, phase), sum(seconds(runs[0], phase))
            peaks = [rank["peaks"].get(phase, rank["peak"] * (phase == "all")) / 1e9 for rank in run]
            busiest = f"{max(each):.2f} (rank {each.index(max(each))}) | {max(each) * len(run) / sum(each):.2f}"
            growth = f"{sum(each) / alone:.2f}" if alone else ""
            memory = f"{max(peaks):.2f} | {sum(peaks) / len(run):.2f}"
            yield f"| {case}, {len(run)} | {phase} | {sum(each):.1f} | {growth} | {busiest} | {memory} |"


def rows(
    cases: Sequence[str] = (*CASES, STATIC),
    ranks: Sequence[int] = (1, 16),
    overrides: Sequence[str] = (),
    options: Sequence[str] = (),
) -> Iterator[str]:
    yield (
        "| case, ranks | phase | s, all ranks | over one rank | s, busiest rank | over the mean "
        "| GB by then, fullest rank | GB, mean |"
    )
    with tempfile.TemporaryDirectory() as folder:
        clock = build_clock(Path(folder))
        for case in cases:
            yield from table(case, [count(case, size, clock, overrides, options) for size in ranks])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "cases", nargs="*", default=[*CASES, STATIC], help=f"{', '.join(CASES)}, static[:SIDE], or an example"
    )
    parser.add_argument("--ranks", nargs="+", type=int, default=[1, 16])
    parser.add_argument("--set", action="append", default=[], help="a key of the config")
    parser.add_argument("--phase", action="append", default=[], help="a function or method to count apart")
    parser.add_argument("--profile", type=Path, help="a folder for the last run's profiles, which slow it down")
    parser.add_argument("--here", type=Path, help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.here:
        run_rank(given.here, given.phase, given.profile)
    passed_on = [f"--phase={target}" for target in given.phase]
    if given.profile:
        given.profile.mkdir(parents=True, exist_ok=True)
        passed_on.append(f"--profile={given.profile}")
    for line in rows(given.cases, given.ranks, given.set, passed_on):
        print(line, flush=True)
