"""Reading a run's files and placing them on its domain, before any grid is chosen."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from math import prod
from typing import cast

import numpy as np
from mpi4py import MPI

from fenicsbary.arrays import Array
from fenicsbary.densities.box.placement import Content, describe, place
from fenicsbary.densities.labelled.fields import read_fields
from fenicsbary.densities.labelled.pixels import OnPixels, on_pixels
from fenicsbary.densities.labelled.surface import OnSurface, needs_surface, on_surface
from fenicsbary.densities.sources import implied_domain, is_formula, is_labelled, is_on_mesh, is_samples, read_content
from fenicsbary.domain.source import MeshSource, open_mesh
from fenicsbary.errors import InputError
from fenicsbary.formats.grid import Grid
from fenicsbary.formats.labels import Labels
from fenicsbary.formats.raster import Cloud, Raster
from fenicsbary.problem.config import Config, DensityTable, DomainTable, default_accuracy
from fenicsbary.problem.expression import Expression
from fenicsbary.runtime.ranks import on_root
from fenicsbary.runtime.reuse import first_like

log = logging.getLogger("fenicsbary")

OBSTACLE = "constraints.obstacle_file"
DOMAIN_KEYS = {
    "box": ("bounds", "cells", "periodic"),
    "cylinder": ("cells", "radius", "height"),
    "sphere": ("cells", "radius"),
    "torus": ("cells", "radius", "tube_radius"),
    "mesh": ("file", "scale", "refine", "mesh"),
}


@dataclass(frozen=True, eq=False)
class Survey:
    """A run's config and inputs, read and checked, before they are sampled on any grid."""

    config: Config  # with the domain's shape and each ink filled in; planning adds the cells and the degree
    comm: MPI.Intracomm
    source: MeshSource | None = None
    # On rank 0: what the files hold, by the keys of `labelled`, and the box in their own coordinates.
    contents: Mapping[str, Content] = field(default_factory=dict)
    frame: Array | None = None
    surface: OnSurface | None = None  # on rank 0, where the inputs' coordinates made the mesh
    labels: Labels | None = None  # of the first input, for results to be given back with
    loss: float = 0.0  # the relative change in L¹ of labelled inputs that were resampled

    @property
    def is_box(self) -> bool:
        return self.config.domain.type == "box"

    @property
    def dimension(self) -> int:
        return self.source.dimension if self.source else len(bounds) if (bounds := self.config.domain.bounds) else 2

    @property
    def degree(self) -> int:
        assert self.config.discretization.degree
        return self.config.discretization.degree

    @property
    def cell_count(self) -> int:
        cells = self.config.domain.cells or ()
        if self.source:
            return self.source.cell_count
        return 6 * cells[0] ** 2 if self.config.domain.type == "sphere" else prod(cells)

    def on_grid(self, cells: tuple[int, ...] | None, degree: int | None) -> "Survey":
        domain, elements = replace(self.config.domain, cells=cells), replace(self.config.discretization, degree=degree)
        return replace(self, config=replace(self.config, domain=domain, discretization=elements))


def labelled(config: Config) -> dict[str, DensityTable]:
    """The densities and then the targets, keyed by the label that messages use for each."""
    tables: dict[str, DensityTable] = {}
    for role, group in (("density", config.density), ("target", config.target)):
        for number, table in enumerate(group, 1):
            label = f'{role} "{table.name}"' + (f" ({table.file.name})" if table.file else "")
            tables[f"{label}, number {number}," if label in tables else label] = table
    return tables


def survey(config: Config, comm: MPI.Intracomm) -> Survey:
    """Collective. Rank 0 reads the densities' files."""
    tables = labelled(config)
    for label, table in tables.items():
        if table.expression is not None:
            Expression(table.expression, place=f"{label}: expression")
    if config.constraints.obstacle is not None:
        Expression(config.constraints.obstacle, place="constraints.obstacle")
    placed = on_root(comm, lambda: _read_labelled(config))
    if grid := comm.bcast(placed.lattice.grid if isinstance(placed, OnSurface) else None):
        return _on_own_surface(config, comm, grid, placed if isinstance(placed, OnSurface) else None)
    pixels = placed if isinstance(placed, OnPixels) else None
    domain = _typed(config.domain, list(tables.values()))
    source = open_mesh(domain, comm) if domain.type == "mesh" else None

    contents: dict[str, Content] = on_root(comm, lambda: _read(config, domain, pixels)) or {}
    frame = labels = None
    if domain.type == "box":
        settled = on_root(comm, lambda: _settle_box(domain, contents, pixels))
        box, frame, contents, labels = settled or (None, None, {}, None)
        domain, labels = comm.bcast((box, labels))
    elif not source:
        domain = _settle_surface(domain)
    _require_proportion(domain)

    inks = comm.bcast({key: c.ink for key, c in contents.items() if isinstance(c, Raster) and c.ink})
    if len({inks[key] for key, table in tables.items() if key in inks and table.ink == "auto"}) > 1:
        log.warning("Some images are read as dark on light and others as light on dark. Set `ink` if that is wrong.")
    filled = tuple(replace(table, ink=inks.get(key, table.ink)) for key, table in tables.items())
    count = len(config.density)
    config = replace(config, density=filled[:count], target=filled[count:], domain=domain)
    labels, loss = labels or cast(Labels | None, filled[0].labels), comm.bcast(pixels.loss if pixels else 0.0)
    return Survey(config, comm, source, contents, frame, labels=labels, loss=loss)


def _read_labelled(config: Config) -> OnPixels | OnSurface | None:
    """DataArrays and netCDF files, whose coordinates decide between a box and a surface."""
    domain, tables = config.domain, labelled(config)
    walls = {OBSTACLE: DensityTable("", file=path)} if (path := config.constraints.obstacle_file) else {}
    if not (own := {key: table for key, table in (tables | walls).items() if is_labelled(table)}):
        return None
    if domain.type not in (None, "box", "mesh") or domain.file is not None or domain.mesh is not None:
        raise InputError(f"{next(iter(own))} is placed by its own coordinates.\n  Leave the domain out.")
    fields = read_fields(own)
    if domain.type == "box" or domain.bounds or not needs_surface(fields):
        return on_pixels(fields)
    first = next(key for key, field in fields.items() if field.cells.axes)
    for key, table in (tables | walls).items():
        if key == OBSTACLE or not (is_formula(table) or (key in fields and fields[key].cells.axes)):
            cure = (
                "Give constraints.obstacle as a formula" if key == OBSTACLE else "Give it the same kind of coordinates"
            )
            raise InputError(
                f"{key} cannot be placed on the surface that the coordinates of {first} span.\n"
                f'  {cure}, or set domain.type = "box" for a flat map.'
            )
    default = default_accuracy(config.problem.kind == "distance")
    return on_surface(fields, default / (config.solver.accuracy or default))


def _on_own_surface(config: Config, comm: MPI.Intracomm, grid: Grid, surface: OnSurface | None) -> Survey:
    """The config names no mesh, since running it again makes the same one."""
    grid = first_like(grid, grid.vertices.tobytes(), grid.nodes.tobytes(), grid.sizes.tobytes())
    domain = _typed(replace(config.domain, mesh=grid), [])
    labels, loss = comm.bcast(surface and (surface.lattice.cells.labels, surface.loss))
    config = replace(config, domain=replace(domain, mesh=None))
    return Survey(config, comm, open_mesh(domain, comm), surface=surface, labels=labels, loss=loss)


def _typed(domain: DomainTable, tables: list[DensityTable]) -> DomainTable:
    """Fill in the type, and the mesh where the densities bring it along. Refuse the keys of other types."""
    if domain.type in (None, "mesh") and domain.file is None and domain.mesh is None and domain.bounds is None:
        for table in reversed(tables):
            domain = replace(domain, **implied_domain(table))
    has_mesh = domain.file is not None or domain.mesh is not None
    kind = domain.type or ("mesh" if has_mesh else "box")
    for key in fields(domain)[1:]:
        value = getattr(domain, key.name)
        if key.name not in DOMAIN_KEYS[kind] and value is not None and (key.default is None or value != key.default):
            owners = " or ".join(f'"{name}"' for name, keys in DOMAIN_KEYS.items() if key.name in keys)
            raise InputError(
                f'domain.{key.name} does not apply to a domain of type "{kind}".\n'
                f"  Leave it out, or set domain.type to {owners}."
            )
    if kind == "mesh" and not has_mesh:
        raise InputError('domain.type is "mesh", but no mesh is named.\n  Set domain.file.')
    return replace(domain, type=kind)


def _read(config: Config, domain: DomainTable, pixels: OnPixels | None) -> dict[str, Content]:
    """All inputs but formulas and arrays on a mesh."""
    given = domain.bounds or domain.cells or domain.periodic
    dimension = len(given) if given and domain.type == "box" else None
    contents: dict[str, Content] = {}
    rasters = pixels.rasters if pixels else {}
    for label, table in labelled(config).items():
        if is_formula(table) or (domain.type == "mesh" and is_on_mesh(table)):
            continue
        if domain.type != "box" and not is_samples(table) and table.file is None:
            raise _needs_box(label, domain)
        content = contents[label] = rasters.get(label) or read_content(label, table, dimension)
        if domain.type != "box" and not isinstance(content, Cloud):
            raise _needs_box(label, domain)
        if isinstance(content, Raster) and not content.values.any():
            cure = (
                f"It has no {content.ink} pixels; set `ink` to the other kind." if content.ink else "Give it some mass."
            )
            raise InputError(f"{label} is zero everywhere.\n  {cure}")
    if path := config.constraints.obstacle_file:
        table = DensityTable("", file=path, ink="dark")
        walls = contents[OBSTACLE] = rasters.get(OBSTACLE) or read_content(OBSTACLE, table, dimension)
        if isinstance(walls, Cloud):
            raise InputError(f"{OBSTACLE}: {path} holds points.\n  Give an image, a volume or a closed surface.")
    return contents


def _needs_box(label: str, domain: DomainTable) -> InputError:
    return InputError(
        f'{label} needs a box, but the domain is of type "{domain.type}".\n'
        "  Leave the domain out; or give an expression, samples, or an array on a mesh's vertices or cells."
    )


def _settle_box(
    domain: DomainTable, contents: dict[str, Content], pixels: OnPixels | None
) -> tuple[DomainTable, Array, dict[str, Content], Labels | None]:
    bounds = None if domain.bounds is None else np.array(domain.bounds, dtype=np.float64)
    if contents:
        box, frame, contents = place(contents, bounds, domain.periodic or (pixels and pixels.periodic) or ())
        if bounds is None:
            log.info(f"The box spans {describe(box)}.")
    elif bounds is not None:
        box = frame = bounds
    elif axes := domain.cells or domain.periodic:
        box = frame = np.tile([0.0, 1.0], (len(axes), 1))
    else:
        raise InputError(
            "There is no domain, and formulas do not imply one.\n"
            "  Set domain.bounds, as in [[0, 1], [0, 1]], or domain.type, or domain.file."
        )
    for key, value in (("cells", domain.cells), ("periodic", domain.periodic)):
        if value is not None and len(value) != len(box):
            raise InputError(
                f"domain.{key} has {len(value)} entries, but the box has {len(box)} axes.\n  Give one each."
            )
    contents, labels = pixels.with_formats(contents, frame) if pixels else (contents, None)
    domain = replace(
        domain,
        bounds=tuple((lower, upper) for lower, upper in box.tolist()),
        periodic=domain.periodic or (pixels and pixels.periodic) or (False,) * len(box),
    )
    return domain, frame, contents, labels


def _require_proportion(domain: DomainTable) -> None:
    """A length that rounding loses beside another makes the Laplacian singular."""
    lengths = {f"domain.bounds along {axis}": upper - lower for axis, (lower, upper) in zip("xyz", domain.bounds or ())}
    lengths |= {f"domain.{key}": size for key in ("radius", "height", "tube_radius") if (size := getattr(domain, key))}
    names = sorted(lengths, key=lengths.__getitem__)
    if names and lengths[names[0]] < np.finfo(float).eps * lengths[names[-1]]:
        raise InputError(
            f"{names[0]} measures {lengths[names[0]]:g}, which is lost in rounding beside the "
            f"{lengths[names[-1]]:g} of {names[-1]}.\n  Give all lengths in one unit."
        )


def _settle_surface(domain: DomainTable) -> DomainTable:
    radius = domain.radius or 1.0
    if domain.type == "sphere":
        fewest, meaning = [1], "[per edge of its cube]"
    elif domain.type == "cylinder":
        domain, fewest, meaning = replace(domain, height=domain.height or 2.0), [3, 1], "[around, along]"
    else:
        domain = replace(domain, tube_radius=(tube := domain.tube_radius or 0.4 * radius))
        if tube >= radius:
            raise InputError(f"domain.tube_radius is {tube:g}, so the torus has no hole.\n  Keep it below {radius:g}.")
        fewest, meaning = [3, 3], "[around the axis, around the tube]"
    cells = domain.cells or fewest
    if len(cells) != len(fewest) or any(n < least for n, least in zip(cells, fewest, strict=True)):
        raise InputError(
            f"domain.cells = {list(cells)} does not fit a {domain.type}.\n  Give {meaning}, at least {fewest}."
        )
    return replace(domain, radius=radius)
