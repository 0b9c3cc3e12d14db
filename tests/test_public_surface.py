"""Whatever is released stays. A change here is a promise to users: add, but do not remove or rename."""

import inspect
import subprocess
import sys

import fenicsbary as fb
from fenicsbary.api.arguments import Options
from fenicsbary.cli.arguments import parser
from fenicsbary.config.schema import KEYS
from fenicsbary.methods.protocols import Record


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature(parameters))


def public(thing):
    return " ".join(name for name in dir(thing) if not name.startswith("_"))


def test_the_names():
    names = "AccuracyWarning ConvergenceWarning Field InputError Result Samples "
    names += "barycenter coordinates distance distances load_config load_result solve"
    assert public(fb) == " ".join(getattr(fb, name).__name__ for name in fb.__all__) == names
    assert public(fb.Result) == (
        "barycenter converged density distance gradient history iterations map objective plot save summary "
        "weight_gradient"
    )
    assert public(fb.Field) == "function points to_pyvista to_xarray values weights"
    assert Record._fields == ("iteration", "objective", "constraint_residual", "optimality_residual", "change")
    assert issubclass(fb.InputError, ValueError) and issubclass(fb.ConvergenceWarning, Warning)


def test_the_signatures():
    shared = "comm=None, callback=None, initial=None"
    for function, expected in {
        fb.barycenter: f"(densities, weights=None, *, domain=None, {shared}, **options)",
        fb.distance: f"(source, target, *, domain=None, {shared}, **options)",
        fb.distances: "(sources, targets=None, *, paired=False, domain=None, comm=None, **options)",
        fb.solve: f"(config, *, {shared})",
        fb.coordinates: "(target, densities, *, domain=None, comm=None, **options)",
        fb.Result.map: "(self, index, points, t=1.0)",
        fb.Result.gradient: "(self, index, *, target=False)",
        fb.Result.weight_gradient: "(self)",
        fb.load_config: "(path, overrides=())",
        fb.load_result: "(directory)",
        fb.Result.density: "(self, index, t)",
        fb.Result.save: "(self, directory, *, plots=None)",
        fb.Result.plot: "(self, file=None)",
    }.items():
        assert signature(function) == expected
    assert " ".join(Options.__annotations__) == (
        "names mass beta mobility potential bounds cells periodic degree time_cells time_degree alpha network "
        "reaction_mobility max_density obstacle method linear_solver tolerance max_iterations snapshots accuracy"
    )


def test_the_command_lines_options():
    options = {option for action in parser("run")._actions for option in action.option_strings}
    assert options == set("-h --help --version --weights --output --set --resume --quiet".split())


def test_the_configs_keys():
    density = "name expression file field index ink mass weight beta mobility potential"
    assert {table: " ".join(keys) for table, keys in KEYS.items()} == {
        "problem": "kind",
        "domain": "type bounds cells periodic radius height tube_radius file scale refine",
        "discretization": "degree time_cells time_degree",
        "density": density,
        "target": density,
        "reaction": "alpha network mobility",
        "constraints": "max_density obstacle obstacle_file",
        "solver": "method accuracy linear_solver tolerance max_iterations petsc_options",
        "output": "directory snapshots plots checkpoint_seconds",
    }


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, fenicsbary; print(*{'numpy', 'mpi4py', 'dolfinx', 'numba'} & set(sys.modules), end='')"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == ""
