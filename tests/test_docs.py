"""The manual's commands and snippets, run as a reader would: in order, in an empty folder."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import fenicsbary as fb
from docs import gallery

ROOT = Path(__file__).parents[1]
# The page on losses needs PyTorch and JAX, and is run by tests/losses/.
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - {ROOT / "docs/losses.md"})]
# These install software, or need Docker or Slurm, or are the tests and benchmarks themselves. Their syntax is checked.
ELSEWHERE = re.compile(r"^(sudo|pip|python3? -m venv|docker|srun|sbatch|make|source|\S*bin/)|benchmarks/", re.MULTILINE)


def blocks(page):
    """The language, the text, and the file that the words before it say to save it as."""
    for before, language, text in re.findall(
        r"(.*?)^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE
    ):
        yield language, text, re.search(r"[Ss]ave this as `(.+?)`", before)


def is_repeated(page, text):
    """The README's first run, on a page that does nothing with its results."""
    return page.name == "install.md" and any(text == other for _, other, _ in blocks(ROOT / "README.md"))


@pytest.mark.parametrize("page", [page for page in PAGES if any(blocks(page))], ids=lambda page: page.name)
def test_every_command_and_snippet_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    names = {}
    for language, text, saved_as in blocks(page):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)  # noqa: S102
        elif language == "toml":
            (file := Path(saved_as[1] if saved_as else "snippet.toml")).write_text(text, "utf-8")
            assert fb.load_config(file).density
        elif language == "sh":
            command = ["bash", "-en" if ELSEWHERE.search(text) or is_repeated(page, text) else "-e", "-c", text]
            process = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=280)
            assert process.returncode == 0, process.stderr
    if page.name == "tutorial.md":
        promised = re.findall(r"`((?:results|egg)/\S+)`", page.read_text("utf-8"))
        assert promised and all(Path(file).is_file() for file in promised)


def test_the_method_page_names_functions_that_exist():
    places = re.findall(r"`([\w/]+\.py)`: ((?:`\w+`(?:, )?)+)", (ROOT / "docs/method.md").read_text("utf-8"))
    assert len(places) > 15
    for file, names in places:
        defined = {getattr(node, "name", None) for node in ast.parse((ROOT / "fenicsbary" / file).read_bytes()).body}
        assert set(re.findall(r"\w+", names)) <= defined, file


def test_the_gallery_shows_every_example():
    assert set(gallery.NAMES) == {file.stem for file in ROOT.glob("examples/*.toml")}
    assert (ROOT / "docs/gallery.md").read_text("utf-8") == gallery.page()
    assert all((ROOT / f"docs/pictures/{name}.webp").is_file() for name in gallery.NAMES)
