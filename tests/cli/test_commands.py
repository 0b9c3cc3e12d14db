import json
import re

import numpy as np
import pytest
from PIL import Image

SHORT = ["--set", "solver.max_iterations=3"]
CASES = {
    "check": ["check", "run.toml", "--output", "out"],
    "default": ["run.toml"],
    "short": ["run.toml", "--output", "out", *SHORT],
    "another problem": ["run.toml", "--output", "out", "--resume", "--set", "density.2.weight=2"],
    "fixed count elsewhere": ["run.toml", "--output", "fixed", "--quiet", *SHORT, "--set", "solver.tolerance=0"],
    "fixed count resumed": ["run.toml", "--output", "fixed", "--resume", *SHORT, "--set", "solver.tolerance=0"],
    "resumed with no iteration left": ["run.toml", "--output", "out", "--resume", *SHORT],
    "resumed": ["run.toml", "--output", "out", "--resume"],
    "repeated": ["run/config.toml", "--output", "repeated"],
    "plot": ["plot", "out"],
    "files": ["left.npy", "--set", "output.plots=false", "right.npy", "--weights", "1", "3"],
}
X = (np.arange(48) + 0.5) / 48


@pytest.fixture(scope="module")
def folder(tmp_path_factory, two_blobs):
    folder = tmp_path_factory.mktemp("commands")
    (folder / "run.toml").write_text(two_blobs)
    np.save(folder / "left.npy", np.exp(-100 * (X - 0.3) ** 2))
    np.save(folder / "right.npy", np.exp(-100 * (X - 0.7) ** 2))
    return folder


@pytest.fixture(scope="module")
def outcomes(folder, batch):
    return batch(2, folder, CASES)


@pytest.fixture
def summary(folder, outcomes):
    return lambda name: json.loads((folder / name / "summary.json").read_text())


def test_a_run_reports_once_and_writes_beside_its_config(outcomes, summary):
    outcome = outcomes["default"]
    assert outcome.status == 0 and summary("run")["status"] == "converged"
    (objective,) = re.findall(r"objective +(\S+)", outcome.stdout)
    assert float(objective) == pytest.approx(0.4**2 / 8, rel=0.01)
    assert "residuals" in outcome.stderr and "residuals" not in outcome.stdout
    assert len(set(outcome.stderr.splitlines())) == len(outcome.stderr.splitlines())


def test_check_prints_size_and_memory_and_writes_nothing(outcomes):
    outcome = outcomes["check"]
    assert (outcome.status, outcome.out) == (0, {})
    assert "48 points" in outcome.stdout and "8 points" in outcome.stdout
    assert len(re.findall(r"memory +[\d.]+ [MG]B", outcome.stdout)) == 1


def test_a_run_that_falls_short_writes_results_and_says_how_to_carry_on(outcomes):
    outcome = outcomes["short"]
    assert outcome.status == 3 and {"summary.json", "checkpoint.h5"} <= set(outcome.out)
    assert (
        outcome.stderr.count("warning: not converged") == 1
        and "--resume --set solver.max_iterations=" in outcome.stderr
    )


def test_following_that_advice_gives_the_unbroken_run(outcomes, summary):
    assert outcomes["resumed"].status == 0 and "checkpoint.h5" not in outcomes["resumed"].out
    assert summary("out")["iterations"] == summary("run")["iterations"]
    assert summary("out")["objective"] == pytest.approx(summary("run")["objective"], rel=1e-8)


def test_the_checkpoint_of_another_problem_is_refused_with_what_differs(outcomes):
    outcome = outcomes["another problem"]
    assert outcome.status == 2 and "density.2.weight" in outcome.stderr and outcome.out == outcomes["short"].out


def test_a_fixed_count_succeeds_and_keeps_its_checkpoint_and_quiet_leaves_only_the_summary(outcomes, summary, folder):
    outcome = outcomes["fixed count elsewhere"]
    assert (outcome.status, summary("fixed")["iterations"]) == (0, 3)
    assert outcome.stderr == ""
    assert "3 iterations" in outcome.stdout and (folder / "fixed/checkpoint.h5").exists()


def test_a_run_resumed_with_no_iteration_left_ends_as_it_did(outcomes):
    fixed, short = outcomes["fixed count resumed"], outcomes["resumed with no iteration left"]
    assert (fixed.status, short.status) == (0, 3) and "warning" not in fixed.stderr
    assert "not converged in 3 iterations. " in short.stderr and "--resume --set" in short.stderr


def test_the_saved_config_repeats_the_run(summary):
    assert summary("repeated")["objective"] == pytest.approx(summary("run")["objective"], rel=1e-12)


def test_plot_draws_a_run_that_drew_nothing(outcomes, folder):
    assert "overview.png" not in outcomes["resumed"].out
    assert outcomes["plot"].status == 0 and outcomes["plot"].stdout.count("overview.png") == 1
    assert np.asarray(Image.open(folder / "out" / "overview.png")).std() > 0


def test_files_with_no_config_meet_at_their_weighted_mean(outcomes, folder):
    assert outcomes["files"].status == 0
    assert np.average(X, weights=np.load(folder / "results" / "barycenter.npy")) == pytest.approx(0.6, abs=0.003)
