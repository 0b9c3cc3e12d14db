"""Small meshes of known measure, and files of them that other programs' code wrote."""

import meshio
import numpy as np
import pyvista
from mpi4py import MPI

from fenicsbary.domain.points import GaussPoints
from fenicsbary.domain.source import open_mesh
from fenicsbary.problem.config import DomainTable


def opened(mesh, degree=2, comm=MPI.COMM_SELF, **keys):
    table = DomainTable(file=mesh, **keys) if hasattr(mesh, "suffix") else DomainTable(mesh=mesh, **keys)
    source = open_mesh(table, comm)
    return source, GaussPoints(source.build(), degree)


def measure(points):
    return float(points.integrate(np.ones(points.shape)))


def entity_counts(points):
    topology = points.domain.mesh.topology
    for dimension in range(topology.dim):
        topology.create_entities(dimension)
    return [topology.index_map(dimension).size_global for dimension in range(topology.dim + 1)]


def euler(points):
    """Hanging nodes and unwelded seams change it."""
    return sum((-1) ** dimension * count for dimension, count in enumerate(entity_counts(points)))


def polygons(vertices, faces):
    vertices = np.array(vertices, dtype=float)
    return pyvista.PolyData.from_irregular_faces(np.pad(vertices, [(0, 0), (0, 3 - vertices.shape[1])]), faces)


def house():
    """A unit square as a pentagon, two triangles and a quadrilateral."""
    vertices = [(0, 0), (0.5, 0), (1, 0), (1, 0.5), (1, 1), (0.5, 1), (0, 1), (0, 0.5), (0.625, 0.375), (0.375, 0.625)]
    return polygons(vertices, [[0, 1, 8, 9, 7], [1, 2, 3, 8], [8, 3, 4], [4, 5, 9, 8], [9, 5, 6], [6, 7, 9]])


def ball(subdivisions=1):
    """Triangles on the unit sphere, with coordinates that single precision holds."""
    sphere = pyvista.Icosphere(nsub=subdivisions)
    return polygons(sphere.points.astype(np.float32), sphere.regular_faces)


def cube(n=2):
    """The unit cube as hexahedra."""
    return (
        pyvista.RectilinearGrid(*[np.linspace(0, 1, n + 1)] * 3).cast_to_structured_grid().cast_to_unstructured_grid()
    )


def tetrahedral_cube(n=2):
    return pyvista.RectilinearGrid(*[np.linspace(0, 1, n + 1)] * 3).to_tetrahedra(6).points_to_double()


def write_all_formats(folder, surface):
    """The triangles of `surface`, once in each form of each format."""
    mesh = meshio.Mesh(np.array(surface.points), [("triangle", surface.regular_faces.astype(np.int32))])
    writers = {
        "a.obj": meshio.obj.write,
        "a.off": meshio.off.write,
        "text.ply": lambda path, mesh: meshio.ply.write(path, mesh, binary=False),
        "binary.ply": lambda path, _: surface.save(path),
        "text.stl": lambda path, mesh: meshio.stl.write(path, mesh, binary=False),
        "binary.stl": lambda path, _: surface.save(path),
        "grid.vtk": lambda path, mesh: meshio.vtk.write(path, mesh, binary=False),
        "poly.vtk": lambda path, _: surface.save(path),
        "a.vtu": meshio.vtu.write,
        "a.vtp": lambda path, _: surface.save(path),
        "text-2.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2", binary=False),
        "binary-2.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2", binary=True),
        "text-4.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "4.1", binary=False),
        "binary-4.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "4.1", binary=True),
        "a.xdmf": meshio.xdmf.write,
    }
    for name, write in writers.items():
        write(folder / name, mesh)
    return [folder / name for name in writers]
