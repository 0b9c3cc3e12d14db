"""Seeded families of problems, each with the true error of a result. They use the public API alone.

To add a family, write a function from a random generator, the weights and `is_distance` to a `Problem`. Name it in
`FAMILIES`, and give it a row in `trials.MIX` for each method that solves it.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyvista
from numpy.random import Generator
from scipy.optimize import linear_sum_assignment
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import fenicsbary as fb

from . import truths
from .truths import PROFILES, SHAPES, Density, Truth, lattice, log_uniform

CACHE = Path(__file__).parents[2] / "build" / "errors"


@dataclass(frozen=True)
class Problem:
    label: str
    densities: Sequence[Any]
    options: dict[str, Any]
    distance: float  # the true one, for a mass of 1 unless `options` has a "mass"
    barycenter_error: Callable[[fb.Field], float]  # the relative L1 error of a result's barycenter
    sides: Sequence[float] = ()  # Gauss points along each entry of `cells`, in proportion; none on a given mesh


# Gets the inputs' weights, and whether the distance is wanted.
Family = Callable[[Generator, np.ndarray, bool], Problem]


def l1(found: np.ndarray, right: np.ndarray, weights: np.ndarray | float = 1.0) -> float:
    return float(np.sum(weights * abs(found / np.sum(weights * found) - right / np.sum(weights * right))))


def _as_formulas(label: str, truth: Truth, sides: Sequence[float], **options: Any) -> Problem:
    def error(field: fb.Field) -> float:
        return l1(field.values, truth.barycenter(field.points.T), field.weights)

    place = {} if "domain" in options else {"bounds": [[0, 1]] * len(sides)}
    return Problem(label, truth.inputs, place | options, truth.distance, error, sides)


def _drawn(density: Density, counts: Sequence[int], parts: int) -> np.ndarray:
    """On the pixels of the unit box, each the mean of `parts` values along each axis."""
    values = density(lattice([parts * n for n in counts])).reshape([k for n in counts for k in (n, parts)])
    return values.mean(axis=tuple(range(1, values.ndim, 2)))


def _pixel_error(truth: Truth, parts: int, field: fb.Field) -> float:
    """From the true barycenter, drawn as the inputs are.

    Values at the pixels' centres give an edge steps that no answer could match. So there the means count if nearer.
    """
    found = np.asarray(field)
    return min(l1(found, _drawn(truth.barycenter, found.shape, k)) for k in {parts, max(parts, 3)})


def _as_pixels(label: str, truth: Truth, counts: Sequence[int], parts: int) -> Problem:
    densities, d = [_drawn(density, counts, parts) for density in truth.inputs], len(counts)
    label, error = f"{label}, {counts[0]} pixels of {parts}", partial(_pixel_error, truth, parts)
    return Problem(label, densities, {"bounds": [[0, 1]] * d}, truth.distance, error, [1] * d)


def _products(random: Generator, weights: np.ndarray, dimension: int) -> tuple[str, Truth]:
    kind, narrowest = random.choice(PROFILES), {1: 0.015, 2: 0.045, 3: 0.08}[dimension]
    lines = [truths.profiles(random, kind, len(weights), narrowest) for _ in range(dimension)]
    return kind, truths.product([truths.on_a_line(inputs, weights) for inputs in lines])


def _plain(random: Generator, weights: np.ndarray, dimension: int) -> tuple[str, Truth]:
    if dimension == 1 or random.random() < 0.4:
        return _products(random, weights, dimension)
    kind, radius = random.choice(SHAPES), random.uniform(0.08 * dimension, 0.33)
    return f"affine {kind}", truths.affine_images(
        random, truths.shape(random, kind, dimension), dimension, weights, radius
    )


def formulas(dimension: int, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    return _as_formulas(*_plain(random, weights, dimension), [3] if dimension == 1 else [1] * dimension)


def formulas_on_pixels(random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """For the static method, which takes a formula at the pixels' centres and gives the answer on those pixels."""
    label, truth = _plain(random, weights, 2)
    return replace(_as_formulas(label, truth, [1, 1]), barycenter_error=partial(_pixel_error, truth, 1))


def pixels(dimension: int, most: int, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """Histograms, images and voxels. Some have smoothed edges, and some oblong pixels."""
    counts = [round(log_uniform(random, {1: 64, 2: 24, 3: 16}[dimension], most))] * dimension
    counts[-1] = round(counts[-1] * random.choice([1, 1, 1, 1, 0.7]))
    return _as_pixels(*_plain(random, weights, dimension), counts, random.choice([1, 3, 3]))


def thin_curves(random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """Rings and arcs that are between 0.7 and 3 pixels wide."""
    count, radius, kind = (
        round(log_uniform(random, 32, 128)),
        random.uniform(0.15, 0.35),
        random.choice(["shell", "curve"]),
    )
    curve = truths.shape(random, kind, 2, (width := log_uniform(random, 0.7, 3)) / count / radius)
    return _as_pixels(f"{kind} of {width:.1f}", truths.affine_images(random, curve, 2, weights, radius), [count] * 2, 5)


def shifted_pictures(random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """A rough picture and copies that are whole pixels away from their barycenter, which is then the same picture."""
    count, steps = random.integers(32, 80), random.integers(1, 4, 2)
    picture = np.pad(random.random((count // 2,) * 2) ** 2 + random.choice([0.05, 0.5]), count // 4)
    shifts = np.outer(np.r_[1, -1, 0][: len(weights)], steps * random.choice([1, 2]))
    densities, distance = (
        [np.roll(picture, s, (0, 1)) for s in shifts],
        np.hypot(*shifts[0] - shifts[-1]) / len(picture),
    )
    options = {} if is_distance else {"weights": None}
    return Problem("noise", densities, options, distance, lambda field: l1(np.asarray(field), picture), [1, 1])


def samples(random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """Two clouds of equal size, matched exactly. The barycenter is compared in bins by Scott's rule."""
    d, count = random.choice([1, 2, 2, 2, 3]), round(log_uniform(random, 30, 1500))
    draw = random.choice([random.standard_normal, lambda size: 3 * random.random(size)])
    x = draw((count, d))
    y = (x if random.random() < 0.3 else draw((count, d))) * random.uniform(0.7, 1.4, d)
    y += random.choice([0, 0.3, 2]) * random.normal(size=d)
    y = y[linear_sum_assignment(cdist(x - x.mean(axis=0), y - y.mean(axis=0), "sqeuclidean"))[1]]
    mean = np.average([x, y], 0, weights[:2])

    def error(field: fb.Field) -> float:
        places, shape = field.points[:, :d], np.asarray(field).shape
        low, high = places.min(axis=0), places.max(axis=0)
        side, width = (high - low) / (np.array(shape) - 1), 2 * mean.std(axis=0).mean() / count ** (1 / (d + 2))
        # Each bin is a whole number of pixels.
        edges = [np.arange(a - h / 2, b + width + h, h * max(round(width / h), 1)) for a, b, h in zip(low, high, side)]
        return l1(np.histogramdd(places, edges, weights=field.values)[0], np.histogramdd(mean, edges)[0])

    # A tolerance, here the usual one, keeps so few samples on pixels. Their exact solve has no fitted constant.
    options = {"tolerance": 0.01} | ({} if is_distance else {"weights": weights[:2]})
    distance = np.sqrt(((x - y) ** 2).sum(axis=1).mean())
    return Problem(f"{count} in {d}D", [fb.Samples(x), fb.Samples(y)], options, distance, error, [1] * d)


def simplices(dimension: int, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """Uneven triangles or even tetrahedra, with values on their vertices or formulas."""
    label, truth = _plain(random, weights, dimension)
    if dimension == 2:
        side = random.choice([16, 24, 32, 44])
        x = np.indices((side, side)).reshape(2, -1).T / (side - 1)
        x += ((x > 0) & (x < 1)) * random.uniform(-0.28, 0.28, x.shape) / side
        mesh = pyvista.PolyData.from_regular_faces(np.pad(x, [(0, 0), (0, 1)]), Delaunay(x).simplices)
    else:
        side = random.choice([6, 8])
        mesh = pyvista.ImageData(dimensions=[side] * 3, spacing=[1 / (side - 1)] * 3).to_tetrahedra(6)
    if dimension == 3 or random.random() < 0.25:
        return _as_formulas(f"{label}, {side} a side", truth, (), domain=mesh, degree=1)
    *densities, right = (density(mesh.points.T) for density in (*truth.inputs, truth.barycenter))
    label = f"{label}, on {side}² vertices"
    return Problem(label, densities, {"domain": mesh}, truth.distance, lambda field: l1(np.asarray(field), right))


def cylinder(random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """A cylinder of girth 2 unrolls, and the inputs fill one half of it."""
    label, flat = _plain(random, weights, 2)

    def rolled(density: Density) -> Density:
        return lambda x: density(np.array([np.arctan2(x[1], x[0]) / np.pi + 0.5, x[2] + 0.5])) * (x[0] >= 0)

    truth = Truth(list(map(rolled, flat.inputs)), rolled(flat.barycenter), flat.distance)
    return _as_formulas(label, truth, [2, 1], domain={"type": "cylinder", "radius": 1 / np.pi, "height": 1})


def sphere(random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """Densities that depend on z alone move along the meridians."""
    along = truths.profiles(random, kind := random.choice(PROFILES), len(weights), 0.045)
    line = truths.on_a_line([lambda s, f=f: f(s) * np.sin(np.pi * s) for f in along], weights)

    def angle(x: np.ndarray) -> np.ndarray:
        return np.arctan2(np.hypot(x[0], x[1]), x[2]) / np.pi

    def barycenter(x: np.ndarray) -> np.ndarray:
        s = angle(x).clip(0.01, 0.99)
        return line.barycenter([s]) / np.sin(np.pi * s)

    truth = Truth([lambda x, f=f: f(angle(x)) for f in along], barycenter, np.pi * line.distance)
    return _as_formulas(kind, truth, [0.4], domain="sphere")


def entropy(dimension: int, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    beta = log_uniform(random, 1e-4, 4e-3)
    truth = truths.product(
        [truths.gaussians_with_entropy(random, weights, beta, is_distance) for _ in range(dimension)]
    )
    return _as_formulas(f"β = {beta:.1g}", truth, [2] if dimension == 1 else [1] * dimension, beta=beta)


def growth(dimension: int, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """The barycenter of two densities lies on their geodesic. The data is constant along all axes but the first."""
    kind, alpha, t = (
        random.choice(["bump", "block", "cap", "pair"]),
        log_uniform(random, 0.3, 4),
        random.uniform(0.3, 0.7),
    )
    truth, x = truths.geodesic_with_growth(random, kind, alpha, t), lattice([20_000])
    right_mass = truth.barycenter(x).mean()

    def error(field: fb.Field) -> float:
        return float(field.weights @ abs(field.values - truth.barycenter(field.points.T)) / right_mass)

    options = {"alpha": alpha, "network": "growth", "bounds": [[0, 1]] * dimension, "mass": None}
    options |= {} if is_distance else {"weights": [1 - t, t]}
    return Problem(
        f"{kind}, α = {alpha:.1g}", truth.inputs, options, truth.distance, error, [3, 0.25, 0.25][:dimension]
    )


def _growing(random: Generator, dimension: int, is_distance: bool) -> tuple[str, Truth, dict[str, Any]]:
    kind, t, radius = (
        random.choice(SHAPES[: 6 if dimension == 1 else None]),
        random.uniform(0.3, 0.7),
        random.uniform(0.07 * dimension, 0.26),
    )
    truth, alpha = truths.shapes_with_growth(random, truths.shape(random, kind, dimension), dimension, radius, t)
    options = {"alpha": alpha, "network": "growth", "mass": None} | ({} if is_distance else {"weights": [1 - t, t]})
    return f"{kind}, α = {alpha:.1g}", truth, options


def growing_pixels(dimension: int, most: int, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    label, truth, options = _growing(random, dimension, is_distance)
    counts, parts = [round(log_uniform(random, most / 3, most))] * dimension, 5 - dimension
    *densities, right = (_drawn(density, counts, parts) for density in (*truth.inputs, truth.barycenter))

    def error(field: fb.Field) -> float:
        return float(abs(np.asarray(field) - right).sum() / right.sum())

    return Problem(f"{label}, {counts[0]} pixels", densities, options, truth.distance, error)


def surfaces(grows: bool, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """Values on the vertices of uneven or graded triangles, which are flat or bent in a way that keeps distances."""
    label, truth, options = _growing(random, 2, is_distance) if grows else (*_plain(random, weights, 2), {})
    side, grading = random.choice([28, 40, 56]), random.choice([1.01, 1.01, 3])
    x = np.indices((side, side)).reshape(2, -1).T / (side - 1)
    x += ((x > 0) & (x < 1)) * random.uniform(-1, 1, x.shape) * random.choice([0.02, 0.28]) / side
    faces, x, bend = Delaunay(x).simplices, (grading**x - 1) / (grading - 1), random.choice([1e-3, 4])
    points = np.c_[np.sin(bend * x[:, 0]) / bend, x[:, 1], (1 - np.cos(bend * x[:, 0])) / bend]
    mesh = pyvista.PolyData.from_regular_faces(points, faces)
    areas = np.bincount(faces.ravel(), mesh.compute_cell_sizes()["Area"].repeat(3))
    # A vertex has the mean over about its own area, as a pixel does. A single value would give an edge random steps.
    nudges = (lattice((3, 3)) - 0.5)[..., None] * np.sqrt(areas / 3)
    *densities, right = (
        np.mean([density((x.T + nudge).clip(0, 1)) for nudge in nudges.swapaxes(0, 1)], axis=0)
        for density in (*truth.inputs, truth.barycenter)
    )

    def error(field: fb.Field) -> float:
        found = np.asarray(field)
        return float(areas @ abs(found - right) / (areas @ right)) if grows else l1(found, right, areas)

    return Problem(f"{label}, on {side}² vertices", densities, options | {"domain": mesh}, truth.distance, error)


def reactions(dimension: int, random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """Reactions, entropy or both, beside a far finer run on a line. The data is constant along any other axis."""
    kind = random.choice(PROFILES)
    inputs = truths.on_a_line(truths.profiles(random, kind, len(weights), 0.04), weights).inputs
    network = "growth" if is_distance else random.choice(["cycle", "cycle", "growth"])
    alpha, beta = log_uniform(random, 0.1, 100), random.choice([1e-3, log_uniform(random, 1e-4, 1e-2)])
    alpha, beta = [(alpha, 0), (alpha, beta), (alpha, beta), (0, beta)][random.integers(4)]
    model = {"alpha": alpha, "network": network, "beta": float(beta), "mass": None if alpha else 0.3}
    factors = random.uniform(0.15, 0.45, len(weights)) / [f(lattice([2000])).mean() for f in inputs]
    inputs = [lambda x, f=f, factor=factor: factor * f(x) for f, factor in zip(inputs, factors)]
    x, values, distance = _fine_run(inputs, None if is_distance else weights, model)

    def error(field: fb.Field) -> float:
        right = np.interp(field.points[:, 0], x, values)
        return float(field.weights @ abs(field.values - right) / (field.weights @ right))

    label, sides = f"{kind}, {network}, α = {alpha:.1g}, β = {beta:.1g}", [2, 0.25, 0.25][:dimension]
    return Problem(label, inputs, model | {"bounds": [[0, 1]] * dimension}, distance, error, sides)


def _fine_run(inputs: Sequence[Density], weights: np.ndarray | None, model: dict[str, Any]) -> tuple[Any, ...]:
    """The points, values and distance of a run that is kept between calls."""
    key = repr((weights, model, [f(lattice([16])) for f in inputs]))
    path = CACHE / "references" / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.npz"
    if not path.exists():
        grid = {"bounds": [[0, 1]], "cells": [96], "degree": 4, "time_cells": 12, "method": "fast"}
        options = model | grid | {"tolerance": 2e-5, "max_iterations": 600}
        path.parent.mkdir(parents=True, exist_ok=True)
        if weights is None:
            np.savez(path, [], [], fb.distance(*inputs, **options).distance)
        else:
            field = fb.barycenter(inputs, weights, **options).barycenter
            order = np.argsort(field.points[:, 0])
            np.savez(path, field.points[order, 0], field.values[order], np.nan)
    with np.load(path) as stored:
        return tuple(stored.values())


def obstacles(random: Generator, weights: np.ndarray, is_distance: bool) -> Problem:
    """A wall that all mass has to go round, or one in a corner that it never meets."""
    if random.random() < 0.2:
        ball = truths.shape(random, kind := random.choice(SHAPES), 2)
        truth = truths.affine_images(random, ball, 2, weights, 0.2)
        inputs, mean = [lambda x, f=f: f(x) * (x[1] < 1) for f in truth.inputs], truth.barycenter
        options = {"obstacle": "y > 1.1 and x < 0.5", "bounds": [[0, 1], [0, 1.25]]}
        return _as_formulas(f"{kind}, aside", Truth(inputs, mean, truth.distance), [1, 1.25], **options)
    half, top, t = random.uniform(0.08, 0.13), random.uniform(0.45, 0.6), random.uniform(0.08, 0.15)
    wall = f"abs(x - 0.5) < {half} and y < {top}"
    truth = truths.over_a_wall(random, 0.5 - half, 0.5 + half, top, t)
    problem = _as_formulas("wall", truth, [1.2, 0.9], obstacle=wall, bounds=[[0, 1], [0, 0.75]])
    return problem if is_distance else replace(problem, options=problem.options | {"weights": [1 - t, t]})


FAMILIES: dict[str, Family] = {
    "line": partial(formulas, 1),
    "square": partial(formulas, 2),
    "cube": partial(formulas, 3),
    "formulas on pixels": formulas_on_pixels,
    "histograms": partial(pixels, 1, 500),
    "small images": partial(pixels, 2, 56),
    "images": partial(pixels, 2, 160),
    "voxels": partial(pixels, 3, 36),
    "thin curves": thin_curves,
    "shifted pictures": shifted_pictures,
    "samples": samples,
    "triangles": partial(simplices, 2),
    "tetrahedra": partial(simplices, 3),
    "cylinder": cylinder,
    "sphere": sphere,
    "entropy on a line": partial(entropy, 1),
    "entropy on a square": partial(entropy, 2),
    "entropy in a cube": partial(entropy, 3),
    "reactions on a line": partial(reactions, 1),
    "reactions on a square": partial(reactions, 2),
    "reactions in a cube": partial(reactions, 3),
    "growth on a line": partial(growth, 1),
    "obstacles": obstacles,
    "growing histograms": partial(growing_pixels, 1, 400),
    "growing images": partial(growing_pixels, 2, 128),
    "growing voxels": partial(growing_pixels, 3, 36),
    "surfaces": partial(surfaces, False),
    "growth on surfaces": partial(surfaces, True),
}
