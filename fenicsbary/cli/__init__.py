"""The command line. Nothing heavy is imported until the thread counts are set and the config is known to be good."""

import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence

from fenicsbary import __version__
from fenicsbary.cli.arguments import parse
from fenicsbary.cli.examples import example_list, example_text
from fenicsbary.cli.launch import launcher_rank, start_mpi
from fenicsbary.cli.messages import messages
from fenicsbary.cli.signals import catching_signals
from fenicsbary.cli.streams import say, standard_streams, tell
from fenicsbary.errors import InputError, InstallError

__all__ = ["main"]

FAULT, BAD_INPUT = 1, 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run the program, on every rank, and return its exit status."""
    with standard_streams():
        return _dispatch(sys.argv[1:] if argv is None else argv)


def _dispatch(argv: Sequence[str]) -> int:
    try:
        arguments = parse(argv)
        match arguments.command:
            case "help":
                text = arguments.help
            case "version":
                text = f"fenicsbary {__version__}"
            case "example":
                text = example_list() if arguments.name is None else example_text(arguments.name)
            case _:
                return _under_mpi(arguments)
        if launcher_rank() == 0:
            say(text)
    except InputError as error:
        if launcher_rank() == 0:
            tell(f"error: {error}")
        return BAD_INPUT
    return 0


def _under_mpi(arguments: Namespace) -> int:
    with catching_signals(deferred=arguments.command == "run") as signals:
        world = start_mpi()
        from fenicsbary.runtime.ranks import Communicator, guarded

        comm = Communicator(world)
        try:
            with messages(comm.rank == 0, arguments.quiet), guarded(comm):
                from fenicsbary.cli.commands import execute

                return execute(arguments, comm, signals)
        except (InputError, InstallError) as error:
            status, report = BAD_INPUT, f"error: {error}\n"
        except Exception:
            status, report = FAULT, traceback.format_exc()
        # Ctrl-C reaches our children too, such as the form compiler's gcc: that is no fault.
        if (number := max(comm.allgather(signals.received))) and status == FAULT:
            status, report = 128 + number, ""
        if comm.rank == 0:
            tell(report, end="")
        # Some launchers kill every rank as soon as one fails.
        comm.Barrier()
        return status
