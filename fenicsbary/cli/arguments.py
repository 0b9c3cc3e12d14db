"""The program's options."""

from argparse import ArgumentParser, Namespace, RawDescriptionHelpFormatter
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from fenicsbary.errors import InputError

_USAGE = """\
fenicsbary CONFIG.toml [options]                  solve; also under mpirun -n N
       fenicsbary FILE FILE ... [--weights W W ...]      the barycenter of density files
       fenicsbary check CONFIG.toml [options]            check the input, print size and memory
       fenicsbary example [NAME]                         list the examples, or print one
       fenicsbary plot DIRECTORY                         draw a finished run again"""
_STATUSES = """\
exit status:
  0             converged, or ran the fixed count of tolerance = 0
  2             bad input; earlier results are untouched
  3             not converged: reached max_iterations, or stalled; results are written
  128 + signal  interrupted; a checkpoint is written"""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.\n  See `fenicsbary --help`.")


def parse(argv: Sequence[str]) -> Namespace:
    """`command` is one of run, check, example, plot, help and version."""
    if {"-h", "--help"} & set(argv):
        return Namespace(command="help", help=parser("run").format_help().rstrip())
    if "--version" in argv:
        return Namespace(command="version")
    command, rest = (argv[0], argv[1:]) if argv and argv[0] in ("check", "example", "plot") else ("run", argv)
    return parser(command).parse_intermixed_args(rest, Namespace(command=command, quiet=False))


def parser(command: str) -> ArgumentParser:
    result = _Parser(
        "fenicsbary",
        usage=_USAGE,
        description="Wasserstein and mean-field-control barycenters with FEniCSx.",
        epilog=_STATUSES,
        formatter_class=RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = result.add_argument
    if command == "example":
        add("name", nargs="?", metavar="NAME")
    elif command == "plot":
        add("directory", type=Path, metavar="DIRECTORY")
    else:
        add("files", nargs="+", type=Path, metavar="FILE", help="one TOML config, or the density files")
        add("--weights", nargs="+", type=float, metavar="W", help="one for each file or density (default: equal)")
        add("--output", type=Path, metavar="DIRECTORY", help="for the results (default: named after the config)")
        add(
            "--set",
            action="append",
            default=[],
            dest="overrides",
            metavar="TABLE.KEY=VALUE",
            help="change a key of the config, as in density.2.beta=0.01; repeatable",
        )
        add("--resume", action="store_true", help="carry on from the checkpoint among the results")
    add("--quiet", action="store_true", help="no progress or notes, only warnings and the summary")
    add("--version", action="store_true", help="print the version")
    return result
