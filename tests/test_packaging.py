import os
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

from fenicsbary import __version__

ROOT = Path(__file__).parents[1]
MAPPED = ("examples", "meshes")


def build(kind, source):
    script = f"from setuptools import build_meta; build_meta.build_{kind}('dist')"
    subprocess.run([sys.executable, "-c", script], cwd=source, check=True, capture_output=True, timeout=120)
    (built,) = (source / "dist").iterdir()
    return built


def test_the_wheel_built_from_the_sdist_holds_the_whole_package_and_needs_no_symbolic_link(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "fenicsbary", source / "fenicsbary", symlinks=True)
    for name in MAPPED:
        shutil.copytree(ROOT / name, source / name)
    for path in [ROOT / "pyproject.toml", ROOT / "LICENSE", *ROOT.glob("README.md")]:
        shutil.copy(path, source)
    with tarfile.open(build("sdist", source)) as sdist:
        sdist.extractall(tmp_path, filter="data")
    with zipfile.ZipFile(build("wheel", tmp_path / f"fenicsbary-{__version__}")) as wheel:
        wheel.extractall(tmp_path / "installed")
        held = {name for name in wheel.namelist() if ".dist-info" not in name}

    assert not [path for path in (ROOT / "fenicsbary").rglob("*") if path.is_symlink()]
    walk = [entry for top in ("fenicsbary", *MAPPED) for entry in os.walk(ROOT / top)]
    wanted = {Path(folder, name) for folder, _, names in walk if "__init__.py" in names for name in names}
    assert held == {"fenicsbary/" + path.relative_to(ROOT).as_posix().removeprefix("fenicsbary/") for path in wanted}
    assert {"fenicsbary/py.typed", "fenicsbary/forms/elements.py", "fenicsbary/meshes/torus.ply"} <= held

    command = [sys.executable, "-m", "fenicsbary", "example", "shapes-3d"]
    printed = subprocess.run(command, cwd=tmp_path / "installed", capture_output=True, text=True, timeout=60).stdout
    assert f'"{tmp_path}/installed/fenicsbary/meshes/torus.ply"' in printed


def test_the_citation_names_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_the_image_is_for_the_platform_of_the_dolfinx_wheel():
    assert "platform_machine == 'x86_64'" in (ROOT / "pyproject.toml").read_text()
    assert re.findall(r"^FROM (\S+)", (ROOT / "docker/Dockerfile").read_text(), re.MULTILINE) == [
        "--platform=linux/amd64"
    ]


def test_the_dependencies_are_what_the_package_imports_and_the_manual_lists():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    names = {re.match(r"[\w-]+", line)[0] for line in project["dependencies"]} - {"dolfinx-solver-real"}
    extras = [line for extra, lines in project["optional-dependencies"].items() if extra != "dev" for line in lines]
    optional = {re.match(r"[\w-]+", line)[0] for line in extras}
    source = "".join(path.read_text("utf-8") for path in (ROOT / "fenicsbary").rglob("*.py"))
    imported = set(re.findall(r"^ *(?:from (?=\S+ import)|import )(\w+)", source, re.MULTILINE))
    brought = {"basix", "dolfinx", "ffcx", "petsc4py", "ufl", "llvmlite", "vtkmodules", "fenicsbary"}
    renamed = {"PIL": "pillow", "tomli_w": "tomli-w", "ot": "pot"}
    used = {renamed.get(name, name) for name in imported - brought - optional - sys.stdlib_module_names}
    assert names == used | {"setuptools"}  # CFFI imports it to compile the forms.
    (listed,) = re.findall(r"^pip install (cloudpickle[^`]*)", (ROOT / "docs/install.md").read_text(), re.MULTILINE)
    assert set(re.findall(r"[a-z][\w-]+", listed)) == names - {"mpi4py", "numpy"}
