"""The lengths that a set of samples can resolve."""

import numpy as np

from fenicsbary.formats.raster import Cloud


def bin_width(cloud: Cloud) -> float:
    """The width of a histogram's bin, by Scott's rule with a smaller constant. Finer bins would show noise."""
    return float(2 * _spread(cloud) / _count(cloud) ** (1 / (cloud.positions.shape[1] + 2)))


def sample_spacing(cloud: Cloud) -> float:
    """About the distance between neighbouring samples."""
    return float(3 * _spread(cloud) / _count(cloud) ** (1 / cloud.positions.shape[1]))


def _spread(cloud: Cloud) -> float:
    """A standard deviation that far outliers do not move."""
    low, high = np.quantile(cloud.positions, [0.16, 0.84], axis=0, weights=cloud.masses, method="inverted_cdf")
    return float((high - low).mean() / 2)


def _count(cloud: Cloud) -> float:
    """The number of equal samples that would be as noisy as these weighted ones."""
    shares = cloud.masses / cloud.masses.sum()
    return float(1 / (shares @ shares))
