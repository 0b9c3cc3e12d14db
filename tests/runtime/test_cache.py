"""Compiled kernels and forms, kept by processes that know nothing of each other."""

import importlib
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import ufl
from mpi4py import MPI
import dolfinx

from fenicsbary.forms.assembly import compiled
from fenicsbary.kernels import jit

# Parts of one name, too long to be inlined, that do different things.
KERNELS = """
import math
from fenicsbary.kernels.jit import kernel, subroutine

def part(factor):
    def scale(x):
        for i in range(len(x)):
            x[i] *= factor
            if x[i] < 0:
                x[i] = {}
    return subroutine(scale, inline=False)

double, triple = part(2.0), part(3.0)

@kernel
def first(x):
    double(x), double(x)

@kernel
def second(x):
    triple(x), triple(x)
""".format(" + ".join(f"math.sin(x[i] + {n})" for n in range(30)))


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Imports the kernels anew, as another process would, with a cache of the test's own."""
    (tmp_path / "scaling.py").write_text(KERNELS)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))

    def load():
        sys.modules.pop("scaling", None)
        return importlib.import_module("scaling")

    return load


def applied(kernel, dtype=np.float64):
    jit.specialise(kernel, x := np.ones(1, dtype))(x)
    return x[0]


def test_kernels_that_two_processes_cached_keep_their_own_parts(fresh, tmp_path):
    def run(*names):
        code = f"import numpy, scaling\nfor n in {names}: getattr(scaling, n)(x := numpy.ones(1)); print(x[0])"
        process = subprocess.run(
            [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=200
        )
        return process.stdout.split() or process.stderr

    assert (run("first"), run("second")) == (["4.0"], ["9.0"])
    module = fresh()
    assert (applied(module.first), applied(module.second)) == (4, 9)
    assert not module.first.stats.cache_misses and not module.second.stats.cache_misses


def test_a_damaged_or_misfiled_kernel_is_compiled_again(fresh):
    kernel = fresh().first
    assert (applied(kernel), applied(kernel, np.float32)) == (4, 4)
    double, single = sorted(Path(kernel.stats.cache_path).glob("*.nbc"))
    double.write_bytes(single.read_bytes())
    assert applied(fresh().first) == 4
    double.write_bytes(double.read_bytes()[:100])
    assert applied(fresh().first) == 4


def test_a_kernel_is_compiled_under_a_lock_and_loaded_without_one(fresh, monkeypatch):
    locks = []
    monkeypatch.setattr("fcntl.flock", lambda *arguments: locks.append(arguments))
    counts = [applied(fresh().first, kind) and len(locks) for kind in (np.float64, np.float64, np.float32, np.float32)]
    assert counts == [1, 1, 2, 2]


def test_a_kernel_is_kept_under_the_sources_that_it_imports_and_no_others(monkeypatch):
    from fenicsbary.kernels import sweep

    def folder(changed):
        source = jit._source.__wrapped__
        monkeypatch.setattr(
            jit, "_source", lambda file: (source(file)[0] + "!" * (file.name == changed), source(file)[1])
        )
        found = jit._folder(sweep.sweep.py_func)
        monkeypatch.undo()
        return found

    usual = folder("")
    assert all(folder(name) != usual for name in ("sweep.py", "gradient.py", "lanes.py", "expression.py"))
    assert folder("triangular.py") == usual


def first_moment():
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 2)
    return dolfinx.fem.assemble_scalar(compiled(ufl.SpatialCoordinate(mesh)[0] * ufl.dx))


def test_a_cache_that_cannot_be_written_leaves_nothing_behind(fresh, tmp_path, monkeypatch):
    (tmp_path / "cache").touch()
    (tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "scratch"))
    assert (applied(fresh().first), first_moment()) == (4, pytest.approx(0.5))
    assert not list((tmp_path / "scratch").iterdir()) and not list(tmp_path.rglob("*.nb?"))


def test_a_form_of_which_files_are_lost_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    first_moment()
    (ready,) = tmp_path.rglob("*.cached")
    ready.unlink()
    assert first_moment() == pytest.approx(0.5) and ready.exists()


def test_a_form_is_compiled_rightly_while_another_run_is_at_it_and_there_are_no_locks(tmp_path, monkeypatch):
    def no_lock(*_):
        raise OSError(38, os.strerror(38))

    def overtaken(*arguments, **options):
        """The other run starts after this one, and finishes first."""
        monkeypatch.setattr(dolfinx.fem, "compile_form", compile_form)
        found = compile_form(*arguments, **options)
        assert first_moment() == pytest.approx(0.5)
        return found

    compile_form = dolfinx.fem.compile_form
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr("fcntl.flock", no_lock)
    monkeypatch.setattr(dolfinx.fem, "compile_form", overtaken)
    assert first_moment() == pytest.approx(0.5) and len(list(tmp_path.rglob("*.so"))) == 1
