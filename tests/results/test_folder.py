import json
import logging
import os
from dataclasses import replace
from itertools import count
from pathlib import Path

import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from fenicsbary.errors import InputError
from fenicsbary.formats.grid import polygons
from fenicsbary.formats.meshes import write_grid
from fenicsbary.results.folder import MANIFEST, locate, publish, require_inputs_safe, require_writable, staging

CORE = ("summary.json", "solution.h5", "solution.xdmf", "config.toml")


def write(directory, text, names=CORE, inputs=()):
    with staging(directory, MPI.COMM_SELF) as stage:
        for name in names:
            (stage / name).write_text(text)
        return publish(stage, inputs)


def contents(directory):
    return {path.name: path.read_text() for path in directory.iterdir() if path.name != MANIFEST}


class Killed(BaseException):
    pass


def test_a_kill_at_any_step_leaves_one_whole_result(tmp_path, monkeypatch):
    outcomes = set()
    for fatal in count():
        directory, calls = tmp_path / str(fatal), count()
        write(directory, "old", (*CORE, "barycenter.png"))

        def mortal(function, fatal=fatal, calls=calls):
            def call(*arguments, **keywords):
                # Every later step fails too, so that no clean-up runs.
                if next(calls) >= fatal:
                    raise Killed
                return function(*arguments, **keywords)

            return call

        with monkeypatch.context() as patch:
            for name in ("rename", "replace", "unlink", "rmdir", "mkdir", "fsync"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            try:
                write(directory, "new")
                break
            except Killed:
                pass
        (whole,) = {locate(directory, name).read_text() for name in CORE}
        outcomes.add(whole)
        if (directory / "summary.json").exists():
            assert {path.read_text() for path in directory.glob("[!.]*")} == {(directory / "summary.json").read_text()}
        write(directory, "next")
        assert contents(directory) == dict.fromkeys(CORE, "next")
    assert outcomes == {"old", "new"}


NAMES = st.sampled_from([*CORE, "barycenter.png", "barycenter-2.png", "barycenter.nii.gz", "notes.txt"])


@settings(max_examples=25)
@given(st.lists(st.one_of(NAMES, st.sets(NAMES, min_size=1)), max_size=8))
def test_nothing_that_the_user_wrote_is_ever_lost(tmp_path_factory, steps):
    directory, mine = tmp_path_factory.mktemp("shared"), set()
    for number, step in enumerate(steps):
        if isinstance(step, str):
            mine -= {contents(directory).get(step)}
            (directory / step).write_text(f"mine {number}")
            mine.add(f"mine {number}")
        else:
            files = write(directory, f"run {number}", step)
            assert [file.read_text() for file in files] == [f"run {number}"] * len(step)
            assert set(contents(directory).values()) == mine | {f"run {number}"}


def test_the_users_config_stays_under_its_name(tmp_path, caplog):
    (tmp_path / "config.toml").write_text("mine")
    for text in ("first", "second"):
        with caplog.at_level(logging.WARNING):
            write(tmp_path, text, ["config.toml"])
        assert contents(tmp_path) == {"config.toml": "mine", "config-2.toml": text}
    assert "config-2.toml" in caplog.text


def test_an_earlier_output_that_is_now_an_input_stays(tmp_path):
    write(tmp_path, "first", ["barycenter.png"])
    write(tmp_path, "second", ["barycenter.png"], inputs=[tmp_path / "barycenter.png"])
    write(tmp_path, "third", ["history.csv"])
    assert contents(tmp_path) == {"barycenter.png": "first", "history.csv": "third"}


def xdmf(path, value):
    grid = polygons(np.eye(3), [0, 1, 2])
    write_grid(path, replace(grid, cell_fields={"f": np.array([value], float)}))


def publish_xdmf(directory, value, name="barycenter.xdmf", inputs=()):
    """And give the value that each XDMF file in the folder then shows to another program."""
    with staging(directory, MPI.COMM_SELF) as stage:
        xdmf(stage / name, value)
        publish(stage, inputs)
    return {path.name: meshio.read(path).cell_data["f"][0][0] for path in directory.glob("*.xdmf")}


def test_an_xdmf_file_follows_its_data_to_another_name(tmp_path):
    (tmp_path / "barycenter.h5").write_text("mine")
    for value in (1, 2):
        assert publish_xdmf(tmp_path, value) == {"barycenter.xdmf": value}
    assert (tmp_path / "barycenter.h5").read_text() == "mine"


def test_the_data_of_an_input_or_of_the_users_copy_stay(tmp_path):
    publish_xdmf(tmp_path, 1)
    kept = {"barycenter.xdmf": 1}
    assert publish_xdmf(tmp_path, 2, inputs=[tmp_path / "barycenter.xdmf"]) == kept | {"barycenter-2.xdmf": 2}
    (tmp_path / "barycenter-2.xdmf").rename(tmp_path / "mine.xdmf")
    assert publish_xdmf(tmp_path, 3) == kept | {"mine.xdmf": 2, "barycenter-2.xdmf": 3}


@pytest.mark.parametrize("is_edited", [False, True])
def test_the_users_solution_is_set_aside_with_its_data(is_edited, tmp_path):
    if is_edited:
        publish_xdmf(tmp_path, 1, "solution.xdmf")
        (tmp_path / "solution.xdmf").write_text((tmp_path / "solution.xdmf").read_text() + "<!-- mine -->")
    else:
        xdmf(tmp_path / "solution.xdmf", 1)
    for value in (2, 3):
        assert publish_xdmf(tmp_path, value, "solution.xdmf") == {"solution.xdmf": value, "solution-2.xdmf": 1}


def test_a_folder_whose_solution_h5_another_xdmf_file_needs_is_refused(tmp_path):
    xdmf(tmp_path / "solution.xdmf", 1)
    mine = (tmp_path / "solution.xdmf").rename(tmp_path / "mine.xdmf")
    for inputs, message in (([mine], r"solution\.h5 is an input"), ([], r"mine\.xdmf has its data in")):
        with pytest.raises(InputError, match=message):
            require_inputs_safe(tmp_path, inputs, MPI.COMM_SELF)


def test_an_input_with_a_fixed_name_is_refused(tmp_path):
    write(tmp_path, "first")
    with pytest.raises(InputError, match=r"solution\.xdmf is an input"):
        require_inputs_safe(tmp_path, [tmp_path / "solution.xdmf"], MPI.COMM_SELF)


def test_a_manifest_cannot_reach_outside_its_folder(tmp_path):
    write(tmp_path / "a", "theirs", ["x"])
    (tmp_path / "b").mkdir()
    marks = json.loads((tmp_path / "a" / MANIFEST).read_text())
    (tmp_path / "b" / MANIFEST).write_text(json.dumps({"../a/x": marks["x"]}))
    write(tmp_path / "b", "new")
    assert (tmp_path / "a" / "x").exists()


def test_asking_whether_a_folder_is_writable_changes_nothing(tmp_path):
    require_writable(tmp_path / "new" / "deeper", MPI.COMM_SELF)
    assert not list(tmp_path.iterdir())
    (tmp_path / "file").touch()
    (tmp_path / "link").symlink_to("nowhere")
    for name in ("file", "file/below", "link", "x" * 300):
        with pytest.raises(InputError, match="cannot write to"):
            require_writable(Path(tmp_path, name), MPI.COMM_SELF)
