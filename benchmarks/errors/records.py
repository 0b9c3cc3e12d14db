"""What is kept of a trial: the indicators that its run measured, and its true error."""

import json
import logging
import math
import pkgutil
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, fields
from logging.handlers import BufferingHandler
from pathlib import Path
from typing import Any, NamedTuple

from fenicsbary.methods import error_model
from fenicsbary.methods.error_model import ErrorModel, Indicators

from .trials import Trial, solve, true_error


class Record(NamedTuple):
    trial: Trial
    label: str
    indicators: Indicators
    true: float

    def stated(self, model: ErrorModel) -> float:
        errors = self.indicators.errors(model)
        # The difference from a run with more time cells also holds what the iteration has left.
        return (
            math.hypot(errors.iteration, errors.time) if self.trial.part == "time" else getattr(errors, self.trial.part)
        )


def measured(trial: Trial) -> Record:
    """Run the trial. The last indicators that the run logs are those of its answer."""
    with warnings.catch_warnings(action="ignore"):
        problem, options, is_distance = trial.draw()
        with _logged() as log:
            result = solve(problem, options, is_distance)
        true = true_error(problem, options, result, trial.part)
    record = Record(trial, f"{result.summary['kind']}, {problem.label}", log[-1].args[0], true)
    # What binning samples loses comes on top, and is not fitted.
    excess = result.summary["errors"]["total"] - record.indicators.errors(error_model.FITTED).total
    if excess < 0 or (excess and trial.family != "samples"):
        raise RuntimeError(f"{trial.name} states an error that does not follow from its indicators")
    return record


def collected(trials: Sequence[Trial], file: Path) -> list[Record]:
    """A trial is run, and added to `file`, unless that has it with all of today's indicators."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.touch()
    rows = {row["trial"]: row for row in map(json.loads, file.read_text().splitlines())}
    kept = {trial: record for trial in trials if (record := _read(trial, rows.get(trial.name)))}
    print(f"{len(kept)} of {len(trials)} trials are in {file}.", flush=True)
    for trial in trials:
        if trial not in kept:
            kept[trial] = record = measured(trial)
            kind = type(record.indicators)
            row = {"trial": trial.name, "label": record.label, "true": record.true}
            row |= {"kind": f"{kind.__module__}:{kind.__name__}", "indicators": asdict(record.indicators)}
            with file.open("a") as stream:
                print(json.dumps(row), file=stream)
    return [kept[trial] for trial in trials]


def _read(trial: Trial, row: dict[str, Any] | None) -> Record | None:
    if row is None:
        return None
    try:
        kind = pkgutil.resolve_name(row["kind"])
        indicators = kind(**{field.name: row["indicators"][field.name] for field in fields(kind)})
    except (ImportError, AttributeError, KeyError):  # The indicators have changed since.
        return None
    return Record(trial, row["label"], indicators, row["true"])


@contextmanager
def _logged() -> Iterator[list[logging.LogRecord]]:
    error_model.log.setLevel(logging.DEBUG)
    error_model.log.addHandler(handler := BufferingHandler(10**6))
    try:
        yield handler.buffer
    finally:
        error_model.log.removeHandler(handler)
        error_model.log.setLevel(logging.NOTSET)
