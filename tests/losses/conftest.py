"""These tests need PyTorch and JAX, which only `make test-losses` installs."""

import os

collect_ignore_glob = [] if "FENICSBARY_LOSSES" in os.environ else ["*.py"]
