"""The progress line, with the time left."""

import math
import shutil
import sys
import time
from array import array
from collections.abc import Sequence

from fenicsbary.cli.messages import ERASE_LINE
from fenicsbary.cli.streams import tell
from fenicsbary.methods.protocols import Progress

# The least order of a power law. An estimated error rests for a while now and then, which foretells no run of hours.
_SLOWEST = 0.6


class Display:
    """One line redrawn on a terminal. In a log, lines that grow rarer as the run goes on."""

    def __init__(self, max_iterations: int) -> None:
        self._max_iterations = max_iterations
        self._terminal = sys.stderr.isatty()
        self._start = self._level_start = self._due = time.monotonic()
        self._level = 0
        self._errors = array("d")  # the least so far, for each iteration seen on this level

    def show(self, progress: Progress) -> None:
        now = time.monotonic()
        if progress.level != self._level:
            self._level, self._level_start, self._errors = progress.level, now, array("d")
        self._errors.append(min([progress.error, *self._errors[-1:]]))
        if now < self._due:
            return
        line = self._line(progress, now - self._level_start)
        if self._terminal:
            self._due = now + 0.1
            tell(ERASE_LINE + line[: shutil.get_terminal_size().columns - 1], end="")
        else:
            self._due = now + min(max((now - self._start) / 4, 2), 120)
            tell(line)

    def close(self) -> None:
        if self._terminal:
            tell(ERASE_LINE, end="")

    def _line(self, progress: Progress, seconds: float) -> str:
        last = progress.history[-1]
        line = (
            f"level {progress.level}/{progress.levels}  iteration {last.iteration}  J {last.objective:.4g}  "
            f"residuals {last.constraint_residual:.1e} {last.optimality_residual:.1e}"
        )
        # An error of 1 stands for none having been estimated yet.
        if progress.level < progress.levels or len(self._errors) < 4 or self._errors[-1] >= 1:
            return line
        left = min(iterations_left(self._errors, progress.goal), self._max_iterations - last.iteration)
        return f"{line}  {duration(left * seconds / (len(self._errors) - 1))} left"


def iterations_left(errors: Sequence[float], tolerance: float) -> float:
    """Carry on the power law that the errors followed over their latter half, as first-order methods tend to."""
    count, half, order = len(errors), max(1, len(errors) // 2), _SLOWEST
    if errors[-1] <= tolerance:
        return 0
    if tolerance == 0 or not errors[-1] < math.inf:
        return math.inf
    if errors[-1] < errors[half - 1] < math.inf:
        order = max(math.log(errors[half - 1] / errors[-1]) / math.log(count / half), _SLOWEST)
    return count * math.expm1(min(math.log(errors[-1] / tolerance) / order, 100))


def duration(seconds: float) -> str:
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
