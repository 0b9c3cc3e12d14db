from mpi4py import MPI

from fenicsbary.arguments import config_of
from fenicsbary.config import check_config
from fenicsbary.pipeline import prepare


def plan_of(densities, weights=None, targets=(), domain=None, **options):
    """What `fb.barycenter` would solve."""
    return prepare(check_config(config_of(densities, targets, domain, options, weights)), MPI.COMM_SELF).plan
