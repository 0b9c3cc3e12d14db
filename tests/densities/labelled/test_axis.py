import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fenicsbary.densities.labelled.axis import make_axis, resampled, shares
from fenicsbary.formats.cf import Direction

seeds = st.integers(0, 2**32)


def axis(kind, labels, bounds=None):
    return make_axis("here", Direction(kind, kind, kind), np.asarray(labels), 1.0, bounds)


@given(seeds, st.booleans())
def test_shares_are_the_increments_of_the_cumulative_mass(seed, is_periodic):
    rng = np.random.default_rng(seed)
    old, new = (np.r_[0, np.sort(rng.uniform(0, 360, rng.integers(1, 30))), 360] for _ in range(2))
    masses, shift = rng.random(len(old) - 1), rng.uniform(-800, 800) * is_periodic
    turns, within = np.divmod(new + shift, 360)
    cumulative = turns * masses.sum() + np.interp(within, old, np.r_[0, masses.cumsum()])
    found = shares(new + shift, old, 360 if is_periodic else None) @ masses
    assert found == pytest.approx(np.diff(cumulative), abs=1e-5)
    assert found.sum() == pytest.approx(masses.sum(), rel=1e-13)


@given(seeds)
def test_resampling_keeps_the_mass_the_range_and_a_slope(seed):
    rng = np.random.default_rng(seed)
    old, new = ([np.r_[0, np.sort(rng.random(rng.integers(5, 20))), 1] for _ in "xy"] for _ in range(2))
    values = rng.random([len(edges) - 1 for edges in old]).round(rng.integers(0, 3))
    found = resampled(values, new, old, [None, None])
    assert np.diff(new[0]) @ found @ np.diff(new[1]) == pytest.approx(np.diff(old[0]) @ values @ np.diff(old[1]))
    assert values.min() - 1e-5 <= found.min() and found.max() <= values.max() + 1e-5
    old, new = old[0], new[0]
    inner = (new[:-1] > old[1]) & (new[1:] < old[-2])
    ramp = resampled(old[:-1] + old[1:], [new], [old], [None])
    assert ramp[inner] == pytest.approx((new[:-1] + new[1:])[inner], abs=1e-4)


@given(seeds, st.sampled_from([-180, 0]), st.integers(3, 60))
def test_a_region_is_found_in_either_convention_and_any_order(seed, west, count):
    rng = np.random.default_rng(seed)
    east = rng.uniform(0, 360) + 5.0 * np.arange(count)
    order = rng.permutation(count)
    found = axis("lon", ((east - west) % 360 + west)[order])
    assert found.period is None and found.length == pytest.approx(5 * count)
    assert (found.cells == order).all()


@pytest.mark.parametrize(
    "labels",
    [np.arange(0, 360, 2.5), np.arange(-180, 181, 10), np.arange(0.05, 360, 0.1, np.float32), np.arange(380, 20, -4)],
)
def test_a_whole_turn_is_joined(labels):
    found = axis("lon", labels)
    assert found.period == 360 and found.is_even and found.length == pytest.approx(360)


def test_latitudes_end_at_the_poles():
    gaussian = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(48)[0]))
    for labels in (gaussian, np.linspace(90, -90, 37), np.arange(-89, 90, 2)):
        assert axis("lat", labels).edges[[0, -1]].tolist() == [-90, 90]
    assert axis("lat", np.arange(-87, 88, 2)).edges[[0, -1]].tolist() == [-88, 88]


def test_bounds_give_the_cells_unless_they_leave_gaps():
    labels, edges = np.array([5.0, 2, 0.5]), np.array([[7.0, 3], [3, 1], [1, 0]])
    assert axis("z", labels, edges).edges.tolist() == [0, 1, 3, 7]
    assert axis("z", labels, labels[:, None] + [-0.1, 0.1]).edges.tolist() == [-0.25, 1.25, 3.5, 6.5]


def test_regions_are_joined_the_short_way_round():
    pacific, america = axis("lon", np.arange(150, 171, 2.0)), axis("lon", np.arange(-170, -149, 2.0))
    assert pacific.covering([pacific, america]).labels.tolist() == list(range(150, 211, 2))
    assert america.covering([america, pacific]).labels.tolist() == list(range(-210, -149, 2))
    whole = pacific.covering([pacific, axis("lon", np.arange(0, 360, 5.0))])
    assert whole.period == 360 and len(whole) == 180
    europe = axis("lat", np.arange(35, 66.0))
    assert europe.covering([europe, axis("lat", np.arange(-85, 90, 10.0))]).edges[[0, -1]].tolist() == [-90, 90]
