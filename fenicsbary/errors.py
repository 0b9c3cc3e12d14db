"""What can go wrong, as users catch it."""

import warnings
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the file or key, the cause and the cure.

    Under MPI it is raised on every rank.
    """


class ConvergenceWarning(UserWarning):
    """The run reached ``max_iterations``, or stalled, before it met its accuracy or tolerance."""


class AccuracyWarning(UserWarning):
    """The answer is probably further from the truth than was asked for. The message names the setting that helps."""


class InstallError(ImportError):
    """DOLFINx or an extra is missing, or is not one that this package can use."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that Python shows, at the line of the user's call. The log is silent unless the user sets it up."""
    warnings.warn(message, category, skip_file_prefixes=(f"{Path(__file__).parent}/",))
