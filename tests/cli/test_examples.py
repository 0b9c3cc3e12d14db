from dataclasses import replace
from pathlib import Path

import pytest
from mpi4py import MPI

from fenicsbary import solve
from fenicsbary.cli import main
from fenicsbary.config import load_config
from fenicsbary.pipeline import prepare

FOLDER = Path(__file__).parents[2] / "examples"
EXAMPLES = sorted(FOLDER.glob("*.toml"))


def test_the_list_has_each_example_with_its_opening_comment(capsys):
    assert main(["example"]) == 0
    listed = dict(line.split(maxsplit=1) for line in capsys.readouterr().out.splitlines())
    assert {"gaussians-2d", "gaussians-3d", "shapes-3d", "cylinder", "creature"} <= set(listed)
    assert {name: f"# {about}" for name, about in listed.items()} == {
        path.stem: path.read_text("utf-8").splitlines()[0] for path in EXAMPLES
    }


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.stem)
def test_a_printed_example_is_good_input_in_any_folder(path, tmp_path, capsys, caplog):
    assert main(["example", path.stem]) == 0
    (tmp_path / "run.toml").write_text(capsys.readouterr().out, "utf-8")
    config = load_config(tmp_path / "run.toml")
    if len(config.domain.cells or ()) == 3:
        config = replace(config, domain=replace(config.domain, cells=(4, 4, 4)))
    assert min(prepare(config, MPI.COMM_SELF).plan.inputs.masses) > 0
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]


# The README's two, and the quick ones with sharp edges, whose errors are the nearest to a warning.
@pytest.mark.filterwarnings("error::fenicsbary.AccuracyWarning")
@pytest.mark.parametrize("name", ["morph", "gaussians-2d", "shapes-2d", "max-density", "solids"])
def test_an_example_converges_with_no_warning(name, caplog):
    assert solve(load_config(FOLDER / f"{name}.toml")).summary["status"] == "converged"
    assert not [record.message for record in caplog.records if record.levelname == "WARNING"]
