"""The reaction mobility V₂/α of the paper's (13), as a function of one density ρ = eʸ, with the other densities held.

Each mean is built from sums of one `summand` per species. The logarithmic mean has two sums, one for each side of the
reaction, and is taken between the two sides' geometric means. That keeps it concave for any number of species.
"""

import math

from fenicsbary.kernels.elementary import exp, polynomial
from fenicsbary.kernels.lanes import Lanes, formula

Jet = tuple[Lanes, Lanes, Lanes]  # a function's value and its first two derivatives


@formula
def summand(mean: str, rho: Lanes, y: Lanes) -> Lanes:
    return y if mean in ("logmean", "geometric") else 1 / rho if mean == "harmonic" else rho


@formula
def power_mean(mean: str, rho: Lanes, y: Lanes, others: Lanes, share: Lanes) -> Jet:
    """V and its first two derivatives in y. `others` is the sum over the other species, and `share` is 1/count."""
    if mean in ("logmean", "geometric"):
        v = exp(share * (y + others))
        return v, share * v, share * share * v
    if mean == "arithmetic":
        return share * (rho + others), share * rho, share * rho
    if mean == "harmonic":
        own = 1 / (1 + rho * others)
        v = rho * own / share
        return v, v * own, v * own * (2 * own - 1)
    return rho.like(1), rho.like(0), rho.like(0)


@formula
def logarithmic_mean(a: Lanes, log_a: Lanes, b: Lanes, log_b: Lanes, share: Lanes) -> Jet:
    """Λ(a, b) and its first two derivatives in y, where log a grows by `share` for each unit of y."""
    x = log_a - log_b
    near = abs(x) < x.by_precision(0.02, 0.5)
    inverse = 1 / near.select(1, x)
    v = (a - b) * inverse
    slope = (a - v) * inverse
    curvature = (a - 2 * slope) * inverse
    # The quotients cancel near a = b. There Λ = b (eˣ − 1)/x, whose n-th derivative is b Σ xⁱ / (i! (i + n + 1)).
    series = [b * polynomial(x, [1 / (math.factorial(i) * (i + n + 1)) for i in range(6)]) for n in range(3)]
    return (
        near.select(series[0], v),
        share * near.select(series[1], slope),
        share * share * near.select(series[2], curvature),
    )
