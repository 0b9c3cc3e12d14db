"""The commands that run under MPI: run, check and plot."""

import gc
import math
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fenicsbary.cli.messages import log
from fenicsbary.cli.signals import Signals
from fenicsbary.cli.streams import relayed_output, say
from fenicsbary.config import config_of_files, load_config, with_slices
from fenicsbary.config.document import read_document
from fenicsbary.config.load import naming
from fenicsbary.errors import InputError
from fenicsbary.formats.netcdf import is_netcdf
from fenicsbary.problem.config import Config
from fenicsbary.results.folder import require_writable
from fenicsbary.runtime.ranks import on_root

NOT_CONVERGED = 3


def execute(arguments: Namespace, comm: MPI.Intracomm, signals: Signals) -> int:
    if arguments.command == "plot":
        pictures = _draw(arguments.directory, comm)
        if comm.rank == 0:
            say("\n".join(map(str, pictures)))
        return 0
    # Read once, so that all ranks hold the same config even if it is a pipe or is being edited.
    config: Config = comm.bcast(on_root(comm, lambda: _read_config(arguments)))
    directory = config.output.directory
    assert directory is not None
    require_writable(directory, comm)

    with _importing():
        from fenicsbary.cli import reports
        from fenicsbary.cli.watch import Watch
        from fenicsbary.pipeline import prepare, run
        from fenicsbary.results.checkpoint import checkpoint_keys, read_checkpoint, remove_checkpoint
        from fenicsbary.results.result import solution_of

    output = relayed_output() if config.solver.petsc_options and comm.rank == 0 else nullcontext()
    with naming(str(arguments.files[0]) if _is_config(arguments.files) else ""), output:
        case = prepare(config, comm, checkpoint_keys(directory, comm) if arguments.resume else None)
        restart = read_checkpoint(directory, case.plan) if arguments.resume else None
        if arguments.command == "check":
            if comm.rank == 0:
                say(reports.size(case.plan, comm.size))
            return 0
        with Watch(config, directory, comm, signals, arguments.quiet) as watch:
            result = run(case, watch, restart)
    result.save(directory, plots=False)

    status = 0
    if result.summary["status"] == "stalled":
        status = NOT_CONVERGED
        log.warning(reports.stall(result.summary, solution_of(result).cure()))
    elif result.summary["status"] == "interrupted":
        status = 128 + watch.signal
        log.warning(reports.interruption(watch.signal, watch.is_saved))
    elif result.summary["status"] == "max_iterations":
        # With a tolerance of 0 that is what was asked for. The checkpoint stays, for more.
        if config.solver.tolerance != 0:
            status = NOT_CONVERGED
            key = "tolerance" if case.config.solver.tolerance else "accuracy"
            # A resumed run that had no iteration left is still where its checkpoint is.
            is_saved = watch.is_saved or (restart is not None and math.isinf(watch.goal))
            log.warning(reports.shortfall(result.summary, key, watch.error, watch.goal, is_saved))
    elif watch.has_written or arguments.resume:
        remove_checkpoint(directory, comm)

    pictures = []
    if config.output.plots and not comm.allreduce(signals.received, MPI.MAX):
        try:
            pictures = _draw(directory, comm, result.summary)
        except InputError as error:
            log.warning(f"the results are saved, but the pictures are not: {error}")
    if comm.rank == 0:
        try:
            say(reports.closing(result.summary, directory, pictures))
        except InputError as error:
            log.warning(f"the results are saved, but their summary is not shown: {error}")
    return status


def _read_config(arguments: Namespace) -> Config:
    files: list[Path] = arguments.files
    if _is_config(files):
        _require_config(files[0], arguments.weights)
        config = load_config(files[0], arguments.overrides)
        with naming(str(files[0])):
            config = with_slices(config)
    elif configs := [file for file in files if file.suffix.lower() == ".toml"]:
        raise InputError(
            f"{configs[0]} is a config, but comes with {next(f for f in files if f is not configs[0])}.\n"
            "  Give one config, after `check` if you like, or else density files alone. See `fenicsbary --help`."
        )
    else:
        config = config_of_files(files, arguments.weights, arguments.overrides)
        if len(config.density) == 1:
            raise InputError(f"{files[0]}: it holds one density.\n  Give at least one more to average it with.")
    if arguments.output is None:
        return config
    return replace(config, output=replace(config.output, directory=arguments.output.absolute()))


def _is_config(files: list[Path]) -> bool:
    """One netCDF file may hold all the densities."""
    return len(files) == 1 and not is_netcdf(files[0])


def _require_config(file: Path, weights: list[float] | None) -> None:
    if file.is_file() and file.suffix.lower() not in ("", ".toml"):
        try:
            read_document(file)
        except InputError:
            raise InputError(
                f"{file}: it is not a TOML config.\n  If it is a density, give at least one more to average it with."
            ) from None
    if weights is not None:
        raise InputError(
            "--weights goes with two or more density files.\n  With a config, write --set density.1.weight=2."
        )


def _draw(directory: Path, comm: MPI.Intracomm, summary: dict[str, Any] | None = None) -> list[Path]:
    with _importing():
        from fenicsbary.results.drawing import draw

    return draw(directory, summary, comm)


@contextmanager
def _importing() -> Iterator[None]:
    """Modules hold no garbage, so spare the collector its many passes over them."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
