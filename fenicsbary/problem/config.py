"""A run as the user asked for it: one class per table of the config. None means "choose for me"."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

Mean = Literal["logmean", "geometric", "harmonic", "arithmetic", "constant"]
LinearSolver = Literal["auto", "tensor", "cholesky", "gamg"]


@dataclass(frozen=True)
class ProblemTable:
    kind: Literal["barycenter", "distance"] = "barycenter"


@dataclass(frozen=True)
class DomainTable:
    type: Literal["box", "cylinder", "sphere", "torus", "mesh"] | None = None
    bounds: tuple[tuple[float, float], ...] | None = None
    cells: tuple[int, ...] | None = None
    periodic: tuple[bool, ...] | None = None
    radius: float | None = None
    height: float | None = None
    tube_radius: float | None = None
    file: Path | None = None
    scale: float = 1.0
    refine: int = 0
    # From Python alone: a DOLFINx or PyVista mesh.
    mesh: object = None


@dataclass(frozen=True)
class DiscretizationTable:
    degree: int | None = None
    time_cells: int | None = None
    time_degree: int | None = None


@dataclass(frozen=True)
class DensityTable:
    name: str
    expression: str | None = None
    file: Path | None = None
    field: str | None = None
    ink: Literal["auto", "dark", "light"] = "auto"
    mass: float | None = None
    weight: float = 1.0
    beta: float = 0.0
    mobility: str = "rho"
    potential: str | None = None
    # From Python alone: an array, a callable or a DOLFINx Function.
    data: object = None


@dataclass(frozen=True)
class ReactionTable:
    alpha: float | tuple[float, ...] = 0.0
    network: Literal["cycle", "complete", "growth"] | tuple[tuple[float, ...], ...] = "cycle"
    mobility: Mean = "logmean"


@dataclass(frozen=True)
class ConstraintsTable:
    max_density: float | None = None
    obstacle: str | None = None
    obstacle_file: Path | None = None


@dataclass(frozen=True)
class SolverTable:
    method: Literal["fast", "paper"] = "fast"
    linear_solver: LinearSolver = "auto"
    tolerance: float | None = None
    max_iterations: int = 10000
    petsc_options: Mapping[str, str | int | float | bool] = field(default_factory=dict)


@dataclass(frozen=True)
class OutputTable:
    directory: Path | None = None
    snapshots: int = 6
    plots: bool = True
    checkpoint_seconds: float = 300.0


@dataclass(frozen=True)
class Config:
    density: tuple[DensityTable, ...]
    target: tuple[DensityTable, ...] = ()
    problem: ProblemTable = ProblemTable()
    domain: DomainTable = DomainTable()
    discretization: DiscretizationTable = DiscretizationTable()
    reaction: ReactionTable = ReactionTable()
    constraints: ConstraintsTable = ConstraintsTable()
    solver: SolverTable = field(default_factory=SolverTable)
    output: OutputTable = OutputTable()
