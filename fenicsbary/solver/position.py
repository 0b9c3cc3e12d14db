"""Where a run stands at the top of an iteration. A checkpoint holds this, and nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from fenicsbary.solution import Errors, Record, Restart
from fenicsbary.solver.focus import Focus, focus_on
from fenicsbary.solver.scheme import Scheme, Stage
from fenicsbary.solver.start import with_resting
from fenicsbary.solver.trail import Trail
from fenicsbary.spacetime.axis import Axis
from fenicsbary.spacetime.state import State, zero_state

Array = NDArray[np.float64]


@dataclass(eq=False)
class Position:
    stage: int
    focus: Focus
    action: float  # the cost of a unit of mass, which sets this stage's steps
    history: list[Record] = field(default_factory=list)  # of this stage
    is_prox: bool = False  # the state is u⁺, and not a start or a relaxed state, which may be negative
    trail: Trail = field(default_factory=dict)
    errors: Errors | None = None  # at the last mark

    def restart(self) -> Restart:
        """Collective."""
        scalars = {"stage": self.stage, "action": self.action, "relaxed": not self.is_prox}
        arrays = {f"trail_{mark}": varrho for mark, varrho in self.trail.items()}
        focus, state = self.focus, self.focus.whole()
        if focus.region:
            arrays["region"] = focus.region.mask.astype(np.float64)
        if focus.relief is not None:
            arrays["relief"] = focus.spread(focus.relief, np.ones(len(state.varrho)))
        return _Snapshot(scalars | (self.errors._asdict() if self.errors else {}), self.history, state, arrays)


@dataclass(frozen=True, eq=False)
class _Snapshot:
    scalars: Mapping[str, float]
    history: Sequence[Record]
    state: State
    arrays: Mapping[str, Array]

    def read(self, cell_ids: NDArray[np.int64]) -> Mapping[str, Array]:
        ours = self.state.spacetime.space.points.domain.cell_ids
        order = np.argsort(ours)
        cells = order[np.searchsorted(ours, cell_ids, sorter=order)]
        return self.state.read(cells) | {name: array[cells] for name, array in self.arrays.items()}


def first_position(scheme: Scheme, stages: Sequence[Stage]) -> Position:
    state = zero_state(stages[0].spacetime, len(scheme.model.reactions))
    scheme.method.start(state, scheme.model, stages[0].data)
    return Position(0, Focus(stages[0].data, with_resting(state, scheme, stages[0].data)), scheme.travel**2)


def restored(scheme: Scheme, stages: Sequence[Stage], restart: Restart) -> Position:
    """Collective. A checkpoint of format 1 has no trail, region, relief or errors."""
    scalars, stage = restart.scalars, stages[int(restart.scalars["stage"])]
    sample, ids = restart.read(np.zeros(1, np.int64)), stage.data.points.domain.cell_ids
    time = Axis(sample["transport"].shape[-1] // scheme.time.degree, scheme.time.degree)
    state = zero_state(replace(stage.spacetime, time=time), len(scheme.model.reactions))
    more = {
        name: np.zeros((len(ids), *rows.shape[1:]))
        for name, rows in sample.items()
        if name.startswith(("trail", "region", "relief"))
    }
    for cells in state.batches():
        state.write(cells, arrays := restart.read(ids[cells]))
        for name, rows in more.items():
            rows[cells] = arrays[name]
    focus = Focus(stage.data, state)
    if "region" in more:
        focus = focus_on(scheme.model, stage.data, state, more.pop("region") > 0, np.inf)
    if (relief := more.pop("relief", None)) is not None:
        focus = replace(focus, relief=focus.region.take(relief[focus.region.mask]) if focus.region else relief)
    trail = dict(sorted((int(name.removeprefix("trail_")), rows) for name, rows in more.items()))
    errors = Errors(*map(scalars.__getitem__, Errors._fields)) if "iteration" in scalars else None
    return Position(
        int(scalars["stage"]), focus, scalars["action"], list(restart.history), not scalars["relaxed"], trail, errors
    )
