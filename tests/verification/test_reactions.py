"""Reactions, against closed forms, conservation, the critical-point system and the authors' code."""

import numpy as np
import pytest
from scipy.integrate import quad

import fenicsbary as fb
from fenicsbary.domain.axis import Axis

UNIFORM = {"bounds": [[0, 2]], "cells": [2], "degree": 4, "time_cells": 4, "tolerance": 1e-8}
MEANS = {
    "logmean": lambda a, b: (a - b) / np.log(a / b),
    "geometric": lambda a, b: np.sqrt(a * b),
    "harmonic": lambda a, b: 2 * a * b / (a + b),
    "arithmetic": lambda a, b: (a + b) / 2,
    "constant": lambda a, b: 1,
}


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_growth_gives_the_fisher_rao_distance(method):
    result = fb.distance("1", "4", alpha=3, network="growth", method=method, **UNIFORM)
    assert result.distance**2 == pytest.approx(4 * (2 - 1) ** 2 * 2 / 3, rel=1e-4)


def test_constant_growth_gives_the_unnormalised_distance():
    result = fb.distance("1", "4", alpha=3, network="growth", reaction_mobility="constant", **UNIFORM)
    assert result.distance**2 == pytest.approx((4 - 1) ** 2 * 2 / 3, rel=1e-4)


def test_each_reaction_has_its_own_strength():
    result = fb.distance(["1", "9"], ["4", "1"], alpha=[3, 0.5], network="growth", **UNIFORM)
    assert result.distance**2 == pytest.approx(4 * 2 * (1**2 / 3 + 2**2 / 0.5), rel=1e-4)


@pytest.mark.parametrize("mean", MEANS)
def test_two_species_in_a_cycle_meet_at_their_mean(mean):
    length = quad(lambda rho: (2 * 1.5 * MEANS[mean](rho, 3.5 - rho)) ** -0.5, 0.5, 1.75)[0]
    result = fb.barycenter(["0.5", "3"], alpha=1.5, reaction_mobility=mean, **UNIFORM)
    assert result.objective == pytest.approx(length**2 * 2 / 4, rel=1e-4)
    assert result.barycenter.values == pytest.approx(1.75, rel=1e-4)


def test_three_species_in_a_cycle_are_a_complete_network():
    options = {"bounds": [[0, 1]], "cells": [4], "alpha": 2, "tolerance": 1e-7}
    densities = ["1 + x", "3 - x*x", "0.5 + sin(3*x)"]
    cycle, complete = (fb.barycenter(densities, network=name, **options) for name in ("cycle", "complete"))
    assert cycle.objective == pytest.approx(complete.objective, rel=1e-6)


def test_the_authors_values():
    """From their MFEM code, github.com/avj-jpg/WassersteinBarycenter, whose objective is 3J."""
    centres = [(0.8, 0.5), (0.35, 0.5 + 0.15 * 3**0.5), (0.35, 0.5 - 0.15 * 3**0.5)]
    gaussians = [f"exp(-50*((x - {a})**2 + (y - {b})**2 + (z - 0.5)**2))" for a, b in centres]
    grid = {"bounds": [[0, 1]] * 3, "cells": [8] * 3, "degree": 2, "time_cells": 4}
    result = fb.barycenter(gaussians, alpha=1, beta=1e-3, tolerance=1e-4, **grid)
    assert 3 * result.objective == pytest.approx(1.88727e-3, rel=0.006)
    assert result.barycenter.values @ result.barycenter.weights == pytest.approx(1.554488e-2, rel=1.5e-4)
    assert result.barycenter.values.max() == pytest.approx(0.70, abs=0.015)


# A ⇌ 2B and B ⇌ C, which keep 2A + B + C.
GAMMA = np.array([[1.0, 0], [-2, 1], [0, -1]])
ALPHA, BETA = np.array([2.0, 5.0]), 0.01


def general(cells, **options):
    densities = ["1 + 0.5*cos(pi*x)", "2 - 0.7*cos(pi*x)", "0.7 + 0.3*cos(2*pi*x)"]
    grid = {"bounds": [[0, 1]], "cells": [cells], "time_cells": cells, "degree": 3, "tolerance": 1e-9}
    result = fb.barycenter(densities, alpha=ALPHA, network=GAMMA, beta=BETA, **grid, **options)
    assert result.converged
    return result


def test_what_the_network_conserves_is_kept_at_every_snapshot():
    result = general(6)
    masses = [[(f := result.density(i, t)).values @ f.weights for i in range(3)] for t in np.linspace(0, 1, 6)]
    assert np.array(masses) @ [2, 1, 1] == pytest.approx(2 * 1 + 2 + 0.7, rel=1e-6)
    assert np.ptp(masses, axis=0).min() > 0.1


def critical_point_errors(cells):
    """The strong form of the paper's Proposition, between the Gauss points, with derivatives by differences."""
    state = general(cells, reaction_mobility="geometric")._source.solution.state
    axis, h = Axis(cells, 3), 1e-5
    arrays = state.read(np.argsort(state.spacetime.space.points.domain.cell_ids))
    nodal = np.concatenate([arrays["phi"][:, :-1].reshape(-1, 3, axis.node_count), arrays["phi"][-1, -1:]])
    u = arrays["transport"].transpose(2, 1, 0, 3, 4).reshape(2, 3, axis.point_count, -1)
    s = arrays["source"].swapaxes(0, 1).reshape(2, axis.point_count, -1)
    z = (np.arange(4 * cells) + 0.3) / (4 * cells)

    def jet(values, basis):
        value, slope = basis(z), (basis(z + h) - basis(z - h)) / (2 * h)
        return value @ values @ value.T, slope @ values @ value.T, value @ values @ slope.T

    (phi, phi_x, phi_t), (rho, _, rho_t) = jet(nodal.swapaxes(0, 1), axis.from_nodes), jet(u[0], axis.from_points)
    (m, m_x, _), (s, _, _) = jet(u[1], axis.from_points), jet(s, axis.from_points)
    affinity, v = np.tensordot(GAMMA.T, phi, 1), ALPHA[:, None, None] * np.sqrt(rho[:-1] * rho[1:])
    pull = np.tensordot(GAMMA != 0, affinity**2 / 2 * v / 2, 1) / rho
    residuals = [
        m - rho * phi_x,
        s - v * affinity,
        rho_t + m_x - np.tensordot(GAMMA, s, 1),
        phi_t + phi_x**2 / 2 + pull - BETA * (1 + np.log(rho)),
    ]
    assert np.abs(axis.value @ nodal[..., -1].sum(axis=1)).max() < 1e-7
    return np.array([np.abs(residual).mean() for residual in residuals])


def test_the_critical_point_system_is_met_more_closely_on_finer_meshes():
    coarse, middle, fine = map(critical_point_errors, (3, 6, 12))
    assert (coarse > 3 * middle).all()
    assert (middle > 3 * fine).all()
