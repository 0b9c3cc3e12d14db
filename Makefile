.DEFAULT_GOAL := help
.PHONY: help setup demo test test-losses test-cluster lint bench fit-errors docs lock

BIN := .venv/bin
READY := .venv/.ready
# PyTorch and JAX take 5 GB, so they have a folder of their own, which only `make test-losses` fills and reads.
FRAMEWORKS := .venv-losses
LOCK := $(BIN)/uv pip compile pyproject.toml --quiet --generate-hashes --no-header --no-annotate \
	--python-version 3.12 --python-platform x86_64-manylinux_2_34

help:
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-12s %s\n", $$1, $$2 }' Makefile

demo: $(READY)  ## solve an example on two ranks and name the picture to open
	$(BIN)/mpirun -n 2 $(BIN)/python -m fenicsbary examples/gaussians-2d.toml --output demo
	@test -f demo/overview.png && echo "Open demo/overview.png"

test: $(READY)  ## run the tests
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist loadfile --no-loadscope-reorder

test-losses: $(FRAMEWORKS)/.ready  ## install PyTorch and JAX beside .venv, and test the losses with them
	FENICSBARY_LOSSES=1 PYTHONPATH="$(CURDIR)/$(FRAMEWORKS)" \
		$(BIN)/python -m pytest --numprocesses 2 --dist loadfile tests/losses

test-cluster: $(READY)  ## as root, run under a private Slurm and across two pretended hosts
	tests/cluster/run.sh

lint: $(READY)  ## check style, types, the import contract and the Dockerfile
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint docker/Dockerfile

bench: $(READY)  ## measure speed and memory
	$(BIN)/python benchmarks/run.py

fit-errors: $(READY)  ## refit the error model and judge it on other seeds; METHOD=spacetime, static or marching does one alone
	$(BIN)/python -m benchmarks.errors fit $(METHOD)
	$(BIN)/python -m benchmarks.errors judge $(METHOD)

docs: $(READY)  ## write docs/config.md from the schema, and build the manual in site/
	$(BIN)/python -m fenicsbary.config.page > docs/config.md
	$(BIN)/mkdocs build --strict

setup: $(READY)  ## make .venv and install everything in it; the other targets do this when needed

lock: $(BIN)/uv  ## pin the dependencies of pyproject.toml; delete the three files first to upgrade them
	$(LOCK) --extra dev --output-file requirements-dev.txt
	$(LOCK) --constraints requirements-dev.txt --extra xarray --output-file requirements.txt
	@# Only what .venv lacks. Triton compiles for GPUs, and PyTorch runs without it.
	$(LOCK) --constraints requirements-dev.txt --extra torch --extra jax --group losses --no-emit-package triton \
		$$(sed -n 's/^\([^ ]*\)==.*/--no-emit-package \1/p' requirements-dev.txt) --output-file requirements-losses.txt

$(READY): pyproject.toml requirements-dev.txt | $(BIN)/uv
	@command -v $${CC:-gcc} > /dev/null || { echo "Forms are compiled with gcc: install it first." >&2; exit 1; }
	$(BIN)/uv pip install --python $(BIN)/python --compile-bytecode --require-hashes --requirements requirements-dev.txt
	$(BIN)/uv pip install --python $(BIN)/python --no-deps --no-build-isolation --editable .
	@touch $@

$(FRAMEWORKS)/.ready: requirements-losses.txt | $(READY)
	rm -rf $(FRAMEWORKS)
	$(BIN)/uv pip install --python $(BIN)/python --target $(FRAMEWORKS) --no-deps --require-hashes --requirements $<
	@touch $@

# The first Python that is new enough. `make PYTHON=...` names another.
$(BIN)/uv:
	@for python in $(PYTHON) python3.12 python3.13 python3 "$${PYENV_ROOT:-$$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python; do \
		if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2> /dev/null; then \
			exec "$$python" -m venv .venv; \
		fi; \
	done; echo "fenicsbary needs Python 3.12 or later: install it, or name it with make PYTHON=..." >&2; exit 1
	$(BIN)/python -m pip install --quiet "$$(grep -o '^uv==[^ ]*' requirements-dev.txt)"
