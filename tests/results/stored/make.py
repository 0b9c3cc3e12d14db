"""Write the result and the checkpoint that every later version must open, into the folder of today's format.

Run it when a format number is raised. The folders of released formats stay as they are.
"""

import shutil
from pathlib import Path

import numpy as np
from mpi4py import MPI

import fenicsbary as fb
from fenicsbary.methods.protocols import Progress
from fenicsbary.pipeline import prepare, run
from fenicsbary.results import checkpoint, summary


def main() -> None:
    folder = Path(__file__).with_name(f"format-{summary.FORMAT}-{checkpoint.FORMAT}")
    shutil.rmtree(folder, ignore_errors=True)
    x = (np.arange(24) + 0.5) / 24
    densities = [1 + 0.7 * np.cos(np.pi * x), 1 - 0.6 * np.cos(np.pi * x) + 0.2 * np.cos(2 * np.pi * x)]
    fb.barycenter(densities, degree=3, cells=[4], time_cells=2, tolerance=1e-5, snapshots=3).save(folder, plots=False)
    interrupt(folder, 10)

    # Two blocks that meet in a third.
    blocks = np.zeros((2, 10, 12))
    blocks[0, :4, :3] = blocks[1, 6:, 8:11] = 1
    fb.barycenter(blocks, snapshots=3).save(folder / "static", plots=False)
    interrupt(folder / "static", 2)

    # Two spots, of masses 1 and 4, that are too far apart for one step of the march.
    spots = np.zeros((2, 40, 2))
    spots[0, 4], spots[1, 35] = 40, 160
    growth = {"network": "growth", "alpha": 8, "bounds": [[0, 1], [0, 0.05]], "snapshots": 2}
    fb.distance(*spots, accuracy=0.02, **growth).save(folder / "growth", plots=False)
    interrupt(folder / "growth", 1)


def interrupt(folder: Path, iterations: int) -> None:
    def observer(progress: Progress) -> bool:
        if stop := progress.level == progress.levels and len(progress.history) == iterations:
            checkpoint.write_checkpoint(folder, progress)
        return stop

    run(prepare(fb.load_config(folder / "config.toml"), MPI.COMM_WORLD), observer)


if __name__ == "__main__":
    main()
