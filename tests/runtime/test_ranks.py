import numpy as np
from mpi4py import MPI

import fenicsbary as fb


def test_a_runs_arrays_travel_as_buffers_and_not_inside_a_pickle():
    """A pickle's size must fit an int, unless the library has MPI 4's large counts."""
    comm = fb.barycenter([np.ones(8)] * 2, comm=MPI.COMM_SELF)._source.comm
    rows = np.arange(2.0**17)
    assert np.shares_memory(comm.bcast({"rows": rows})["rows"], rows)
    assert np.array_equal(comm.gather(rows)[0], rows)
