"""The problems that the benchmarks run. Each is a config with some keys set, as `--set` would."""

import os
import tempfile
from collections.abc import Sequence
from pathlib import Path

from fenicsbary.config import load_config
from fenicsbary.problem.config import Config

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"
# A folder with the authors' dino.vtk and voxel shapes: see docs/paper.md. Without it our own shapes stand in.
AUTHORS = Path(folder) if (folder := os.environ.get("FENICSBARY_PAPER_DATA")) else None

DISCS = """
domain.bounds = [[0, 1], [0, 1]]
density = [{expression = "hypot(x - 0.2, y - 0.5) < 0.1"}, {expression = "hypot(x - 0.7, y - 0.5) < 0.25"}]
"""
RING_AND_CROSS = """
domain.bounds = [[0, 1], [0, 1]]
[[density]]
expression = "0.15 < hypot(x - 0.5, y - 0.5) < 0.35"
[[density]]
expression = "max(abs(x - 0.5), abs(y - 0.5)) < 0.4 and min(abs(x - 0.5), abs(y - 0.5)) < 0.12"
"""
DINOSAUR = """
domain = {{file = "{file}", scale = 0.01}}
discretization = {{degree = 4, time_cells = 4}}
reaction.alpha = 0.1
density = [
    {{name = "head", expression = "y > 0.55", beta = 0.001}},
    {{name = "tail", expression = "y < -0.45", beta = 0.001}},
    {{name = "hindfoot", expression = "y < -0.40 and z < 0.01", beta = 0.001}},
    {{name = "forefoot", expression = "x > 0.40", beta = 0.001}},
]
"""


def config(name: str, overrides: Sequence[str] = ()) -> Config:
    """An example, or one of the texts above."""
    if name == "dinosaur" and AUTHORS is None:
        name, overrides = "creature", ["domain.refine=1", *overrides]
    if name == "shapes-3d" and AUTHORS:
        shapes = enumerate(("torus", "double-torus", "bunny"), 1)
        overrides = [*(f'density.{i}.file="{AUTHORS.resolve() / shape}.txt.gz"' for i, shape in shapes), *overrides]
    if name in ("discs", "ring-and-cross"):
        overrides = ["density.1.mass=1", "density.2.mass=1", *overrides]
    texts = {"discs": DISCS, "ring-and-cross": RING_AND_CROSS}
    if AUTHORS:
        texts["dinosaur"] = DINOSAUR.format(file=AUTHORS.resolve() / "dino.vtk")
    if name not in texts:
        return load_config(EXAMPLES / f"{name}.toml", overrides)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, f"{name}.toml").write_text(texts[name])
        return load_config(Path(folder, f"{name}.toml"), overrides)


def grid(cells: int, time_cells: int, dimension: int = 3, degree: int = 4) -> list[str]:
    return [
        f"domain.cells={[cells] * dimension}",
        f"discretization.time_cells={time_cells}",
        f"discretization.degree={degree}",
    ]


def reacting(alpha: float) -> list[str]:
    return [f"reaction.alpha={alpha}", *(f"density.{i}.beta=0.001" for i in (1, 2, 3))]


# The paper's experiments at full size: each is a config, and the keys to set in it.
EXPERIMENTS = {
    "experiment-1": ("gaussians-3d", []),
    "experiment-2": ("shapes-3d", grid(32, 4)),
    "experiment-4": ("dinosaur", []),
}
