site_name: fenicsbary
site_description: Wasserstein and mean-field-control barycenters with FEniCSx
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
extra_css: [tables.css]
validation:
  anchors: warn
nav:
  - Home: index.md
  - Start:
      - Install: install.md
      - Tutorial: tutorial.md
      - Gallery: gallery.md
      - Storms and cortical maps: groups.md
      - Maps, gradients and coordinates: maps.md
      - Fields from netCDF and xarray: fields.md
      - Batches and losses: losses.md
      - Coming from POT: coming-from-pot.md
      - Choosing accuracy, resolution, α and β: choosing.md
  - Reference:
      - Command line: command-line.md
      - Config: config.md
      - Python API: api.md
      - Density files: densities.md
      - Mesh files: meshes.md
      - Results: results.md
      - ParaView: paraview.md
      - Docker: docker.md
      - Clusters: cluster.md
  - Background:
      - Method: method.md
      - The static method: static.md
      - The paper's experiments: paper.md
      - Performance: performance.md
      - Architecture: architecture.md
