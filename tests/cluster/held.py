"""Stands in for `python -m fenicsbary`, and waits at one iteration until a signal comes.

A small problem thus outlasts any time limit, on a machine of any speed, and uses no processor meanwhile.
It is started with SIGTERM blocked, so that on a slow machine the signal waits for that iteration too.
"""

import os
import signal
import sys
import time
from pathlib import Path

from fenicsbary.cli import main
from fenicsbary.cli.launch import start_mpi

start_mpi()

from fenicsbary.cli.watch import Watch  # noqa: E402

observe = Watch.__call__


def hold(watch, progress):
    if (progress.level, len(progress.history)) == (progress.levels, int(os.environ["HELD_AT"])):
        Path("held").touch()
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGTERM})
        while not watch._signals.received:
            time.sleep(0.1)
    return observe(watch, progress)


Watch.__call__ = hold
assert sys.argv[1:3] == ["-m", "fenicsbary"]
sys.exit(main(sys.argv[3:]))
