"""From UFL to compiled forms and sparse matrices."""

import shutil
import sysconfig
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import basix
import ffcx
import ufl
from mpi4py import MPI
from scipy import sparse
import dolfinx

from fenicsbary.runtime.cache import cache_directory, digest, locked


def compiled(form: ufl.Form, **arguments: Any) -> dolfinx.fem.Form:
    """`dolfinx.fem.form`, safe beside other runs and after a compile that was killed.

    Each form is compiled in a folder of the process's own, which enters the cache whole, by one rename.
    """

    def load(folder: Path) -> dolfinx.fem.Form:
        return dolfinx.fem.form(form, jit_options=_options(folder), jit_comm=MPI.COMM_SELF, **arguments)

    cache = cache_directory("forms")
    if cache is None:
        with tempfile.TemporaryDirectory(prefix="fenicsbary-", ignore_cleanup_errors=True) as scratch:
            return load(Path(scratch))
    tools = ffcx.__version__, basix.__version__, ffcx.get_options(), sysconfig.get_config_vars("CFLAGS", "SOABI")
    kept = cache / digest(form.signature(), tools)
    with locked(kept.with_suffix(".lock")):
        # Scratch file systems purge old files one by one.
        if kept.exists() and not {".c", ".cached", ".so"} <= {file.suffix for file in kept.iterdir()}:
            shutil.rmtree(kept, ignore_errors=True)
        if not kept.exists():
            with tempfile.TemporaryDirectory(dir=cache, ignore_cleanup_errors=True) as scratch:
                own = Path(scratch, "form")
                dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options=_options(own))
                with suppress(OSError):  # Another process was first.
                    own.rename(kept)
    return load(kept)


def _options(folder: Path) -> dict[str, Any]:
    return {"cache_dir": folder, "cffi_extra_compile_args": ["-O2", "-g0"]}


def local_matrix(form: dolfinx.fem.Form) -> sparse.csr_matrix:
    """The sum over this rank's cells, on its owned and ghost dofs."""
    matrix = dolfinx.fem.assemble_matrix(form).to_scipy(ghosted=True).copy()
    # The pattern also holds other ranks' columns of the rows that they share with us.
    matrix.eliminate_zeros()
    return matrix
