"""The static method at default settings and full size: a row of the table for each case, in a process of its own.

python benchmarks/pixels.py [CASE:SIDE ...]
"""

import logging
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from mpi4py import MPI

USUAL = ["photographs:512", "shapes:324", "shapes:512", "shapes:1024", "discs:512", "discs:1620", "digits:28"]
USUAL += ["balls:60", "balls:128", "paper:256"]


def photographs(side: int) -> tuple[list[object], None]:
    """Matplotlib's portrait of Grace Hopper, and the same on its side."""
    from matplotlib import cbook
    from PIL import Image

    picture = np.asarray(Image.open(cbook.get_sample_data("grace_hopper.jpg")).convert("L").resize((side, side)), float)
    return [picture, picture.T], None


def shapes(side: int) -> tuple[list[object], None]:
    """A ring, a cross, a heart and a star."""
    x, y = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    r, angle, u, v = np.hypot(x, y), np.arctan2(y, x), 1.4 * x, 1.4 * y + 0.1
    cross = (np.minimum(abs(x), abs(y)) < 0.22) & (np.maximum(abs(x), abs(y)) < 0.85)
    heart = (u**2 + v**2 - 1) ** 3 < u**2 * v**3
    return [abs(r - 0.65) < 0.2, cross, heart, r < 0.6 + 0.28 * np.cos(5 * angle)], None


def balls(side: int, dimension: int = 3) -> tuple[list[object], np.ndarray]:
    """Each pixel is filled as far as the rim has crossed it."""
    x = np.meshgrid(*[(np.arange(side) + 0.5) / side] * dimension, indexing="ij", sparse=True)
    first, second, exact = (
        np.clip(0.5 + side * (radius - np.sqrt(sum((a - b) ** 2 for a, b in zip(x, (at, 0.5, 0.5))))), 0, 1)
        for at, radius in ((0.2, 0.1), (0.7, 0.25), (0.45, 0.175))
    )
    return [first, second], exact / exact.sum()


def solids(side: int) -> tuple[list[np.ndarray], None]:
    """A torus, a ball and a cube, off the centre. Each fills 5 to 8% of the voxels, as the authors' shapes do."""
    x, y, z = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j, -1 : 1 : side * 1j]
    torus = np.hypot(np.hypot(x - 0.1, y) - 0.55, z + 0.2) < 0.2
    ball = (x + 0.3) ** 2 + (y - 0.25) ** 2 + z**2 < 0.5**2
    return [torus, ball, np.maximum(np.maximum(abs(x - 0.25), abs(y + 0.3)), abs(z - 0.2)) < 0.42], None


def digits(side: int) -> tuple[list[object], None]:
    """Three hundred noughts of random place, width and height."""
    x, y = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    sizes = np.random.default_rng(0).uniform([-0.2, -0.2, 0.3, 0.4], [0.2, 0.2, 0.5, 0.7], (300, 4))
    return [np.clip(1.5 - 5 * abs(np.hypot((x - a) / p, (y - b) / q) - 1), 0, 1) for a, b, p, q in sizes], None


def paper(side: int) -> tuple[list[object], None]:
    """The authors' torus, double torus and bunny."""
    folder = Path(os.environ["FENICSBARY_PAPER_DATA"])
    return [next(folder.glob(f"{name}.txt*")) for name in ("torus", "double-torus", "bunny")], None


CASES = {f.__name__: f for f in (photographs, shapes, balls, solids, digits, paper)} | {
    "discs": lambda side: balls(side, 2)
}


def measure(name: str, side: int) -> str:
    import fenicsbary as fb
    from fenicsbary.results.result import starting_point

    logging.getLogger("fenicsbary").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    fb.barycenter(balls(32, 2)[0])  # loads the compiled code
    inputs, exact = CASES[name](side)
    start = time.perf_counter()
    result = fb.barycenter(inputs, mass=1, **({"method": "static", "cells": [side] * 3} if name == "paper" else {}))
    solving, peak = time.perf_counter() - start, _peak()
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        size = sum(file.stat().st_size for file in result.save(folder, plots=False))
        saving = time.perf_counter() - start
    values, plan = result.barycenter.values, starting_point(result, MPI.COMM_WORLD).plan
    error = "" if exact is None else f"{np.abs(values / values.sum() - exact.ravel()).sum():.4f}"
    stated = result.summary["errors"]["total"]
    return (
        f"| {name}, {side} | {result.iterations} | {solving:.3g} | {peak:.2f} | {stated:.4f} | "
        f"{error} | {saving:.3g} | {size / 1e9:.2f} | {_peak():.2f} | {plan.memory / 1e9:.2f} |"
    )


def _peak() -> float:
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def rows(cases: list[str] = USUAL) -> Iterator[str]:
    yield "| case | iterations | s | GB | stated error | true | s to save | GB saved | GB at the end | GB in `check` |"
    for case in cases:
        if not case.startswith("paper") or "FENICSBARY_PAPER_DATA" in os.environ:
            command = [sys.executable, __file__, "--here", *case.split(":")]
            yield subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


if __name__ == "__main__":
    lines = [measure(sys.argv[2], int(sys.argv[3]))] if "--here" in sys.argv else rows(sys.argv[1:] or USUAL)
    for line in lines:
        print(line, flush=True)
