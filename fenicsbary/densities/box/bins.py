"""The lengths that a set of samples can resolve."""

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.formats.raster import Cloud


def bin_width(cloud: Cloud) -> float:
    """The width of a histogram's bin, by Scott's rule with a smaller constant. Finer bins would show noise."""
    return float(2 * _spread(cloud) / _count(cloud) ** (1 / (cloud.positions.shape[1] + 2)))


def sample_spacing(cloud: Cloud) -> float:
    """About the distance between neighbouring samples."""
    return float(3 * _spread(cloud) / _count(cloud) ** (1 / cloud.positions.shape[1]))


def binning_loss(cloud: Cloud, spacing: Array | float) -> float:
    """About the mean square of the moves that would spread the samples evenly over their bins.

    A solve on the bins cannot tell the two apart. With k samples at random in a bin, the moves are as long as their
    spacing, and in a plane longer by the root of log k (Ajtai, Komlós and Tusnády, 1984). Where the samples huddle
    together, the moves must at least mend their mean and their deviation.
    """
    places, shares, d = cloud.positions / spacing, cloud.masses / cloud.masses.sum(), cloud.positions.shape[1]
    pixels, offsets = np.divmod(places - places.min(axis=0) + 0.5, 1)
    numbers = pixels @ np.cumprod(np.append(1, pixels.max(axis=0)[:-1] + 1))
    bins = np.unique(numbers, return_inverse=True)[1]
    masses = np.bincount(bins, shares) + 1e-150
    counts = masses**2 / (np.bincount(bins, shares**2) + 1e-300)
    scatter = (1 + (d == 2) * np.log(counts) / 2) / counts ** min(2 / d, 1) / 6
    loss = 0.0
    for along, side in zip(offsets.T - 0.5, np.broadcast_to(spacing, d), strict=True):
        means = np.bincount(bins, shares * along) / masses
        deviations = np.sqrt(np.maximum(np.bincount(bins, shares * along**2) / masses - means**2, 0))
        loss += side**2 * float(masses @ np.maximum(scatter, means**2 + (deviations - 12**-0.5) ** 2))
    return float(loss)


def is_same(one: Cloud, other: Cloud) -> bool:
    return np.array_equal(one.positions, other.positions) and np.array_equal(one.masses, other.masses)


def _spread(cloud: Cloud) -> float:
    """A standard deviation that far outliers do not move."""
    low, high = np.quantile(cloud.positions, [0.16, 0.84], axis=0, weights=cloud.masses, method="inverted_cdf")
    return float((high - low).mean() / 2)


def _count(cloud: Cloud) -> float:
    """The number of equal samples that would be as noisy as these weighted ones."""
    shares = cloud.masses / cloud.masses.sum()
    return float(1 / (shares @ shares))
