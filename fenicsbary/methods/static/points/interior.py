"""Transport with growth along given arcs, by Mehrotra's interior point method.

This is no linear programme, and POT's iterations for it need ever more steps as α falls. The conditions are

    Σⱼ γᵢⱼ = aᵢ exp(−uᵢ/τ),      Σᵢ γᵢⱼ = bⱼ exp(−vⱼ/τ),      γᵢⱼ sᵢⱼ = 0   with   γ ≥ 0   and   s = c − u − v ≥ 0.

Newton's method takes the first two in their logarithms, while the products γs are led down to 0 together.
"""

from collections.abc import Callable

import numpy as np

from fenicsbary.arrays import Array, Indices

_MOST_STEPS = 100
_LIGHTEST = 1e-16  # Each tenfold range of the masses takes some steps more, and lighter points than this add no cost.


def interior_point(
    a: Array, b: Array, i: Indices, j: Indices, costs: Array, price: float, tolerance: float
) -> tuple[Array, Array]:
    """The flows γ on the arcs from i to j, and the potentials u. Those of points without an arc are infinite."""
    u = np.full(len(a), np.inf)
    if not len(costs):
        return np.zeros(0), u
    (rows, i), (columns, j) = (np.unique(ends, return_inverse=True) for ends in (i, j))
    n, masses = len(rows), np.maximum(np.append(a[rows], b[columns]), _LIGHTEST)
    ends = np.stack([i, n + j])

    def sums(values: Array) -> Array:
        return np.bincount(ends.ravel(), np.tile(values, 2))

    # Each product aims at a share of its own, so that light points are solved as well as heavy ones.
    shares = (masses / sums(np.ones(len(costs))))[ends].min(axis=0) * np.exp(-costs / price / 2)
    # The method is slow to raise a slack. Where the arcs force growth, the potentials are of the size of τ.
    z, slack, flows = np.full(len(masses), -price / 2), costs + price, shares.copy()
    least, best = np.inf, (flows, z)
    for _ in range(_MOST_STEPS):
        moved = sums(flows)
        excess = np.log(moved / masses) + z / price
        gap = flows @ slack
        value = flows @ costs + masses @ np.expm1(-z / price / 2) ** 2 * price
        if (error := gap + price * moved @ excess**2) < least:
            least, best = error, (flows, z)
        # In the end round-off in the steps spoils the masses faster than the gap closes.
        if error <= tolerance * value + 1e-21 * price or (error > least and 100 * gap < least < 1e-3 * value):
            break
        solve = _factorised(i, j, flows / slack, moved / price, n)
        # The predictor aims at products of 0. How far it gets sets the corrector's aim.
        aim = np.zeros(len(flows))
        for is_predictor in (True, False):
            dz = solve(-moved * excess - sums(aim / slack - flows))
            ds = -dz[ends].sum(axis=0)
            dflows = (aim - flows * ds) / slack - flows
            step = 0.99 / max(0.99, (-ds / slack).max(), (-dflows / flows).max())
            if is_predictor:
                left = (flows + step * dflows) @ (slack + step * ds) / gap
                aim = min(left**2, 0.2) * gap * shares / shares.sum() - step * dflows * ds
        z, slack, flows = z + step * dz, slack + step * ds, flows + step * dflows
    u[rows] = best[1][:n]
    return best[0], u


def _factorised(i: Indices, j: Indices, links: Array, diagonal: Array, n: int) -> Callable[[Array], Array]:
    """Solves with the `diagonal` plus each link times (eᵢ + eⱼ)(eᵢ + eⱼ)ᵀ. The first n unknowns are those of the i.

    The larger side is eliminated. What is left is a graph's Laplacian, whose diagonal can be summed without loss.
    """
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import splu

    kept, gone, matrix = slice(n), slice(n, None), csr_array((links, (i, j)))
    if 2 * n > len(diagonal):
        kept, gone, matrix = gone, kept, matrix.T
    pivots = diagonal[gone] + matrix.sum(axis=0)
    graph = matrix @ diags_array(1 / pivots) @ matrix.T
    graph = graph - diags_array(graph.diagonal())
    degrees = (1 + 4e-15) * graph.sum(axis=1) + diagonal[kept] + matrix @ (diagonal[gone] / pivots)
    options = {"SymmetricMode": True}
    factors = splu((diags_array(degrees) - graph).tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)

    def solve(right: Array) -> Array:
        found = np.empty_like(right)
        found[kept] = factors.solve(right[kept] - matrix @ (right[gone] / pivots))
        found[gone] = (right[gone] - matrix.T @ found[kept]) / pivots
        return found

    return solve
