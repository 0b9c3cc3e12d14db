"""How the stated errors of recorded trials compare with the true ones."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fenicsbary.methods.error_model import ErrorModel

from .records import Record
from .truths import RESOLUTION


class Verdict(NamedTuple):
    """Each field has an entry for each record."""

    stated: np.ndarray
    true: np.ndarray

    @classmethod
    def of(cls, model: ErrorModel, records: Sequence[Record]) -> "Verdict":
        return cls(*np.array([(record.stated(model), record.true) for record in records]).T)

    def is_under(self, share: float) -> np.ndarray:
        """A true error that the known answers cannot resolve counts as 0."""
        return (self.stated < share * self.true) & (self.true > RESOLUTION)

    @property
    def holds(self) -> np.ndarray:
        return ~self.is_under(1 / 2) & (self.stated <= 4 * np.maximum(self.true, 0.01))

    @property
    def holds_from_a_percent(self) -> np.ndarray:
        """The same bounds, with both errors raised to 1%."""
        ratios = np.maximum(self.stated, 0.01) / np.maximum(self.true, 0.01)
        return (ratios >= 1 / 2) & (ratios <= 4)

    @property
    def meets_target(self) -> bool:
        return bool(self.holds.mean() >= 19 / 20 and not self.is_under(1 / 3).any())

    def row(self, name: str) -> str:
        ratios = (self.stated / np.maximum(self.true, 0.01))[self.true > 0.01]
        spread = (
            ", ".join(f"{ratio:.2f}" for ratio in np.percentile(ratios, [0, 5, 50, 95, 100])) if len(ratios) else ""
        )
        counts = len(self.true), self.holds.sum(), self.holds_from_a_percent.sum(), self.is_under(1 / 3).sum()
        return f"| {name} | {' | '.join(map(str, counts))} | {spread} |"


def report(model: ErrorModel, records: Sequence[Record]) -> Iterator[str]:
    """The trials that miss, and then a row for each family, for each method and for all."""
    records = [record for record in records if record.trial.part == "total"]
    whole = Verdict.of(model, records)
    for record, stated, holds in zip(records, whole.stated, whole.holds):
        if not holds:
            yield f"{record.trial.name} ({record.label}) states {stated:.2g} for {record.true:.2g}"
    yield "| | trials | hold | hold from 1% | under a third | stated over true above 1%: 0, 5, 50, 95, 100% |"
    for part in ("family", "method"):
        for name in dict.fromkeys(getattr(record.trial, part) for record in records):
            yield Verdict.of(model, [r for r in records if getattr(r.trial, part) == name]).row(name)
    for kind in ("barycenter", "distance"):
        yield Verdict.of(model, [record for record in records if record.label.startswith(kind)]).row(kind)
    yield whole.row("all")
