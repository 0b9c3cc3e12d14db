"""What a run will allocate, from its size alone, and the linear solver that suits that size."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fenicsbary.densities.survey import Survey
from fenicsbary.errors import InputError
from fenicsbary.kernels.lanes import WIDTH
from fenicsbary.methods.spacetime import precision
from fenicsbary.methods.spacetime.tensor_product import pack_count
from fenicsbary.planning.memory import BYTES_PER_RANK, fitting_cells, refusal
from fenicsbary.problem.config import Config, LinearSolver
from fenicsbary.problem.model import Model

# What a run may choose for itself, in bytes on one rank: it fits a laptop with 16 GB. This is a fixed number, and not
# the free memory, so that every machine takes the same solver and the same grid, and gives the same answer.
BUDGET = 12e9


@dataclass(frozen=True)
class Size:
    """What the memory of a run depends on."""

    model: Model
    dimension: int
    cells: float
    degree: int
    time_points: int
    box: tuple[int, ...] | None  # its cells along each axis
    ranks: int
    has_active_set: bool
    extrudes: bool  # DOLFINx has a spacetime cell for this domain
    may_round: bool  # the state may be held in single precision

    @property
    def unknowns(self) -> float:
        """In u."""
        fields = len(self.model.species) * (1 + self.dimension) + len(self.model.reactions)
        return float(self.cells * self.degree**self.dimension * WIDTH * pack_count(self.time_points) * fields)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of u and φ."""
        return np.dtype(np.float32 if self.may_round and self.unknowns > precision.FEWEST_UNKNOWNS else np.float64)

    @property
    def dofs(self) -> float:
        return (
            math.prod(n * self.degree + 1.0 for n in self.box) if self.box else self.cells * self.degree**self.dimension
        )

    @property
    def modes(self) -> int:
        return len(self.model.species) * (self.time_points + 1)


@dataclass(frozen=True)
class Footprint:
    """The memory that a way of solving for φ needs."""

    linear_solver: Callable[[Size, LinearSolver], LinearSolver]  # from the solver asked for to the one used
    solver_bytes: Callable[[Size, LinearSolver], float]

    def bytes_needed(self, size: Size, asked: LinearSolver) -> float:
        """The peak over all ranks. The constants are matched to measured runs (benchmarks/run.py estimates)."""
        return _bytes_without_solver(size) + self.solver_bytes(size, self.linear_solver(size, asked))


def _bytes_without_solver(size: Size) -> float:
    species = len(size.model.species)
    potentials = 3 * size.dofs * WIDTH * (species * pack_count(size.time_points) + pack_count(species))
    data = 8 * size.cells * size.degree**size.dimension * (12 + 4 * species) + 1000 * size.cells
    return float(size.ranks * BYTES_PER_RANK + size.dtype.itemsize * (size.unknowns + potentials) + data)


def _stencil(size: Size) -> int:
    """The entries in a row of the low-order matrix that GAMG is built on."""
    return 1 + 2 * size.dimension if size.box else int(3**size.dimension)


def _modal_bytes(size: Size, solver: LinearSolver) -> float:
    unknowns = size.dofs * size.modes
    if solver == "tensor":
        # Each rank diagonalises each axis as a dense matrix.
        longest, copies = max(size.box or [0]) * size.degree, 1 if size.ranks == 1 else 2
        return 4 * unknowns * copies + 64 * size.ranks * longest**2
    if solver == "gamg":
        return unknowns * (200 + 45 * _stencil(size))
    # A batch is four factors and up to sixteen modes. Each rank has its own part of them and of the matrices.
    batches, entries = max(4, size.modes / 13), size.dofs * (size.degree + 2) ** size.dimension
    factors = batches * (16 * _factor_entries(size) + 128 * size.dofs)
    # The cuts between the ranks are the top of a nested dissection. They are assembled in double precision.
    cuts = (size.dofs / size.ranks) ** (2 - 2 / size.dimension) * (size.ranks - 1) * math.log2(2 * size.ranks)
    factors += 400 * batches * cuts
    active_set = 12 * size.unknowns * size.has_active_set  # its state, and the copies made when it changes
    return float(factors + 200 * entries + active_set)


def _sweep_bytes(size: Size, solver: LinearSolver) -> float:
    """One species is solved at a time. On an extruded mesh its whole spacetime matrix is assembled."""
    per_unknown = 60 * (size.degree + 2) ** (size.dimension + 1) if size.extrudes else 330 + 45 * _stencil(size)
    return float(size.dofs * (size.time_points + 1) * per_unknown)


def _factor_entries(size: Size) -> float:
    """An estimate of the entries in one Cholesky factor, ordered by nested dissection."""
    # Dissection cuts a long, thin box into pieces as long as it is wide, so the fill is that of such a piece.
    sides = sorted(size.box or [])
    vertices = max(math.prod(sides[:-1]) * sides[-2] if len(sides) > 1 else size.cells, 2)
    within = size.dofs * (size.degree + 1) ** size.dimension / 2
    if size.dimension == 3:
        return within + 8 * size.degree**4 * size.cells * vertices ** (1 / 3)
    return within + (size.dimension - 1) * 3 * size.dofs * math.log2(vertices)


def _modal_solver(size: Size, asked: LinearSolver) -> LinearSolver:
    """The direct solver of the domain, unless its factors would be too slow to apply or too large to keep."""
    if asked != "auto":
        return asked
    # The tensor solver diagonalises each axis as a dense matrix, which costs too much on a long, thin box.
    if size.box and ((longest := max(size.box) * size.degree) < 2000 or longest**2 < 4 * size.dofs):
        return "tensor"
    alone = replace(size, ranks=1)
    direct, iterative = (BY_MODES.bytes_needed(alone, name) for name in ("cholesky", "gamg"))
    too_dense = size.dimension == 3 and _factor_entries(size) > 1500 * size.dofs
    return "gamg" if too_dense or (direct > BUDGET and iterative < direct) else "cholesky"


BY_MODES = Footprint(_modal_solver, _modal_bytes)
BY_SPECIES = Footprint(lambda size, asked: "gamg", _sweep_bytes)


def require_fit(size: Size, footprint: Footprint, config: Config, available: float) -> float:
    """The bytes needed, or else a refusal that names settings that fit."""
    asked, cells = config.solver.linear_solver, config.domain.cells
    if asked == "tensor" and not size.box:
        raise InputError(
            'solver.linear_solver = "tensor" works on boxes alone.\n  Use "cholesky", "gamg" or "auto" on this domain.'
        )
    if (needed := footprint.bytes_needed(size, asked)) <= available:
        return needed

    def with_cells(trial: tuple[int, ...]) -> float:
        count = size.cells * (math.prod(trial) / math.prod(cells or ())) ** (size.dimension / len(trial))
        return footprint.bytes_needed(replace(size, cells=count, box=size.box and trial), asked)

    cures = []
    if footprint.bytes_needed(size, "gamg") < 0.8 * available:
        cures.append('solver.linear_solver = "gamg"')
    if cells and (fewer := fitting_cells(cells, with_cells, available)):
        cures.append(f"domain.cells = {fewer}")
    lower = (replace(size, degree=k) for k in reversed(range(1, size.degree)))
    cures += [
        f"discretization.degree = {s.degree}" for s in lower if footprint.bytes_needed(s, asked) < 0.8 * available
    ][:1]
    cure = f"{' or '.join(cures)} would fit" if cures else "Use a coarser mesh, fewer time cells or fewer ranks"
    raise refusal(needed, available, f"with {size.time_points} time points", cure)


def size_of(survey: Survey, model: Model, time_points: int, has_active_set: bool, may_round: bool) -> Size:
    domain, source, degree = survey.config.domain, survey.source, survey.degree
    is_flat = (source.gdim, source.degree) == (source.dimension, 1) if source else survey.is_box
    extrudes = is_flat and survey.dimension < 3 and not any(domain.periodic or ())
    extrudes = extrudes and survey.config.discretization.time_degree in (None, degree)
    box, ranks = domain.cells if survey.is_box else None, survey.comm.size
    return Size(
        model,
        survey.dimension,
        survey.cell_count,
        degree,
        time_points,
        box,
        ranks,
        has_active_set and not box,
        extrudes,
        may_round and precision.has_kernels(model),
    )
