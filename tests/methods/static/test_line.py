import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fenicsbary as fb
from tests.methods.static.specimens import gaussian, l1

pytestmark = pytest.mark.filterwarnings("ignore::fenicsbary.AccuracyWarning")


def particles(histogram):
    """Even parts of the mass, in order. The counts are whole and sum to 12, so no part lies in two bins."""
    return np.concatenate([i + (np.arange(500 * n) + 0.5) / (500 * n) for i, n in enumerate(histogram) if n]) / 9


@settings(max_examples=20)
@given(arrays(int, (3, 12), elements=st.integers(0, 8)), st.floats(0, 1))
def test_a_line_is_exact(bins, t):
    histograms, weights = [np.bincount(row, minlength=9) for row in bins], np.array([1, 2, 4]) / 7
    places = np.array([particles(histogram) for histogram in histograms])
    result, end = fb.barycenter(histograms, weights, mass=1), weights @ places
    assert result.objective == pytest.approx(weights @ np.mean((places - end) ** 2, axis=1) / 2, rel=1e-4, abs=1e-12)

    def binned(x, load=None):
        return 9 * np.histogram(x, 9, (0, 1), weights=load)[0] / len(x)

    on_the_way = (1 - t) * places[0] + t * end
    assert np.asarray(result.barycenter) == pytest.approx(binned(end), abs=0.004)
    assert np.asarray(result.density(0, t)) == pytest.approx(binned(on_the_way), abs=0.004)
    momentum = result._source.solution.snapshot(t)[1][0, :, 0, 0]
    assert momentum == pytest.approx(binned(on_the_way, end - places[0]), abs=0.004)


def test_the_error_is_what_the_bins_leave_open():
    *inputs, exact = (gaussian([at], [width], 60) for at, width in ((0.21, 0.02), (0.74, 0.04), (0.475, 0.03)))
    result = fb.barycenter(inputs)
    assert 0.5 < result.summary["errors"]["total"] / l1(result.barycenter, exact) < 2


def test_a_picture_one_pixel_high_is_a_line():
    a, b = np.random.default_rng(0).random((2, 15))
    assert np.asarray(fb.barycenter([a[None], b[None]]).barycenter)[0] == pytest.approx(
        fb.barycenter([a, b]).barycenter
    )


def test_hundreds_of_long_histograms_meet_at_their_mean_in_little_memory():
    bump, shifts = gaussian([0.2], [0.03], 300) * (np.arange(300) < 120), np.r_[0:150, 1:151]
    noise = 1 + 1e-6 * np.random.default_rng(0).random((300, 300))  # so that no two share their quantiles' corners
    result = fb.barycenter([np.roll(bump * row, shift) for row, shift in zip(noise, shifts)])
    assert l1(result.barycenter, np.roll(bump, 75)) < 1e-3
