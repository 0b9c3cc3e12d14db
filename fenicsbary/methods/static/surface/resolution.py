"""How far apart the nodes of a surface are, how wide their windows, and what memory that takes."""

import math

import numpy as np

from fenicsbary.arrays import Array
from fenicsbary.methods.static.surface.triangulation import Triangulation
from fenicsbary.planning.memory import BYTES_PER_RANK
from fenicsbary.problem.config import DomainTable

# In spacings. The diagonal of a square stays whole.
LONGEST_EDGE = 1.6
# At the default accuracy, the triangles are cut to give at least the first count of nodes, and never beyond the second.
_FEWEST, _MOST = 4000, 30_000
_ON_A_SHAPE = 16_000  # vertices of a built-in surface
# The reach of growth, π/√α, should be so many spacings.
_REACH = 10.0
# The windows' radius in deviations of the kernel, between these bounds, is such that they hold about so many distances.
_RADII, _DISTANCES = (11.0, 16.0), 5e7


def own_spacing(mesh: Triangulation, masses: Array) -> float:
    """That of the vertices where the `masses` (vertex,) lie. Rounding keeps it the same for like data."""
    area = masses @ mesh.areas / masses.sum()
    return float(2 ** (round(4 * math.log2(area)) / 8))


def node_spacing(mesh: Triangulation, own: float, alpha: float, demand: float) -> float:
    """`demand` is the default accuracy over the one wanted.

    Where it is affordable, there are twice as many nodes as vertices. That evens out their spacing, and on a folded
    surface it halves the error.
    """
    area = float(mesh.areas.sum())
    most = _MOST * min(max(demand, 1) ** 2, 16)
    wanted = min(0.75 * own / math.sqrt(demand), math.sqrt(area / _FEWEST))
    if alpha:
        wanted = min(wanted, math.pi / math.sqrt(alpha) / _REACH)
    spacing = own
    while spacing > wanted and 2 * area / spacing**2 <= most:
        spacing /= math.sqrt(2)
    # On a graded mesh, the fine part cannot set the spacing of all the rest.
    return max(spacing, math.sqrt(area / max(1.5 * most, 1.5 * len(mesh))))


def shape_cells(domain: DomainTable) -> tuple[int, ...]:
    """For a built-in surface: about square cells."""
    assert domain.radius
    if domain.type == "sphere":
        return (round(math.sqrt(_ON_A_SHAPE / 6)),)
    sides = np.array([2 * math.pi * domain.radius, domain.height or 2 * math.pi * (domain.tube_radius or 0)])
    return tuple(max(round(n), 8) for n in sides * math.sqrt(_ON_A_SHAPE / sides.prod()))


def window_radius(nodes: int) -> float:
    return float(np.clip(math.sqrt(_DISTANCES / nodes / math.pi), *_RADII))


def bytes_needed(vertices: int, nodes: int, points: int, fields: int, grows: bool, ranks: int) -> float:
    """The peak over all ranks. Each holds the cut triangles with their `vertices`, and its share of the rest."""
    windows = nodes * math.pi * (window_radius(nodes) + 3) ** 2 * 4 * 1.4
    stacks = 1.2 * nodes * fields * 8 * (20 + 6 * math.sqrt(nodes) / 20)
    return ranks * (BYTES_PER_RANK + 1500 * vertices) + 3 * windows + stacks + points * (800 + 80 * fields)
