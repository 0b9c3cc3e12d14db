"""Pickling results. DOLFINx's objects and communicators cannot be pickled, so they are built again on loading."""

import io
import pickle
from dataclasses import replace
from typing import Any, NoReturn

import basix.ufl
import cloudpickle
import numpy as np
import ufl
from mpi4py import MPI
import dolfinx
import dolfinx.cpp as cpp

from fenicsbary.domain.given import original_numbers
from fenicsbary.errors import InputError
from fenicsbary.problem.config import DensityTable
from fenicsbary.runtime.ranks import Communicator


def reduced(kind: type, *arguments: object) -> tuple[Any, ...]:
    """For `__reduce__`: kind(*arguments), where one rank holds all of the arguments."""
    _Pickler(stream := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(arguments)
    return _restored, (kind, stream.getvalue())


class LeftBehind:
    """Stands for what other ranks hold. Pickling cannot fetch that, since one rank may pickle alone."""

    comm = property(lambda self: MPI.COMM_SELF)

    def __init__(self, **kept: object) -> None:
        self.kept = kept

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "kept":
            raise AttributeError(name)
        return (lambda: self.kept[name]) if name in self.kept else _refuse


def _refuse(*arguments: object) -> NoReturn:
    raise InputError(
        "this is a pickled copy of a result that was spread over several ranks. It has only the summary, the history "
        "and the barycenter's values.\n  Call result.save on all ranks; what load_result then gives pickles whole."
    )


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        match value:
            case MPI.Intracomm() if value is not MPI.COMM_SELF:
                return Communicator, (MPI.COMM_SELF,)
            case DensityTable(data=data) if callable(data) and data is not _sampled:
                return replace, (replace(value, data=_sampled),)
            case dolfinx.fem.FunctionSpace():
                return dolfinx.fem.functionspace, (value.mesh, value.ufl_element())
            case basix.ufl._ElementBase():
                e, shape = value.basix_element, value.reference_value_shape or None
                return _lagrange, (e.cell_type.name, e.degree, e.lagrange_variant.name, e.discontinuous, shape)
            case dolfinx.mesh.Mesh(topology=topology, geometry=geometry):
                cells = topology.connectivity(topology.dim, 0).array.reshape(len(geometry.dofmaps[0]), -1)
                element = value.ufl_domain().ufl_coordinate_element()  # type: ignore[union-attr]
                nodes = geometry.dofmaps[0], geometry.x[:, : geometry.dim], geometry.input_global_indices
                return _mesh, (element, cells, original_numbers(value, value.comm), *nodes)
        return super().reducer_override(value)


def _restored(kind: type, arguments: bytes) -> Any:
    return kind(*pickle.loads(arguments))


def _sampled() -> None:
    """Stands for an input that was a function, which may hold anything. A result needs only its values."""


def _lagrange(cell: str, degree: int, variant: str, discontinuous: bool, shape: tuple[int, ...] | None) -> Any:
    return basix.ufl.element(
        "P", cell, degree, basix.LagrangeVariant[variant], discontinuous=discontinuous, shape=shape
    )


def _mesh(element: Any, cells: Any, cell_ids: Any, dofmap: Any, x: Any, node_ids: Any) -> dolfinx.mesh.Mesh:
    """With the same numbering, which `create_mesh` would change."""
    comm, kind = MPI.COMM_SELF, cpp.mesh.to_type(element.cell_type.name)
    vertices, rows, nodes = (dolfinx.common.IndexMap(comm, n) for n in (int(cells.max()) + 1, len(cells), len(x)))
    lists = cpp.graph.AdjacencyList_int32(np.array(cells))
    topology = cpp.mesh.Topology(kind, vertices, rows, lists, cell_ids)
    chart = cpp.fem.CoordinateElement_float64(kind, element.degree, element.lagrange_variant)
    geometry = cpp.mesh.Geometry_float64(nodes, dofmap, chart, np.array(x, np.float64, order="C"), node_ids)
    return dolfinx.mesh.Mesh(cpp.mesh.Mesh_float64(comm, topology, geometry), ufl.Mesh(element))
