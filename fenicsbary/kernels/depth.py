"""A depth buffer: which triangle each pixel sees."""

import math
from typing import Any

from fenicsbary.kernels.jit import kernel


@kernel
def nearest_triangles(points: Any, triangles: Any, depth: Any, seen: Any, shares: Any) -> None:
    """`points` (vertex, 3) has the column, the row and the height towards the viewer.

    Where a triangle is above `depth` (row, column) at a pixel's centre, that gets its height, `seen` its number, and
    `shares` (row, column, 3) the barycentric coordinates.
    """
    rows, columns = depth.shape
    for number in range(len(triangles)):
        a, b, c = points[triangles[number, 0]], points[triangles[number, 1]], points[triangles[number, 2]]
        area = (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
        if not 0 < abs(area) < math.inf:
            continue
        left, right = math.ceil(min(a[0], b[0], c[0]) - 0.5), math.floor(max(a[0], b[0], c[0]) - 0.5)
        top, bottom = math.ceil(min(a[1], b[1], c[1]) - 0.5), math.floor(max(a[1], b[1], c[1]) - 0.5)
        for row in range(max(top, 0), min(bottom + 1, rows)):
            for column in range(max(left, 0), min(right + 1, columns)):
                x, y = column + 0.5 - a[0], row + 0.5 - a[1]
                u = (x * (c[1] - a[1]) - y * (c[0] - a[0])) / area
                v = (y * (b[0] - a[0]) - x * (b[1] - a[1])) / area
                height = a[2] + u * (b[2] - a[2]) + v * (c[2] - a[2])
                # The slack leaves no gap along an edge that two triangles share.
                if min(u, v, 1 - u - v) > -1e-9 and height > depth[row, column]:
                    depth[row, column], seen[row, column] = height, number
                    shares[row, column, 0], shares[row, column, 1], shares[row, column, 2] = 1 - u - v, u, v
