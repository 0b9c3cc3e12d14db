"""A loss forward and backward, beside GeomLoss's, on pairs of Gaussians whose distances are known.

python benchmarks/losses.py [CASE ...], where a case is PAIRS:SIDE or PAIRS:SIDE:near

PyTorch and JAX are taken from the folder that `make test-losses` fills, unless they are installed.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from peers import PEERS_PYTHON, ROOT
from scipy.linalg import sqrtm

import fenicsbary as fb

USUAL = ["128:32", "16:128", "16:32:near"]
# GeomLoss's blur in pixels, and its ratio between one blur and the next. The first are its defaults.
GEOMLOSS = [(1, 0.5), (1, 0.7), (1, 0.8)]

Step = Callable[[], np.ndarray]


def gaussians(count: int, side: int, is_near: bool) -> tuple[np.ndarray, np.ndarray]:
    """Images (2, pair, x, y) of mass 1, and half their squared distances. Near ones are about a pixel apart."""
    random, x = np.random.default_rng(0), (np.moveaxis(np.indices((side, side)), 0, -1) + 0.5) / side
    centres, widths = random.uniform(0.3, 0.7, (2, count, 2)), random.uniform(0.05, 0.09, (2, count, 2))
    angles = random.uniform(0, np.pi, (2, count))
    if is_near:
        centres[1] = centres[0] + np.c_[np.cos(2 * angles[1]), np.sin(2 * angles[1])] / side
        widths[1], angles[1] = widths[0], angles[0]
    turns = np.moveaxis([[np.cos(angles), -np.sin(angles)], [np.sin(angles), np.cos(angles)]], (0, 1), (2, 3))
    covariances, offsets = turns * widths[..., None, :] ** 2 @ turns.mT, x - centres[:, :, None, None]
    images = np.exp(-np.einsum("epxyi,epij,epxyj->epxy", offsets, np.linalg.inv(covariances), offsets) / 2)
    bures = [np.trace(a + b - 2 * sqrtm(sqrtm(a) @ b @ sqrtm(a))).real for a, b in zip(*covariances)]
    exact = (((centres[0] - centres[1]) ** 2).sum(axis=1) + bures) / 2
    return (images / images.mean(axis=(2, 3), keepdims=True)).astype(np.float32), exact


def with_torch(a: np.ndarray, b: np.ndarray) -> Step:
    import torch

    from fenicsbary.torch import loss

    def step() -> np.ndarray:
        (values := loss(torch.tensor(a, requires_grad=True), torch.tensor(b))).sum().backward()
        return values.detach().numpy()

    return step


def with_jax(a: np.ndarray, b: np.ndarray) -> Step:
    import jax

    from fenicsbary.jax import loss

    both = jax.jit(jax.grad(lambda a, b: ((values := loss(a, b)).sum(), values), has_aux=True))
    return lambda: np.array(jax.block_until_ready(both(a, b))[1])


def one_by_one(a: np.ndarray, b: np.ndarray) -> Step:
    def objective(source: np.ndarray, target: np.ndarray) -> float:
        (result := fb.distance(source, target)).gradient(0)
        return result.objective

    return lambda: np.array(list(map(objective, a, b)))


def timed(step: Step) -> tuple[float, np.ndarray]:
    """The best of up to six. The first also loads the compiled code."""
    times: list[float] = []
    while len(times) < 2 or (len(times) < 6 and sum(times[1:]) < 2):
        start, values = time.perf_counter(), step()
        times.append(time.perf_counter() - start)
    return min(times), values


def runs(images: np.ndarray) -> Iterator[tuple[str, float, np.ndarray]]:
    for name, make in ("torch", with_torch), ("jax", with_jax):
        if find_spec(name):
            yield f"`fenicsbary.{name}.loss`", *timed(make(*images))
    yield "`distances`, forward only", *timed(lambda: fb.distances(*images, paired=True) ** 2 / 2)
    yield "`distance` and `gradient`, pair by pair", *timed(one_by_one(*images))
    if PEERS_PYTHON.exists():
        with tempfile.TemporaryDirectory() as folder:
            np.save(file := Path(folder, "images.npy"), images)
            command = [PEERS_PYTHON, Path(__file__).with_name("geomloss_loss_peer.py"), file, json.dumps(GEOMLOSS)]
            lines = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.splitlines()
        yield from (json.loads(line) for line in lines if line.startswith('["'))  # KeOps prints too.


def rows(cases: list[str] = USUAL) -> Iterator[str]:
    sys.path.append(str(ROOT / ".venv-losses"))
    yield "| case | solver | ms a pair | mean error | largest |"
    for count, side, *is_near in (case.split(":") for case in cases):
        images, exact = gaussians(int(count), int(side), bool(is_near))
        case = f"{count} pairs of {side}²" + ", a pixel apart" * bool(is_near)
        for solver, seconds, values in runs(images):
            errors = abs(values / exact - 1)
            yield f"| {case} | {solver} | {1e3 * seconds / len(exact):.3g} | {errors.mean():.2%} | {errors.max():.2%} |"


if __name__ == "__main__":
    for line in rows(sys.argv[1:] or USUAL):
        print(line, flush=True)
