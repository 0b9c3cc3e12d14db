"""Every kind of bad input, through the command line, on one rank and on two."""

import nibabel
import numpy as np
import pytest
import trimesh
from PIL import Image

PLAIN = ["run.toml", "--output", "out"]


def changed(override):
    return [*PLAIN, "--set", override]


def files(*names):
    return [*names, "--output", "out"]


# The arguments, and words that the message must hold.
CASES = {
    "missing config": (files("nowhere.toml"), "nowhere.toml"),
    "empty config": (files("empty.toml"), "no density"),
    "cut-off config": (files("cut.toml"), "cut.toml"),
    "folder as config": (files("out"), "out"),
    "image as config": (files("good.png"), "at least one more"),
    "config among files": (files("chek", "run.toml"), "run.toml is a config"),
    "no arguments": ([], "--help"),
    "unknown option": ([*PLAIN, "--quite"], "--quite"),
    "weights with a config": ([*PLAIN, "--weights", "1", "2"], "--weights"),
    "too few weights": ([*files("good.png", "good.png"), "--weights", "1"], "2 files but 1"),
    "negative weight": ([*files("good.png", "good.png"), "--weights", "2", "-1"], "weight = -1"),
    "unknown example": (["example", "gausians-2d"], 'Did you mean "gaussians-2d"'),
    "plot of no results": (["plot", "nowhere"], "nowhere"),
    "resume with no checkpoint": ([*PLAIN, "--resume"], "no checkpoint"),
    "misspelt key": (files("misspelt.toml"), 'Did you mean "cells"'),
    "misspelt override": (changed("solver.tolerence=1"), 'Did you mean "tolerance"'),
    "wrong type": (changed("discretization.degree=high"), "run.toml: discretization.degree"),
    "out of range": (changed("discretization.degree=7"), "from 1 to 6"),
    "key of another domain": (changed("domain.radius=2"), "domain.radius does not apply"),
    "open cylinder": ([*files("shape.toml"), "--set", "domain.type=cylinder"], "at least [3, 1]"),
    "mesh with no file": (files("no-mesh.toml"), "domain.file"),
    "outside the whitelist": (changed("density.2.expression=open('f')"), "density.2.expression"),
    "NaN expression": (changed("density.2.expression=sqrt(x - 0.5)"), 'run.toml: density "2"'),
    "negative expression": (changed("density.2.expression=x - 0.5"), "negative"),
    "zero on the domain": (changed("density.2.expression=x > 2"), "zero"),
    "zero on a component": (files("components.toml"), "component"),
    "too large": (changed("domain.cells=[1000000000]"), "memory"),
    "above the cap": (changed("constraints.max_density=1"), "max_density"),
    "inside an obstacle": (changed("constraints.obstacle=x < 0.4"), "obstacle"),
    "ragged network": ([*changed("reaction.network=[[1], [-1, 0]]"), "--set", "reaction.alpha=1"], "network"),
    "check of bad input": (["check", *changed("density.2.expression=x > 2")], "zero"),
    "NaN array": (files("good.npy", "nan.npy"), "nan"),
    "negative array": (files("good.npy", "negative.npy"), "negative"),
    "blank image": (files("good.png", "blank.png"), "blank"),
    "unknown kind of file": (files("good.png", "notes.docx"), "notes.docx"),
    "image as domain": (files("domain-good.png.toml"), "good.png"),
    "output is a file": (["run.toml", "--output", "good.png"], "good.png"),
    "output under a file": (["run.toml", "--output", "good.png/results"], "good.png"),
    "output is read-only": (["run.toml", "--output", "/proc/fenicsbary"], "/proc/fenicsbary"),
}
FAULTS = ("missing", "empty", "cut", "wrong")
for fault in FAULTS:
    for suffix in ("png", "npy", "nii", "stl"):
        CASES[f"{fault} {suffix}"] = (files(f"good.{suffix}", f"{fault}.{suffix}"), f"{fault}.{suffix}")
    CASES[f"{fault} domain"] = (files(f"domain-{fault}.ply.toml"), f"{fault}.ply")


def write_inputs(folder, config):
    noise = np.random.default_rng(0).uniform(0.5, 1, (16, 16))
    Image.fromarray((255 * noise).astype(np.uint8)).save(folder / "good.png")
    Image.new("LA", (16, 16)).save(folder / "blank.png")
    np.save(folder / "good.npy", noise)
    np.save(folder / "nan.npy", np.where(noise > 0.9, np.nan, noise))
    np.save(folder / "negative.npy", noise - 0.7)
    nibabel.save(nibabel.Nifti1Image(noise.reshape(4, 8, 8), np.eye(4)), folder / "good.nii")
    cube = trimesh.creation.box()
    cube.export(folder / "good.stl")
    cube.export(folder / "good.ply")
    (cube + cube.copy().apply_translation([3, 0, 0])).export(folder / "components.ply")
    (folder / "notes.docx").write_text("some words")
    for suffix in ("png", "npy", "nii", "stl", "ply"):
        whole = (folder / f"good.{suffix}").read_bytes()
        (folder / f"empty.{suffix}").touch()
        (folder / f"cut.{suffix}").write_bytes(whole[: 3 * len(whole) // 4])
        (folder / f"wrong.{suffix}").write_text("<html><body>Not found</body></html>\n" * 20)

    def on_mesh(file):
        return f'domain.file = "{file}"\n[[density]]\nexpression = "1"\n[[density]]\nexpression = "x < 2"\n'

    configs = {f"domain-{file}": on_mesh(file) for file in ["good.png", *(f"{fault}.ply" for fault in FAULTS)]}
    configs |= {"run": config, "empty": "", "cut": config[:22], "components": on_mesh("components.ply")}
    uniform = '\n[[density]]\nexpression = "1"'
    configs |= {"shape": "domain.cells = [2, 4]" + uniform, "no-mesh": 'domain.type = "mesh"' + uniform}
    for name, text in (configs | {"misspelt": config.replace("\ncells", "\ncels")}).items():
        (folder / f"{name}.toml").write_text(text)


@pytest.fixture(scope="module", params=[1, 2], ids=["one rank", "two ranks"])
def outcomes(request, tmp_path_factory, batch, two_blobs):
    folder = tmp_path_factory.mktemp("bad")
    write_inputs(folder, two_blobs)
    return batch(request.param, folder, {"good": PLAIN} | {name: [*case[0], "--quiet"] for name, case in CASES.items()})


@pytest.mark.parametrize("name", CASES)
def test_bad_input_gets_status_2_and_one_message_and_leaves_earlier_results(outcomes, name):
    outcome = outcomes[name]
    assert (outcome.status, outcome.stdout) == (2, ""), outcome.stderr
    cause, cure = outcome.stderr.splitlines()
    assert cause.startswith("error: ") and cure.startswith("  ")
    assert CASES[name][1] in outcome.stderr
    assert "summary.json" in outcome.out and outcome.out == outcomes["good"].out
