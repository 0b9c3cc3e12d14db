"""mpirun across two hosts, with two ranks on each."""

import shlex
import sys

import pytest

from tests.cluster.machines import assert_same_answer, summary

# The method, an example, and what is changed in it to make it small.
CASES = {
    "box": ("fast", "gaussians-2d", "domain.cells=[6,6] discretization.degree=2"),
    "mesh": ("fast", "creature", "discretization.degree=1 discretization.time_cells=1 solver.tolerance=1e-2"),
    # With far fewer pixels, each rank would solve the whole problem and nothing would cross the network.
    "pixels": ("static", "morph", "domain.cells=[160,160]"),
}


@pytest.fixture
def across_hosts(hosts, tmp_path):
    """Run Python under mpirun, which reaches a host through this script in place of ssh."""
    branches = "".join(f'{host.name}) shift; exec {shlex.join(host.enter)} sh -c "$*";;\n' for host in hosts)
    (remote := tmp_path / "remote").write_text(f"#!/bin/sh\ncase $1 in\n{branches}esac\nexit 1\n")
    remote.chmod(0o755)
    names = ",".join(f"{host.name}:2" for host in hosts)
    command = ["mpirun", "-launcher", "rsh", "-launcher-exec", remote, "-hosts", names, "-n", 4, sys.executable]
    return lambda *arguments: hosts[0].run(*command, *arguments, cwd=tmp_path)


def test_mpi_sees_two_hosts_that_share_no_memory(across_hosts):
    script = """
from mpi4py import MPI
world = MPI.COMM_WORLD
places = world.gather((MPI.Get_processor_name(), world.Split_type(MPI.COMM_TYPE_SHARED).size))
if places: print(places)"""
    assert across_hosts("-c", script) == str([("alpha", 2)] * 2 + [("beta", 2)] * 2)


@pytest.mark.parametrize(("method", "example", "changes"), CASES.values(), ids=CASES)
def test_two_hosts_give_the_answer_of_one_rank(across_hosts, mpirun, pytestconfig, tmp_path, method, example, changes):
    settings = [f"--set={change}" for change in (f"solver.method={method}", "output.plots=false", *changes.split())]
    run = ["-m", "fenicsbary", pytestconfig.rootpath / f"examples/{example}.toml", *settings]
    alone = mpirun(1, *run, "--output", "one", cwd=tmp_path)
    assert alone.returncode == 0, alone.stderr
    across_hosts(*run, "--output", "four")
    assert (summary(tmp_path / "four")["method"], summary(tmp_path / "four")["ranks"]) == (method, 4)
    assert_same_answer(tmp_path / "four", tmp_path / "one")
