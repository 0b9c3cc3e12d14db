"""Densities for both frameworks' tests."""

import numpy as np
import pyvista

SIDE = 24
X = np.stack(np.meshgrid(*[(np.arange(SIDE) + 0.5) / SIDE] * 2, indexing="ij"), axis=-1)
SPHERE = pyvista.Icosphere(nsub=3)

# A network sees one of these codes, and is to draw a bump at its goal. Untrained, it draws far from all of them.
CODES, GOALS, START = np.eye(3), np.array([[0.8, 0.8], [0.8, 0.3], [0.3, 0.8]]), np.array([0.15, 0.15])
WIDTH = 0.05


def bumps(centres, width=0.08):
    """Each has a mass of 1."""
    found = np.exp(-((X - np.array(centres)[:, None, None]) ** 2).sum(axis=-1) / 2 / width**2)
    return found / found.mean(axis=(1, 2), keepdims=True)


def cases():
    """Sources, targets with another mass, the options, and a smooth function to change them by."""
    sources, targets = bumps([[0.3, 0.4], [0.4, 0.7]]) + 0.01, 1.5 * bumps([[0.6, 0.6], [0.6, 0.35]]) + 0.01
    wave, points = 0.3 + np.sin(6 * X[..., 0]), SPHERE.points.astype(float)
    caps = np.exp(5 * (points[:, :2].T - 1)) * [[1], [1.5]] + 0.01
    return {
        "pixels": (sources, targets, {}, wave),
        "one target for all": (sources, targets[:1], {"mass": 1}, wave),
        "growth": (sources, targets, {"alpha": 10, "network": "growth"}, wave),
        "mesh": (caps[:1], caps[1:], {"domain": SPHERE}, points[:, 0] - points[:, 1]),
    }
