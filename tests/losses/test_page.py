"""The manual's page on losses, and what its comments promise."""

import numpy as np
import pytest

from tests.test_docs import ROOT, blocks


@pytest.mark.filterwarnings("error::fenicsbary.AccuracyWarning", "error::fenicsbary.ConvergenceWarning")
def test_the_snippets_run_and_give_what_they_say():
    names = {}
    for language, text, _ in blocks(ROOT / "docs/losses.md"):
        assert language == "python"
        exec(compile(text, "losses.md", "exec"), names)  # noqa: S102
    assert names["along"].round(2).tolist() == [0.15, 0.15, 0.2]
    assert names["centre"].tolist() == pytest.approx([0.75, 0.5], abs=0.005)
    assert names["place"].tolist() == pytest.approx([0.75, 0.5], abs=0.005)
    kinds = names["kinds"].reshape(5, 3)
    assert (kinds == kinds[0]).all() and np.array_equal(np.sort(kinds[0]), range(3))
