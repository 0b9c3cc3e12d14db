"""Space meshes and their Gauss points."""

from fenicsbary.runtime.backend import load_dolfinx

# Every way to DOLFINx leads through here, unpickling a result too.
load_dolfinx()
