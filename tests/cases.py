from mpi4py import MPI

from fenicsbary.api.arguments import config_of
from fenicsbary.config import check_config
from fenicsbary.densities.survey import survey
from fenicsbary.methods.spacetime.resolution import with_default_grid
from fenicsbary.pipeline import prepare


def surveyed(config, comm):
    """Read, placed, and on the grid that a spacetime run would first try."""
    return with_default_grid(survey(config, comm))


def plan_of(densities, weights=None, targets=(), domain=None, **options):
    """What `fb.barycenter` would solve."""
    return prepare(check_config(config_of(densities, targets, domain, options, weights)), MPI.COMM_SELF).plan
