"""A run as the user asked for it: one class per table of the config. None means "choose for me".

This is also the schema: `fenicsbary.config` checks a config against it and writes docs/config.md from it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

Mean = Literal["logmean", "geometric", "harmonic", "arithmetic", "constant"]
LinearSolver = Literal["auto", "tensor", "cholesky", "gamg"]


def _key(default: Any, about: str, **limits: float) -> Any:
    """A key of the TOML file. `least`, `above` and `most` limit each number in its value."""
    return field(default=default, metadata={"about": about, **limits})


@dataclass(frozen=True)
class ProblemTable:
    """What to compute."""

    kind: Literal["barycenter", "distance"] = _key(
        "barycenter", "For a distance, the k-th `[[density]]` flows to the k-th `[[target]]`."
    )


@dataclass(frozen=True)
class DomainTable:
    """Where the densities live. It may be left out when their files imply it."""

    type: Literal["box", "cylinder", "sphere", "torus", "mesh"] | None = _key(
        None, "Curved shapes are centred on the origin, with axis z. Default: a mesh if `file` is given, else a box."
    )
    bounds: tuple[tuple[float, float], ...] | None = _key(
        None,
        "Box: `[lower, upper]` for each of one to three axes. Default: from the density files, else `[0, 1]`.",
    )
    cells: tuple[int, ...] | None = _key(
        None,
        "Box: per axis. Cylinder: `[around, along]`. Sphere: `[per edge of its cube]`. "
        "Torus: `[around the axis, around the tube]`. Default: chosen from the inputs.",
        least=1,
        most=10**9,
    )
    periodic: tuple[bool, ...] | None = _key(None, "Box: per axis, whether its two ends are joined. Default: none is.")
    radius: float | None = _key(
        None, "Cylinder and sphere; for a torus, of the tube's centre line. Default: 1.", above=0
    )
    height: float | None = _key(None, "Cylinder. Default: 2.", above=0)
    tube_radius: float | None = _key(None, "Torus: less than `radius`. Default: 0.4 of it.", above=0)
    file: Path | None = _key(None, "Mesh: a surface, flat or volume mesh.")
    scale: float = _key(1.0, "Mesh: multiplies its coordinates. Expressions see the scaled ones.", above=0)
    refine: int = _key(0, "Mesh: how many times every cell is halved along each axis.", least=0, most=20)
    # From Python alone: a DOLFINx or PyVista mesh.
    mesh: object = None


@dataclass(frozen=True)
class DiscretizationTable:
    """The finite elements in space and time."""

    degree: int | None = _key(
        None,
        "k: the potential's degree, and the Gauss points per cell and axis. Default: chosen from the domain's size.",
        least=1,
        most=6,
    )
    time_cells: int | None = _key(None, "Default: chosen to meet `solver.accuracy`.", least=1, most=1024)
    time_degree: int | None = _key(
        None,
        "The Gauss points per time cell. Default: `degree`, but at least 4 unless that and `time_cells` are set.",
        least=1,
        most=6,
    )


@dataclass(frozen=True)
class DensityTable:
    """One input, given by `expression`, `file` or `field`. Repeat the table for each."""

    name: str = _key("", "Names its fields in the results. Default: the file's stem, else its number from 1.")
    expression: str | None = _key(None, "A formula in `x`, `y` and `z`.")
    file: Path | None = _key(
        None, "An image, a volume, a netCDF file, a closed surface, point samples, or a mesh with a `field`."
    )
    field: str | None = _key(None, "The name of an array in `file` or, without one, in `domain.file`.")
    index: Mapping[str, int] | None = _key(
        None,
        "netCDF: positions along dimensions, as in `{ time = 0 }`. Each slice that is left is one density.",
    )
    ink: Literal["auto", "dark", "light"] = _key("auto", "Images: which pixels hold the mass.")
    mass: float | None = _key(None, "Rescale the density to this mass. Default: as read.", least=1e-150, most=1e150)
    weight: float = _key(1.0, "Weights are divided by their sum.", least=0)
    beta: float = _key(0.0, "β, the strength of the entropy ρ log ρ.", least=0)
    mobility: str = _key("rho", "V₁, the transport mobility: a concave formula in `rho`.")
    potential: str | None = _key(None, "F, a running cost: a formula in `rho`, `x`, `y`, `z` and `t`, convex in `rho`.")
    # From Python alone: an array, a callable or a DOLFINx Function.
    data: object = None
    labels: object = None  # of a DataArray that is read as a plain array


@dataclass(frozen=True)
class ReactionTable:
    """Mass that changes species, appears or vanishes."""

    alpha: float | tuple[float, ...] = _key(0.0, "α, the strength: one for all reactions, or one for each.", least=0)
    network: Literal["cycle", "complete", "growth"] | tuple[tuple[float, ...], ...] = _key(
        "cycle",
        "Each density reacts with the next, with every other, or has a source of its own. "
        "Or the matrix Γ: a row per density, a column per reaction.",
    )
    mobility: Mean = _key("logmean", "V₂/α: a mean of the densities that take part in the reaction.")


@dataclass(frozen=True)
class ConstraintsTable:
    """Where mass may go."""

    max_density: float | None = _key(None, "A cap on every density, at all times.", above=0)
    obstacle: str | None = _key(None, "A formula in `x`, `y` and `z`: no mass enters where it is true.")
    obstacle_file: Path | None = _key(
        None, "Instead of `obstacle`: an image whose dark pixels are walls, a volume, or a closed surface."
    )


@dataclass(frozen=True)
class SolverTable:
    """The iteration."""

    method: Literal["auto", "fast", "paper", "static"] = _key(
        "auto",
        '`"fast"` and `"paper"` solve in spacetime, the second by the published iteration. `"static"` solves '
        'transport, also with growth, at every pixel or vertex. `"auto"` is `"static"` where that applies and no grid, '
        'tolerance or linear solver is set, and else `"fast"`.',
    )
    accuracy: float | None = _key(
        None,
        "The relative error to aim at: of the barycenter in L1, or of a distance. Default: 0.03 and 0.01.",
        above=0,
        most=1,
    )
    linear_solver: LinearSolver = _key(
        "auto", 'The φ step of the fast method. `"tensor"` needs a box. `"auto"` goes by domain, size and memory.'
    )
    tolerance: float | None = _key(
        None,
        "On the relative residuals or, for the paper's method, on the L1 change of the barycenter. "
        "0 runs exactly `max_iterations`. Default: none, and the run stops on `accuracy`; 1e-6 for the paper's method.",
        least=0,
    )
    max_iterations: int = _key(10000, "On the finest level.", least=1, most=10**12)
    petsc_options: Mapping[str, str | int | float | bool] = field(
        default_factory=dict, metadata={"about": "For PETSc's KSP, as in `{ ksp_rtol = 1e-8 }`."}
    )


@dataclass(frozen=True)
class OutputTable:
    """What the command line writes."""

    directory: Path | None = _key(None, "Default: beside the config and named after it, so `run/` for `run.toml`.")
    snapshots: int = _key(6, "How many evenly spaced times from 0 to 1 are saved.", least=2, most=1001)
    plots: bool = _key(True, "Whether to draw the pictures.")
    checkpoint_seconds: float = _key(300.0, "The time between checkpoints. 0 writes one every iteration.", least=0)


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


def default_accuracy(is_distance: bool) -> float:
    return 0.01 if is_distance else 0.03
