"""Whole commands on two ranks, with their files and pictures.

python benchmarks/commands.py [CASE ...]
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import psutil
from cases import EXPERIMENTS, config
from PIL import Image
from pixels import shapes

from fenicsbary.results.toml import config_to_toml
from meshes import pass_seconds

CASES = [*EXPERIMENTS, "pictures"]


def arguments(case: str, folder: Path) -> list[str]:
    """`pictures` is a ring, a cross and a heart of 512² pixels."""
    if case in EXPERIMENTS:
        (folder / "run.toml").write_text(config_to_toml(config(*EXPERIMENTS[case]), folder))
        return ["run.toml"]
    for number, shape in enumerate(shapes(512)[0][:3]):
        Image.fromarray(shape).convert("L").save(folder / f"{number}.png")
    return [f"{number}.png" for number in range(3)]


def measure(case: str) -> str:
    mpirun, peak = Path(sys.executable).with_name("mpirun"), 0
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "fenicsbary", *arguments(case, Path(folder)), "--output", "out", "--quiet"]
        start = time.perf_counter()
        with psutil.Popen([mpirun, "-n", "2", *command], cwd=folder) as process:
            while process.poll() is None:
                with suppress(psutil.Error):
                    peak = max(peak, sum(child.memory_info().rss for child in process.children(recursive=True)))
                time.sleep(0.1)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        seconds, summary = time.perf_counter() - start, json.loads(Path(folder, "out/summary.json").read_text())
    cells = seconds, summary["seconds"]["total"], peak / 1e9, summary["iterations"], summary["errors"]["total"]
    return f"| {case} | {' | '.join(f'{cell:.3g}' for cell in cells)} | {1e3 * pass_seconds():.1f} |"


def rows(cases: Sequence[str] = ()) -> Iterator[str]:
    yield "| case | seconds | of which before saving | GB | iterations | stated error | ms for a pass |"
    yield from map(measure, cases or CASES)


if __name__ == "__main__":
    for row in rows(sys.argv[1:]):
        print(row, flush=True)
