"""Least squares for the constants of the error model, on recorded trials. Nothing is solved here."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from fenicsbary.methods.error_model import ErrorModel

from .records import Record
from .truths import RESOLUTION

# The stated error should be between half and four times the true one. This is the geometric middle.
AIM = 2**0.5
# A run stops on the iteration's error, so that part aims this much higher.
SAFETY = 2
# To overstate an error that is well below this does little harm.
HARMLESS = 0.004
# A weak pull towards 1 settles the constants that the trials leave open.
PULL = 0.05


def misfits(model: ErrorModel, records: Sequence[Record]) -> np.ndarray:
    """The logarithm of each stated error over its aim, with penalties from a little inside the target's bounds.

    The penalty for overstating is bounded, since a true error can be tiny by luck when its causes cancel.
    """
    stated = np.array([record.stated(model) for record in records])
    true = np.array([record.true * (SAFETY if record.trial.part == "iteration" else 1) for record in records])
    floor = np.where(stated < AIM * true, RESOLUTION, HARMLESS)
    ratios = np.log((stated + floor) / (AIM * true + floor))
    under = np.log((0.75 * true + RESOLUTION) / (stated + RESOLUTION)).clip(0)
    over = np.log((stated / (2.8 * np.maximum(true, 0.01))).clip(1))
    return np.sign(ratios) * np.linalg.norm([0.4 * ratios, 2 * under, np.tanh(2 * over)], axis=0)


def in_use(model: ErrorModel, records: Sequence[Record]) -> list[str]:
    """The constants that the errors of these records depend on."""
    return [name for name, value in asdict(model).items() if _moved(model, records, name, value / 2, 0)]


def fitted(model: ErrorModel, records: Sequence[Record]) -> ErrorModel:
    """From `model` as the start, and rounded to two digits. The constants that are not in use stay."""
    names = in_use(model, records)

    def with_logs(logs: np.ndarray) -> ErrorModel:
        return replace(model, **dict(zip(names, np.exp(logs).tolist())))

    start = np.log([getattr(model, name) for name in names])
    logs = least_squares(lambda x: np.r_[misfits(with_logs(x), records), PULL * x], start, bounds=(-12, 6), ftol=1e-5).x
    return replace(model, **{name: float(f"{value:.2g}") for name, value in zip(names, np.exp(logs))})


def ablation(model: ErrorModel, records: Sequence[Record]) -> Iterator[str]:
    """Each factor is set to 0 and the others are refitted. A term should go if that costs under a tenth."""
    yield "| constant | trials that it moves by a tenth | their misfit without it, over that with it |"
    for name in (name for name in in_use(model, records) if not name.endswith("power")):
        served = _moved(model, records, name, 0.0, 0.1)
        kinds = {type(record.indicators) for record in served}
        if not served:
            yield f"| {name} | 0 | |"
            continue
        without = fitted(replace(model, **{name: 0.0}), [r for r in records if type(r.indicators) in kinds])
        ratio = np.sum(misfits(without, served) ** 2) / np.sum(misfits(model, served) ** 2)
        yield f"| {name} | {len(served)} | {ratio:.2f} |"


def rewrite(file: Path, model: ErrorModel) -> None:
    """Put these constants in the place of the defaults that `file` gives the fields."""
    text = file.read_text("utf-8")
    for name, value in asdict(model).items():
        text, count = re.subn(rf"(?m)^(    {name}: float = )\S+", rf"\g<1>{value!r}", text)
        if count != 1:
            raise ValueError(f"{file} has no line for {name}")
    file.write_text(text, "utf-8")


def _moved(model: ErrorModel, records: Sequence[Record], name: str, value: float, share: float) -> list[Record]:
    """The records whose stated error changes by more than this share if the constant takes this value."""
    other = replace(model, **{name: value})
    return [r for r in records if abs(r.stated(other) - r.stated(model)) > share * r.stated(model)]
