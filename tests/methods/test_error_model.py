"""The command that fits the error model: what it records, what it fits and what it writes."""

import runpy
import shutil
from dataclasses import asdict, replace

import numpy as np
import pytest

from benchmarks.errors import records
from benchmarks.errors.fit import AIM, fitted, rewrite
from benchmarks.errors.records import Record, collected
from benchmarks.errors.trials import trials
from benchmarks.errors.verdict import Verdict
from fenicsbary.methods import error_model
from fenicsbary.methods.error_model import FITTED
from fenicsbary.methods.static.pixels.errors import LineIndicators

HISTOGRAMS = [trial for trial in trials([0], ["static"]) if trial.family == "histograms"]


def test_the_fit_finds_the_constants_behind_the_true_errors_and_leaves_the_others():
    right = replace(FITTED, line_slopes=0.5, line_ambiguity=7.0, line_binning=2.0)
    found = [LineIndicators(*row) for row in 10 ** np.random.default_rng(0).uniform(-3, -1, (200, 3))]
    model = fitted(FITTED, [Record(HISTOGRAMS[0], "", each, each.errors(right).total / AIM) for each in found])
    assert asdict(model) == pytest.approx(asdict(right), rel=0.03)


def test_the_rewritten_file_holds_the_new_constants(tmp_path):
    model = replace(FITTED, **{name: 3 * value for name, value in asdict(FITTED).items()})
    shutil.copy(error_model.__file__, file := tmp_path / "copy.py")
    rewrite(file, model)
    assert asdict(runpy.run_path(str(file))["FITTED"]) == asdict(model)


def test_a_trial_is_run_once_and_then_read_back(tmp_path, monkeypatch):
    first = collected(HISTOGRAMS, tmp_path / "records.jsonl")
    monkeypatch.delattr(records, "measured")
    assert collected(HISTOGRAMS, tmp_path / "records.jsonl") == first


def test_a_stated_error_holds_between_half_and_four_times_the_true_one_or_a_percent():
    verdict = Verdict(np.array([0.049, 0.051, 0.39, 0.41, 0.039, 0.041, 0]), np.array([0.1] * 4 + [0.001] * 3))
    assert verdict.holds.tolist() == [False, True, True, False, True, False, False]
    assert not verdict.meets_target
