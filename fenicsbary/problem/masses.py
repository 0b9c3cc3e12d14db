"""The masses that can flow into each other: those that fit what the reactions conserve."""

import numpy as np
import scipy.linalg

from fenicsbary.arrays import Array
from fenicsbary.problem.model import Model


def matched(model: Model, masses: Array) -> Array:
    """The nearest masses (end, part) that can flow into each other."""
    return _conserving(model, masses) if model.reactions else averaged(model, masses)


def averaged(model: Model, masses: Array) -> Array:
    """(end, part): the mean over the ends that must be equal."""
    if model.is_distance:
        means = (masses[: len(masses) // 2] + masses[len(masses) // 2 :]) / 2
        return np.concatenate([means, means])
    return np.tile(model.weights @ masses / model.weights.sum(), (len(masses), 1))


def _conserving(model: Model, masses: Array) -> Array:
    """The nearest masses (end, part), in proportion, that the reactions can bring together."""
    gamma = model.gamma
    if model.is_distance:
        if gamma.shape == (1, 1):  # One density that grows conserves nothing, and a batch asks that for every pair.
            return masses.copy()
        conserved = scipy.linalg.null_space(gamma.T).T
        conditions = np.hstack([conserved, -conserved])
    else:
        conditions = scipy.linalg.null_space(np.vstack([gamma.T, np.ones(len(gamma))])).T
    scaled = masses.T[:, None, :] * conditions
    wanted = masses - np.einsum("pci,pcd,dp->ip", scaled, np.linalg.pinv(scaled @ conditions.T), conditions @ masses)
    if not model.is_distance:
        # The conserved combinations fix the barycenter's mass, which must not be negative.
        ones = 1 - gamma @ np.linalg.lstsq(gamma, np.ones(len(gamma)))[0]
        wanted[:, ones @ wanted < -1e-9 * masses.sum(axis=0)] = 0
    return wanted
