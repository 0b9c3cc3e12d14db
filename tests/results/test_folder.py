import json
import logging
import os
from itertools import count
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI

from fenicsbary.errors import InputError
from fenicsbary.results.folder import MANIFEST, locate, publish, require_inputs_safe, require_writable, staging

CORE = ("summary.json", "solution.h5", "solution.xdmf", "config.toml")


def write(directory, text, names=CORE, inputs=()):
    with staging(directory, MPI.COMM_SELF) as stage:
        for name in names:
            (stage / name).write_text(text)
        return publish(directory, inputs)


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
