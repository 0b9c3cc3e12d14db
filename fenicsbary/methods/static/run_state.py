"""The state at the top of an iteration, and its form in a checkpoint."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from math import inf, prod
from typing import Any

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array, Indices
from fenicsbary.methods.protocols import Record, Restart
from fenicsbary.methods.static.ascent import Ascent, Pair
from fenicsbary.methods.static.debias import Balance
from fenicsbary.methods.static.dual import Dual
from fenicsbary.methods.static.geometry import Geometry, Measure
from fenicsbary.runtime.ranks import shares


@dataclass(eq=False)
class StaticState:
    level: int
    dual: Dual
    state: Ascent | Balance
    history: list[Record] = field(default_factory=list)
    coarser: float = inf  # the objective on the level before

    def restart(self) -> Restart:
        state, scalars = self.state, {"level": self.level, "pixels": self.dual.grid.size, "coarser": self.coarser}
        scalars["time steps"] = self.dual.march.steps
        if isinstance(state, Balance):
            scalars |= {name: getattr(state, name) for name in ("mismatch", "steps", "change", "value")}
            stacks: Any = {"potentials": state.potentials, "scaling": state.scaling, "masses": state.barycenter.masses}
        else:
            scalars["gain"], stacks = state.gain, {"potentials": state.point.potentials}
            for k, pair in enumerate(state.pairs):
                scalars[f"curvature {k}"] = pair.curvature
                stacks |= {f"step {k}": pair.step, f"fall {k}": pair.fall}
        return Restart(scalars, tuple(self.history), partial(_rows, stacks, _points(self.dual.grid).start))


def _rows(stacks: Mapping[str, Array], first: int, cell_ids: Indices) -> Mapping[str, Array]:
    """`first` is the number of this rank's first point."""
    return {
        name: stack.reshape(len(stack), prod(stack.shape[1:]))[:, cell_ids - first].T for name, stack in stacks.items()
    }


def checkpoint_rows(grid: Geometry, comm: MPI.Intracomm) -> Indices:
    """The points that this rank writes. Of a grid that all ranks hold, each writes a share."""
    mine = _points(grid) if grid.comm.size > 1 else range(*shares(grid.size, comm.size)[comm.rank : comm.rank + 2])
    return np.arange(mine.start, mine.stop)


def restored(restart: Restart, dual: Dual) -> StaticState:
    """Collective."""
    dual = dual.in_steps(int(restart.scalars.get("time steps", 1)))  # Format 2 had none but one.
    grid, scalars, mine = dual.grid, restart.scalars, _points(dual.grid)
    found = restart.read(np.arange(mine.start, mine.stop))
    stacks: Any = {name: rows.T.reshape(rows.shape[1], *grid.local_shape).copy() for name, rows in found.items()}
    state: Ascent | Balance
    if "scaling" in stacks:
        numbers = scalars["mismatch"], int(scalars["steps"]), scalars["change"], scalars["value"]
        state = Balance(stacks["potentials"], stacks["scaling"], Measure(grid, stacks["masses"]), *numbers)
    else:
        kept = range(len(stacks) // 2)
        pairs = tuple(Pair(stacks[f"step {k}"], stacks[f"fall {k}"], scalars[f"curvature {k}"]) for k in kept)
        state = Ascent(dual.evaluate(stacks["potentials"]), pairs, scalars["gain"])
    return StaticState(int(scalars["level"]), dual, state, list(restart.history), scalars["coarser"])


def _points(grid: Geometry) -> range:
    return range(grid.mine.start * prod(grid.shape[1:]), grid.mine.stop * prod(grid.shape[1:]))
