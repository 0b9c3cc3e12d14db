from pathlib import Path

import pytest


@pytest.mark.parametrize(("ranks", "threads"), [(2, 2), (3, 1)])
def test_ranks_and_threads_give_the_same_answer(mpirun, tmp_path, ranks, threads):
    done = mpirun(ranks, Path(__file__).with_name("ranks.py"), tmp_path, env={"NUMBA_NUM_THREADS": str(threads)})
    assert done.returncode == 0, done.stderr
