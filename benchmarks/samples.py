"""Samples and periodic sides at default settings: seconds once compiled, and the stated error beside the true one.

python benchmarks/samples.py [few] [many] [periodic]
"""

import logging
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from pixels import balls, photographs, shapes

import fenicsbary as fb

HEADER = "| case | s | stated error | true | rival | its s |"


def timed[T](call: Callable[[], T]) -> tuple[T, float]:
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def normal(count: int, dimension: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).normal(size=(count, dimension))


def distance(x: np.ndarray, y: np.ndarray, **options: object) -> tuple[fb.Result, float]:
    return timed(partial(fb.distance, fb.Samples(x), fb.Samples(y), mass=1, **options))


def row(name: str, result: fb.Result, seconds: float, exact: float | None, rival: str = " | ") -> str:
    true = "" if exact is None else f"{abs(result.distance / exact - 1):.1g}"
    return f"| {name} | {seconds:.2g} | {result.summary['errors']['total']:.1g} | {true} | {rival} |"


def few() -> Iterator[str]:
    """Two draws from one Gaussian, beside POT's simplex on the whole matrix of costs."""
    import ot

    yield HEADER
    for n, m, d in (100, 100, 2), (5, 960, 2), (2000, 2000, 2), (2000, 2000, 3), (5000, 5000, 2):
        x, y = normal(n, d, 0), normal(m, d, 1)
        square, seconds = timed(lambda x=x, y=y: ot.emd2([], [], ot.dist(x, y), numItermax=10**9))
        yield row(f"{n} against {m} in {d}D", *distance(x, y), square**0.5, f"`ot.emd2` | {seconds:.2g}")
    x, y = normal(10**5, 1, 0), normal(10**5, 1, 1)
    square, seconds = timed(lambda: ot.wasserstein_1d(x[:, 0], y[:, 0], p=2))
    yield row("100000 against 100000 on a line", *distance(x, y), square**0.5, f"`ot.wasserstein_1d` | {seconds:.2g}")
    yield row("20000 against 20000 in 2D", *distance(normal(20_000, 2, 0), normal(20_000, 2, 1)), None)
    growth = distance(normal(2000, 2, 0), normal(2000, 2, 1) + 0.5, network="growth", alpha=1)
    yield row("2000 against 2000 in 2D, with growth", *growth, None)


def many() -> Iterator[str]:
    """100,000 against 100,000 in a plane. The gradient of a convex function is the best map, which gives the truth."""
    yield HEADER
    x, even = normal(10**5, 2, 0), np.random.default_rng(0).random((10**5, 2))
    far = np.r_[x[1:], [[4000, 0]]]
    for name, (start, end) in {
        "a Gaussian, stretched and moved": (x, x * [1.5, 0.7] + 1),
        "a square, bent": (even, even + 0.1 * np.sin(2 * np.pi * even)),
        "a Gaussian, moved by a twentieth": (x, x + np.array([0.05, 0])),
        "a Gaussian with a far outlier, moved by 1": (far, far + np.array([0, 1])),
    }.items():
        yield row(name, *distance(start, end[::-1]), np.mean(np.sum((end - start) ** 2, axis=1)) ** 0.5)
    yield row("two draws from one Gaussian", *distance(x, normal(10**5, 2, 1)), None)
    yield row("two draws from one square", *distance(even, np.random.default_rng(1).random((10**5, 2))), None)


def periodic() -> Iterator[str]:
    """The distance between two pictures of 512², with walls and on a torus. The better of two runs counts."""
    x, y = (np.indices((512, 512)) + 0.5) / 512 - 0.5
    discs = [np.hypot(x - at, y) < radius for at, radius in ((-0.1, 0.1), (0.1, 0.15))]
    pairs = {"photographs": photographs(512)[0], "shapes": shapes(512)[0][:2]}
    cases = {name: (ends, ends) for name, ends in pairs.items()}
    cases["discs, on the torus across its seam"] = discs, list(np.roll(discs, 256, axis=1))
    cases["discs half a period apart, which part on the torus"] = (balls(512, 2)[0],) * 2
    yield "| case | s with walls | s on a torus | ratio |"
    for name, both in cases.items():
        calls = [partial(fb.distance, *ends, mass=1, periodic=[wraps] * 2) for ends, wraps in zip(both, (False, True))]
        walled, wrapped = (min(timed(call)[1] for _ in range(2)) for call in calls)
        yield f"| {name} | {walled:.2g} | {wrapped:.2g} | {wrapped / walled:.2f} |"


def rows(parts: list[str] | None = None) -> Iterator[str]:
    logging.getLogger("fenicsbary").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    # These load POT and the compiled code.
    distance(normal(9, 2, 0), normal(9, 2, 1))
    fb.distance(*balls(32, 2)[0])
    for part in few, many, periodic:
        if not parts or part.__name__ in parts:
            yield from part()


if __name__ == "__main__":
    for line in rows(sys.argv[1:]):
        print(line, flush=True)
