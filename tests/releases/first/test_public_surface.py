"""Whatever is released stays. A change here is a promise to users: add, but do not remove or rename."""

import inspect
import subprocess
import sys

import fenicsbary as fb
from tests.releases.surface import has_key, has_option


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def public(thing):
    return {name for name in dir(thing) if not name.startswith("_")}


def test_the_names():
    names = "ConvergenceWarning Field InputError Result barycenter distance load_config load_result solve"
    assert public(fb) == {getattr(fb, name).__name__ for name in fb.__all__} >= set(names.split())
    assert public(fb.Result) >= set(
        "barycenter converged density distance history iterations objective plot save summary".split()
    )
    assert public(fb.Field) >= set("function points to_pyvista values weights".split())
    record = fb.distance([1, 2], [2, 1]).history[0]
    assert record._fields == ("iteration", "objective", "constraint_residual", "optimality_residual", "change")
    assert issubclass(fb.InputError, ValueError) and issubclass(fb.ConvergenceWarning, Warning)


def test_the_signatures():
    shared = "comm=None, callback=None, initial=None"
    for function, expected in {
        fb.barycenter: f"(densities, weights=None, *, domain=None, {shared}, **options)",
        fb.distance: f"(source, target, *, domain=None, {shared}, **options)",
        fb.solve: f"(config, *, {shared})",
        fb.load_config: "(path, overrides=())",
        fb.load_result: "(directory)",
        fb.Result.density: "(self, index, t)",
        fb.Result.save: "(self, directory, *, plots=None)",
        fb.Result.plot: "(self, file=None)",
    }.items():
        assert signature(function) == expected
    options = (
        "names mass beta mobility potential bounds cells periodic degree time_cells time_degree alpha network "
        "reaction_mobility max_density obstacle method linear_solver tolerance max_iterations snapshots"
    )
    assert [name for name in [*options.split(), "bogus"] if not has_option(name)] == ["bogus"]


def test_the_command_lines_options():
    usage = subprocess.run([sys.executable, "-m", "fenicsbary", "--help"], capture_output=True, text=True, check=True)
    assert set(usage.stdout.replace(",", " ").split()) >= set(
        "-h --help --version --weights --output --set --resume --quiet".split()
    )


def test_the_configs_keys(tmp_path):
    density = "name expression file field ink mass weight beta mobility potential"
    tables = {
        "problem": "kind",
        "domain": "type bounds cells periodic radius height tube_radius file scale refine",
        "discretization": "degree time_cells time_degree",
        "density": density,
        "target": density,
        "reaction": "alpha network mobility",
        "constraints": "max_density obstacle obstacle_file",
        "solver": "method linear_solver tolerance max_iterations petsc_options",
        "output": "directory snapshots plots checkpoint_seconds",
    }
    for table, keys in tables.items():
        assert [key for key in [*keys.split(), "bogus"] if not has_key(tmp_path, table, key)] == ["bogus"]


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, fenicsbary; print(*{'numpy', 'mpi4py', 'dolfinx', 'numba'} & set(sys.modules), end='')"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == ""
