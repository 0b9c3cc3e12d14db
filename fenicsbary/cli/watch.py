"""What the command line does after each iteration: show progress, write checkpoints, stop on a signal."""

import math
import time
from pathlib import Path
from typing import Self

from mpi4py import MPI

from fenicsbary.cli.messages import log
from fenicsbary.cli.progress import Display
from fenicsbary.cli.signals import Signals
from fenicsbary.errors import InputError
from fenicsbary.methods.protocols import Progress
from fenicsbary.problem.config import Config
from fenicsbary.results.checkpoint import write_checkpoint
from fenicsbary.runtime.ranks import allreduce


class Watch:
    """The solver's observer."""

    def __init__(self, config: Config, directory: Path, comm: MPI.Intracomm, signals: Signals, quiet: bool) -> None:
        self._config, self._directory, self._comm, self._signals = config, directory, comm, signals
        self._display = Display(config.solver.max_iterations) if comm.rank == 0 and not quiet else None
        self._last_checkpoint = time.monotonic()
        self.signal = 0  # the same on every rank
        self.error = self.goal = math.inf
        self.has_written = False  # any checkpoint
        self.is_saved = False  # the latest iterate

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._display:
            self._display.close()

    def __call__(self, progress: Progress) -> bool:
        if self._display:
            self._display.show(progress)
        # Signals reach the ranks at different moments, and their clocks differ.
        signal, age = allreduce(self._comm, [self._signals.received, time.monotonic() - self._last_checkpoint], MPI.MAX)
        self.signal, self.error, self.goal, self.is_saved = int(signal), progress.error, progress.goal, False
        is_last = progress.level == progress.levels and len(progress.history) >= self._config.solver.max_iterations
        if self.signal or is_last or age >= self._config.output.checkpoint_seconds:
            self._checkpoint(progress)
        return bool(self.signal)

    def _checkpoint(self, progress: Progress) -> None:
        try:
            write_checkpoint(self._directory, progress)
            self.has_written = self.is_saved = True
        except InputError as error:
            # The disk may have room again by the time the results are due.
            log.warning(f"no checkpoint was written: {error}")
        self._last_checkpoint = time.monotonic()
