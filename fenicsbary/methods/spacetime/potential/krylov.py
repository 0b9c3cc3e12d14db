"""Conjugate gradients with GAMG, under the user's `solver.petsc_options`."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from petsc4py import PETSc

from fenicsbary.errors import InputError
from fenicsbary.methods.spacetime.potential.petsc import owned

log = logging.getLogger("fenicsbary")

_PREFIX = "fenicsbary_"
_DEFAULTS = {
    "ksp_type": "cg",
    "ksp_max_it": 500,
    "ksp_atol": 1e-150,
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.02,
    "pc_gamg_coarse_eq_limit": 500,
    # PETSc's own Chebyshev smoother comes out indefinite on curved meshes.
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}
# The error in A's own norm is the one that matters to PDHG. Not every KSP offers it.
_FOR_CG = {"ksp_norm_type": "natural"}


class Krylov:
    def __init__(self, operator: PETSc.Mat, like: PETSc.Mat, options: Mapping[str, Any], stack: ExitStack) -> None:
        """`like` is the matrix that the preconditioner is built on."""
        self._given = dict(_as_petsc_reads(options))
        self._first = True
        like.setOption(PETSc.Mat.Option.SPD, True)
        self.ksp = owned(stack, PETSc.KSP().create(operator.comm))
        self.ksp.setOptionsPrefix(_PREFIX)
        self.ksp.setOperators(operator, like)

    def solve(self, b: PETSc.Vec, x: PETSc.Vec) -> None:
        if self._first:
            # Parts of a preconditioner read their options only in the first solve.
            with self._options():
                self.ksp.setFromOptions()
                self.ksp.solve(b, x)
            self._first = False
        else:
            self.ksp.solve(b, x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            raise InputError(
                f"the KSP for the potential failed with {name} after {self.ksp.getIterationNumber()} iterations.\n"
                "  Check solver.petsc_options: raise ksp_max_it or ksp_rtol, or choose another pc_type."
            )

    @contextmanager
    def _options(self) -> Iterator[None]:
        """Set the options for the length of the block only, since PETSc's database is shared by the whole process."""
        database, values = PETSc.Options(_PREFIX), _DEFAULTS | self._given
        values = _FOR_CG | values if values["ksp_type"] == "cg" else values
        for key, value in values.items():
            database[key] = value
        try:
            yield
            if unused := [key for key in self._given if not database.used(_PREFIX + key)]:
                log.warning(f"solver.petsc_options: the KSP did not use {', '.join(unused)}.\n  Check the spelling.")
        except PETSc.Error as error:
            cause = [line.split("] ", 1)[-1] for line in str(error).splitlines() if "() at " not in line]
            raise InputError(
                f"solver.petsc_options: PETSc stopped with: {' '.join(cause)}\n  Correct or remove them."
            ) from None
        finally:
            for key in values:
                del database[key]


def _as_petsc_reads(options: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    """The options in PETSc's form.

    A monitor or a viewer is turned on by its name alone, and would take "true" or "false" for a file to write to.
    """
    for key, value in options.items():
        word = str(value).strip().lower()
        if not re.search(r"_(monitor|view|converged_reason|converged_rate)", key):
            yield key.lstrip("-"), value
        elif word not in ("false", "no", "off", "0"):
            yield key.lstrip("-"), None if word in ("true", "yes", "on", "1", "") else value
