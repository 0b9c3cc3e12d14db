"""Space meshes and their Gauss points."""

from fenicsbary.runtime.backend import load_dolfinx

# Every import of DOLFINx passes through this package first, even when a result is unpickled.
load_dolfinx()
