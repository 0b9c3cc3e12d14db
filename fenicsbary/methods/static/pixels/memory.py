"""What a static run will allocate, from its size alone."""

from math import prod

from fenicsbary.methods.static.line import most_pieces
from fenicsbary.methods.static.pixels.grid import PixelGrid
from fenicsbary.methods.static.pixels.levels import squared_up
from fenicsbary.planning.memory import BYTES_PER_RANK, bytes_available, fitting_cells, refusal
from fenicsbary.problem.model import Model


def bytes_needed(shape: tuple[int, ...], finest: tuple[int, ...], model: Model, ranks: int) -> float:
    """The peak over all ranks, paths included. The constants are fitted to measured runs."""
    count, d = len(model.species), len(shape)
    ends = count * (1 + model.is_distance)
    if d == 1:  # Every rank holds every piece of mass, for each end.
        return ranks * (BYTES_PER_RANK + 100 * ends * most_pieces(ends, 2 * shape[0]))
    held = 8 * prod(shape) * (3 * ends + 2)
    paths = 8 * prod(shape) * count * (1 + d) * min(ranks, 3)  # The rows that the ranks' boxes reach overlap.
    return ranks * BYTES_PER_RANK + held + paths + prod(finest) * (count * (80 + 12 * d) + 40 * ends)


def require_fit(pixels: PixelGrid, finest: tuple[int, ...], model: Model) -> int:
    needed, available = bytes_needed(pixels.shape, finest, model, pixels.comm.size), bytes_available(pixels.comm)
    if needed <= available:
        return int(needed)

    def with_cells(trial: tuple[int, ...]) -> float:
        return bytes_needed(trial, squared_up(trial, pixels.lengths), model, pixels.comm.size)

    cure = "Use fewer densities or fewer ranks"
    if cells := fitting_cells(pixels.shape, with_cells, available):
        cure = f'solver.method = "static" with domain.cells = {cells} would fit'
    raise refusal(needed, available, f"for {len(model.species)} densities on {sized(finest)} pixels", cure)


def sized(shape: tuple[int, ...]) -> str:
    return " × ".join(map(str, shape))
