"""Two hosts joined by a virtual cable, and a Slurm that has them as its nodes.

Nothing here undoes what it makes. run.sh starts pytest in namespaces of its own, and all of it ends with them.
"""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cluster.machines import ADDRESSES, Host, Slurm, wait_for

# Without run.sh, these fixtures would change the real machine.
collect_ignore_glob = [] if "FENICSBARY_CLUSTER" in os.environ else ["*.py"]


@pytest.fixture(scope="session")
def hosts():
    assert "FENICSBARY_CLUSTER" in os.environ, "start these tests with `make test-cluster` or tests/cluster/run.sh"
    folder = Path(os.environ["FENICSBARY_CLUSTER"])
    names = {"localhost": "127.0.0.1"} | ADDRESSES
    (folder / "hosts").write_text("".join(f"{address} {name}\n" for name, address in names.items()))
    subprocess.run(["mount", "--bind", folder / "hosts", "/etc/hosts"], check=True)

    first, second = pair = [Host(name) for name in ADDRESSES]
    ends = [["name", "eth0", "netns", str(host.pid)] for host in pair]
    subprocess.run(["ip", "link", "add", *ends[0], "type", "veth", "peer", *ends[1]], check=True)
    for host in pair:
        host.run("ip", "address", "add", f"{ADDRESSES[host.name]}/24", "dev", "eth0")
        host.run("ip", "link", "set", "eth0", "up")
        host.run("ip", "link", "set", "lo", "up")
    # MPI passes over an interface that the kernel has not yet marked as up.
    wait_for("the link", lambda: all(host.run("cat", "/sys/class/net/eth0/operstate") == "up" for host in pair))
    return first, second


@pytest.fixture(scope="session")
def slurm_cluster(hosts):
    return Slurm(Path(os.environ["FENICSBARY_CLUSTER"], "slurm"), hosts)


@pytest.fixture
def slurm(slurm_cluster, tmp_path):
    """pytest shows what this prints if the test fails, and the files are gone by then."""
    yield slurm_cluster
    slurm_cluster.run("scancel", "--user", "root")
    for log in [*tmp_path.glob("slurm-*.out"), *slurm_cluster.folder.glob("*.log")]:
        print(f"--- {log.name}\n{log.read_text()}", file=sys.stderr)
