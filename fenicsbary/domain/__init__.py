"""Space meshes and their Gauss points."""
