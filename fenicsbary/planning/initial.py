"""Whether an earlier result can start this run at all. All functions are collective."""

import numpy as np
from mpi4py import MPI

from fenicsbary.domain.points import GaussPoints
from fenicsbary.errors import InputError
from fenicsbary.problem.model import Model
from fenicsbary.runtime.ranks import allreduce


def require_alike(earlier_model: Model, earlier_points: GaussPoints, model: Model, points: GaussPoints) -> None:
    if len(earlier_model.species) != len(model.species) or not _share_a_domain(earlier_points, points):
        raise InputError(
            "initial: the earlier result has another domain or number of densities.\n"
            "  Give both runs the same domain, or leave `initial` out."
        )


def _share_a_domain(old: GaussPoints, new: GaussPoints) -> bool:
    """Whether they agree in measure and centre, as far as two grids of one curved shape do."""
    if old.domain.box and new.domain.box:
        return old.domain.box.bounds == new.domain.box.bounds
    sizes, centres = zip(*((p.integrate(np.ones(p.shape)), p.integrate(np.moveaxis(p.x, -1, 0))) for p in (old, new)))
    reach = allreduce(new.comm, np.abs(new.x).max(initial=0), MPI.MAX)
    is_centred = np.allclose(centres[0] / sizes[0], centres[1] / sizes[1], rtol=0, atol=0.01 * reach)
    return old.domain.dimension == new.domain.dimension and is_centred and abs(sizes[0] / sizes[1] - 1) < 0.1
