import math
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from fenicsbary.cli import progress
from fenicsbary.methods.protocols import Progress, Record


@given(st.floats(0.6, 4), st.integers(2, 200), st.integers(1, 1000))
def test_the_iterations_left_are_exact_for_a_power_law(order, done, left):
    errors = [n**-order for n in range(1, done + 1)]
    assert progress.iterations_left(errors, (done + left) ** -order) == pytest.approx(left, rel=1e-6)


def test_an_error_that_rests_near_its_goal_foretells_a_few_times_the_work_so_far():
    assert 60 < progress.iterations_left([0.03] * 60, 0.01) < 600


@given(st.lists(st.floats(min_value=0) | st.just(math.nan), min_size=1, max_size=6), st.floats(0, 1))
def test_no_history_breaks_the_estimate(errors, tolerance):
    assert progress.iterations_left(errors, tolerance) >= 0


def shown(monkeypatch, capsys, terminal):
    """1000 iterations of one second each."""
    clock = iter(range(2000))
    with monkeypatch.context() as patch:
        patch.setattr(progress.time, "monotonic", lambda: next(clock))
        patch.setattr(sys.stderr, "isatty", lambda: terminal)
        patch.setenv("COLUMNS", "80")
        display = progress.Display(max_iterations=1000)
        for n in range(1, 1001):
            display.show(Progress(None, 2, 2, [Record(n, 0.01234, 1 / n, 2 / n, 0)], 2 / n, 0, None, None, 0))
        display.close()
    return capsys.readouterr().err


def test_a_terminal_gets_one_line_with_the_time_left_and_is_left_clean(monkeypatch, capsys):
    text = shown(monkeypatch, capsys, terminal=True)
    assert "\n" not in text and text.endswith("\r\x1b[K")
    assert "iteration 900  J 0.01234  residuals 1.1e-03 2.2e-03  100 s left\r" in text


def test_no_time_is_foretold_before_the_first_estimate(capsys):
    display = progress.Display(max_iterations=1000)
    for n in range(1, 9):
        display._due = 0
        display.show(Progress(None, 2, 2, [Record(n, 0.01234, 1 / n, 2 / n, 0)], 1.0, 0.01, None, None, 0))
    text = capsys.readouterr().err
    assert "iteration 8" in text and "left" not in text


def test_a_log_gets_few_plain_lines(monkeypatch, capsys):
    text = shown(monkeypatch, capsys, terminal=False)
    assert 10 < text.count("\n") < 40 and "\r" not in text and "\x1b" not in text
