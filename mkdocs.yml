site_name: fenicsbary
site_description: Wasserstein and mean-field-control barycenters with FEniCSx
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
validation:
  anchors: warn
nav:
  - Install: install.md
  - Command line: command-line.md
  - Config: config.md
  - Docker: docker.md
  - Clusters: cluster.md
