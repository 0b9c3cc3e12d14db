"""The state of a run between two iterations. A checkpoint holds this, and nothing else."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from fenicsbary.arrays import Array, Indices
from fenicsbary.domain.axis import Axis
from fenicsbary.methods.protocols import Errors, Record, Restart
from fenicsbary.methods.spacetime.adaptivity.active_set import ActiveSet, restricted_to
from fenicsbary.methods.spacetime.adaptivity.iterate_history import IterateHistory
from fenicsbary.methods.spacetime.scheme import Scheme, Stage
from fenicsbary.methods.spacetime.start import with_resting
from fenicsbary.methods.spacetime.state import zero_state


@dataclass(eq=False)
class RunState:
    stage: int
    active: ActiveSet
    action: float  # the cost of a unit of mass, which sets this stage's steps
    history: list[Record] = field(default_factory=list)  # of this stage
    is_prox: bool = False  # the state is u⁺, and not a start or a relaxed state, which may be negative
    iterates: IterateHistory = field(default_factory=dict)
    errors: Errors | None = None  # as last estimated

    def restart(self) -> Restart:
        """The state as a checkpoint stores it. Collective.

        The arrays' names are part of the file format: "trail" for `iterates`, "region" for the active set's mask, and
        "relief" for its step scale.
        """
        scalars = {"stage": self.stage, "action": self.action, "relaxed": not self.is_prox}
        arrays = {f"trail_{sample_at}": varrho for sample_at, varrho in self.iterates.items()}
        active, state = self.active, self.active.whole()
        if active.region:
            arrays["region"] = active.region.mask.astype(np.float64)
        if active.step_scale is not None:
            arrays["relief"] = active.spread(active.step_scale, np.ones(len(state.varrho)))
        ours = state.spacetime.space.points.domain.cell_ids
        order = np.argsort(ours)

        def read(cell_ids: Indices) -> Mapping[str, Array]:
            cells = order[np.searchsorted(ours, cell_ids, sorter=order)]
            return state.read(cells) | {name: array[cells] for name, array in arrays.items()}

        return Restart(scalars | (self.errors._asdict() if self.errors else {}), self.history, read)


def first_state(scheme: Scheme, stages: Sequence[Stage]) -> RunState:
    state = zero_state(stages[0].spacetime, len(scheme.model.reactions))
    scheme.method.start(state, scheme.model, stages[0].data)
    return RunState(0, ActiveSet(stages[0].data, with_resting(state, scheme, stages[0].data)), scheme.travel**2)


def restored(scheme: Scheme, stages: Sequence[Stage], restart: Restart) -> RunState:
    """The inverse of `RunState.restart`. Collective.

    A checkpoint of format 1 has no iterate history, active set, step scale or errors.
    """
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
    active = ActiveSet(stage.data, state)
    if "region" in more:
        active = restricted_to(scheme.model, stage.data, state, more.pop("region") > 0, np.inf)
    if (step_scale := more.pop("relief", None)) is not None:
        active = replace(
            active, step_scale=active.region.take(step_scale[active.region.mask]) if active.region else step_scale
        )
    iterates = dict(sorted((int(name.removeprefix("trail_")), rows) for name, rows in more.items()))
    errors = Errors(*map(scalars.__getitem__, Errors._fields)) if "iteration" in scalars else None
    return RunState(
        int(scalars["stage"]),
        active,
        scalars["action"],
        list(restart.history),
        not scalars["relaxed"],
        iterates,
        errors,
    )
