"""Random densities whose barycenters and distances are known without the solver. All lie in the unit box."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.integrate import solve_bvp
from scipy.interpolate import LinearNDInterpolator

Density = Callable[[np.ndarray], np.ndarray]  # of points (axis, point)
Profile = Callable[[np.ndarray], np.ndarray]  # of one coordinate

PROFILES = ("bump", "bump", "block", "cap", "pair", "floor", "wave")
SHAPES = ("bump", "blobs", "cap", "ball", "ball", "soft ball", "shell", "cross", "texture")
# The answers come from quadrature or from finer runs, and cannot tell a smaller error than this from 0.
RESOLUTION = 1e-4
_EDGES = np.linspace(0, 1, 8001)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_LEVELS = (np.arange(200_000) + 0.5) / 200_000


class Truth(NamedTuple):
    inputs: Sequence[Density]
    barycenter: Density  # up to a factor
    distance: float  # of the first input from the last, for unit masses


def log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def profile(kind: str, centre: float, width: float) -> Profile:
    def bump(x: np.ndarray, shift: float = 0, narrower: float = 1) -> np.ndarray:
        return np.exp(-((narrower * ((x - centre) / width - shift)) ** 2) / 2)

    return {
        "bump": bump,
        "block": lambda x: 1.0 * (abs(x - centre) < 1.7 * width),
        "cap": lambda x: np.maximum(0, 1 - ((x - centre) / (2.2 * width)) ** 2),
        "pair": lambda x: bump(x, 1.2, 2) + 0.6 * bump(x, -1.2, 2),
        "floor": lambda x: 0.15 + bump(x),
        "wave": lambda x: 1 + 0.8 * np.cos((x - centre) / width / 2),
    }[kind]


def places(random: Generator, count: int, narrowest: float) -> tuple[np.ndarray, np.ndarray]:
    """Centres and widths on a line, near each other or far apart."""
    widths = np.minimum(log_uniform(random, narrowest, 0.11) * random.uniform(0.7, 1.4, count), 0.13)
    sides = random.choice([0.15, 0.4, 1, 1]) * random.uniform(0.6, 1, count) * [1, -1, 0.3][:count]
    return 0.5 + sides * (0.5 - 3 * widths), widths


def profiles(random: Generator, kind: str, count: int, narrowest: float) -> list[Profile]:
    return list(map(partial(profile, kind), *places(random, count, narrowest)))


def quantile_function(masses: np.ndarray, edges: np.ndarray = _EDGES) -> np.ndarray:
    below = np.append(0, np.cumsum(masses + 1e-14 * masses.max()))
    return np.interp(_LEVELS, below / below[-1], edges)


def on_a_line(inputs: Sequence[Profile], weights: np.ndarray) -> Truth:
    """The barycenter's quantile function is the weighted mean of the inputs'."""
    quantiles = np.array([quantile_function(f(_CENTRES)) for f in inputs])
    heights = np.diff(np.interp(_EDGES, np.average(quantiles, 0, weights), _LEVELS, 0, 1))
    distance = np.sqrt(np.mean((quantiles[0] - quantiles[-1]) ** 2))
    return Truth([lambda x, f=f: f(x[0]) for f in inputs], lambda x: np.interp(x[0], _CENTRES, heights), distance)


def product(lines: Sequence[Truth]) -> Truth:
    """Products of densities on lines move along each axis on their own, with entropy too."""

    def times(*factors: Density) -> Density:
        return lambda x: np.prod([f(x[axis:]) for axis, f in enumerate(factors)], axis=0)

    inputs, barycenters, distances = zip(*lines)
    return Truth(list(map(times, *inputs)), times(*barycenters), float(np.linalg.norm(distances)))


def shape(random: Generator, kind: str, dimension: int, thickness: float = 0.25) -> Density:
    """A density in the unit ball. `thickness` is that of a shell or a curve."""
    spots, waves = random.uniform(-0.3, 0.3, (3, dimension, 1)), random.uniform(-7, 7, (2, dimension))

    def density(u: np.ndarray) -> np.ndarray:
        r = np.linalg.norm(u, axis=0)
        return (r < 1) * {
            "bump": lambda: np.exp(-6 * r**2) - np.exp(-6),
            "blobs": lambda: np.exp(-20 * ((u - spots) ** 2).sum(axis=1)).sum(axis=0),
            "cap": lambda: 1 - r**2,
            "ball": lambda: 1.0,
            "soft ball": lambda: 1 - np.tanh(12 * (r - 0.75)),
            "shell": lambda: 1.0 * (r > 1 - thickness),
            "curve": lambda: 1.0 * (abs(u[1] - 0.4 * np.sin(waves[0, 0] * u[0] / 2 + waves[0, 1])) < thickness / 2),
            "cross": lambda: 1.0 * (abs(u).min(axis=0) < 0.25),
            "texture": lambda: 1.2 + np.sin(waves @ u).prod(axis=0),
        }[kind]()

    return density


def affine_images(random: Generator, of: Density, dimension: int, weights: np.ndarray, radius: float) -> Truth:
    """Copies of one shape, moved and stretched along the same axes. The barycenter has the mean move and stretch."""
    count, reach = len(weights), random.choice([0.04, 0.15, 0.4, 1, 1])
    axes = np.linalg.qr(random.normal(size=(dimension, dimension)))[0]
    change = random.choice([0, 0.4, 0.4]) * min(2 * reach, 1)
    radii = np.minimum(radius * np.exp(change * random.uniform(-1, 1, (count, random.choice([1, dimension])))), 0.42)
    stretches = axes * (radii * np.ones(dimension))[:, None] @ axes.T
    sides = random.uniform(0.5, 1, (count, dimension)) * np.c_[[1, -1, 0.3][:count]]
    sides[:, 1:] *= random.uniform(-1, 1, (count, dimension - 1))
    centres = 0.5 + reach * sides * (0.48 - radii.max(axis=1, keepdims=True))

    def image(stretch: np.ndarray, centre: np.ndarray) -> Density:
        return lambda x: of(np.linalg.inv(stretch) @ (x[:dimension] - centre[:, None]))

    u = 2 * lattice((400 if dimension == 2 else 56,) * dimension) - 1
    moves = (stretches[0] - stretches[-1]) @ u + np.c_[centres[0] - centres[-1]]
    mean = image(np.average(stretches, 0, weights), np.average(centres, 0, weights))
    return Truth(list(map(image, stretches, centres)), mean, np.average((moves**2).sum(axis=0), weights=of(u)) ** 0.5)


def lattice(counts: Sequence[int]) -> np.ndarray:
    """The centres (axis, pixel) of the pixels of the unit box."""
    return (np.indices(counts).reshape(len(counts), -1) + 0.5) / np.c_[list(counts)]


def gaussians_with_entropy(random: Generator, weights: np.ndarray, beta: float, is_distance: bool) -> Truth:
    """Gaussians stay Gaussian under entropy, and their deviations solve σ″ = −β/σ. These keep clear of the walls."""
    count, t = len(weights), np.linspace(0, 1, 201)
    widths = random.uniform(0.04, 0.085, count)
    centres = 0.5 + random.choice([0.3, 1]) * random.uniform(0.6, 1, count) * [1, -1, 0.3][:count] * (
        0.5 - 4.2 * widths
    )

    def ends(first: np.ndarray, last: np.ndarray) -> np.ndarray:
        if is_distance:
            return np.r_[first[:count] - widths, last[:count] - widths[::-1]]
        return np.r_[first[:count] - widths, np.diff(last[:count]), weights @ last[count:]]

    guess = np.r_[widths, 0 * widths][:, None] + 0 * t
    path = solve_bvp(lambda _, y: np.r_[y[count:], -beta / y[:count]], ends, t, guess, tol=1e-7).sol(t)
    inputs = [lambda x, f=f: f(x[0]) for f in map(partial(profile, "bump"), centres, widths)]
    mean = profile("bump", np.average(centres, weights=weights), path[0, -1])
    square = (centres[0] - centres[-1]) ** 2 + np.trapezoid(path[count] ** 2, t)
    return Truth(inputs, lambda x: mean(x[0]), square**0.5)


def geodesic_with_growth(random: Generator, kind: str, alpha: float, t: float) -> Truth:
    """A density on a line, where it is at time 1, and where at time t, all with their true masses.

    The characteristics of ∂ₜφ + φ′²/2 + αφ²/2 = 0 are known. With z = 1 + t(αφ + i√α φ′)/2 at the start, mass moves by
    2 arg z/√α and grows by |z|². The potential is a parabola that is flat enough for them not to cross.
    """
    centre, width = 0.3, random.uniform(0.035, 0.06)
    y = np.linspace(-4 * width, 4 * width, 4001)
    masses = profile(kind, 0, width)(y)
    rate, speed, bend = random.uniform([-0.2, 0.05, -0.2], [0.5, 0.3, 0.3])
    phi, slope = 2 * rate / alpha + speed * y + bend * y**2 / 2, speed + bend * y

    def at(time: float) -> Density:
        z = 1 + time * (alpha * phi + 1j * alpha**0.5 * slope) / 2
        moved = centre + y + 2 * np.angle(z) / alpha**0.5
        return lambda x: np.interp(x[0], moved, masses * abs(z) ** 2 / np.gradient(moved, y), 0, 0)

    return Truth([at(0), at(1)], at(t), np.trapezoid(masses * (slope**2 + alpha * phi**2), y) ** 0.5)


def shapes_with_growth(random: Generator, of: Density, dimension: int, radius: float, t: float) -> tuple[Truth, float]:
    """A shape that moves, stretches and grows, as in `geodesic_with_growth`; and α.

    The characteristics start from z = exp(g)(1 + i|∇g|/√α), for a g that is quadratic and bends too little for them to
    cross. The densities at later times are read off a lattice that they carry along.
    """
    way = random.normal(size=dimension)
    way *= random.choice([0.15, 0.5, 1]) * (0.9 - 2.5 * radius) / np.linalg.norm(way)
    angle = random.uniform(0.15, 1.0)
    alpha = min((2 * angle / np.linalg.norm(way)) ** 2, (1.2 / radius) ** 2)
    angle, side = np.linalg.norm(way) * alpha**0.5 / 2, {1: 200, 2: 40, 3: 14}[dimension]
    y = 1.05 * radius * (2 * lattice((side,) * dimension) - 1)
    tilt, bend = (
        alpha**0.5 * np.tan(angle) * way / np.linalg.norm(way),
        alpha / 2 * random.uniform(-0.2, 0.15, dimension),
    )
    level = np.log(np.cos(angle) * log_uniform(random, 0.3, 10) ** 0.5)

    def start(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = np.c_[tilt] + np.c_[bend] * y
        steepness = np.linalg.norm(slope, axis=0)
        return np.exp(level + tilt @ y + bend @ y**2 / 2) * (1 + 1j * steepness / alpha**0.5), slope / steepness

    def at(time: float) -> Density:
        def moved(y: np.ndarray) -> np.ndarray:
            z, direction = start(y)
            return np.c_[0.5 - way / 2] + y + 2 * np.angle(1 - time + time * z) / alpha**0.5 * direction

        stretch = np.linalg.det(
            np.array([(moved(y + h) - moved(y - h)) / 2e-6 for h in 1e-6 * np.eye(dimension)[..., None]]).T
        )
        gain = abs(1 - time + time * start(y)[0]) ** 2 / stretch
        if dimension == 1:
            places = moved(y)[0]
            return lambda x: np.interp(x[0], places, gain) * of(np.interp(x[:1], places, y[0] / radius))
        back = LinearNDInterpolator(moved(y).T, np.c_[y.T / radius, gain], fill_value=2.0)
        return lambda x: (found := back(x[:dimension].T).T)[-1] * of(found[:-1])

    fine = radius * (2 * lattice(({1: 20_000, 2: 300, 3: 50}[dimension],) * dimension) - 1)
    square = 4 / alpha * np.mean(of(fine / radius) * abs(start(fine)[0] - 1) ** 2) * (2 * radius) ** dimension
    return Truth([at(0), at(1)], at(t), square**0.5), alpha


def over_a_wall(random: Generator, left: float, right: float, top: float, t: float) -> Truth:
    """Two balls on either side of a wall, and the geodesic between them at a time t before any mass reaches the wall.

    Every path bends at both corners. So its length is r + width + s, with r and s the distances of its ends from their
    corners, and the mass with the smallest r goes to the largest s.
    """
    power, corners = random.choice([0, 1, 2, 2]), np.array([[left, top], [right, top]])
    radii, x = random.uniform(0.1, 0.15, 2), lattice((700, 700))
    centres = np.c_[[radii[0] + 0.02, 0.98 - radii[1]], radii + random.uniform(0.02, 0.06, 2)]

    def ball(centre: np.ndarray, radius: float) -> Density:
        return lambda x: (h := 1 - ((x[:2] - np.c_[centre]) ** 2).sum(axis=0) / radius**2).clip(0) ** power * (h > 0)

    inputs, edges = list(map(ball, centres, radii)), np.linspace(0, 1, 101)
    r, s = (
        quantile_function(np.histogram(np.hypot(*(x - np.c_[corner])), edges, weights=f(x))[0], edges)
        for f, corner in zip(inputs, corners)
    )
    lengths = r + right - left + s[::-1]
    then = r - t * lengths

    def barycenter(x: np.ndarray) -> np.ndarray:
        offsets = x[:2] - np.c_[corners[0]]
        now = np.maximum(np.hypot(*offsets), 1e-9)
        before, slope = np.interp(now, then, r), np.interp(now, then, np.gradient(r, then), 0, 0)
        return inputs[0](np.c_[corners[0]] + offsets * before / now) * slope * before / now

    return Truth(inputs, barycenter, np.sqrt(np.mean(lengths**2)))
