import json
from pathlib import Path
from types import SimpleNamespace

import pytest


@pytest.fixture(scope="session")
def batch(mpirun):
    """Run named argument lists in turn, in `folder`. Each one's output is that of all ranks together."""

    def run(ranks, folder, cases):
        (folder / "cases.json").write_text(json.dumps(cases))
        process = mpirun(ranks, Path(__file__).with_name("batch.py"), cwd=folder)
        assert (process.returncode, process.stdout, process.stderr) == (0, "", "")
        by_rank = [json.loads((folder / f"rank-{rank}.json").read_text()) for rank in range(ranks)]
        outcomes = {}
        for name in cases:
            (status,) = {rank[name]["status"] for rank in by_rank}
            streams = {stream: "".join(rank[name][stream] for rank in by_rank) for stream in ("stdout", "stderr")}
            outcomes[name] = SimpleNamespace(status=status, out=by_rank[0][name]["out"], **streams)
        return outcomes

    return run


@pytest.fixture(scope="session")
def two_blobs():
    """Translates on a line, at 0.3 and 0.7: their barycenter lies at the weighted mean, and J = 0.02 per unit mass."""
    return """\
[domain]
bounds = [[0, 1]]
cells = [12]

[discretization]
degree = 4
time_cells = 2

[[density]]
expression = "exp(-100*(x - 0.3)**2)"
mass = 1

[[density]]
expression = "exp(-100*(x - 0.7)**2)"
mass = 1

[output]
plots = false
"""
