"""The Lagrangian in UFL is the problem that the kernels solve."""

from itertools import product

import numpy as np
import pytest
import ufl
from mpi4py import MPI
from scipy import sparse
import dolfinx

import fenicsbary as fb
from fenicsbary.forms.assembly import compiled, local_matrix
from fenicsbary.forms.formulas import as_ufl
from fenicsbary.methods.spacetime.assembled import Problem, objective
from fenicsbary.methods.spacetime.descent import Descent, metric_weights
from fenicsbary.methods.spacetime.energy import costs
from fenicsbary.methods.spacetime.potential.modes import time_factors
from fenicsbary.methods.spacetime.potential.paper import WholeForms
from fenicsbary.methods.spacetime.state import as_rows
from fenicsbary.methods.spacetime.steps import paper_steps
from fenicsbary.problem.expression import FUNCTIONS, Expression
from fenicsbary.runtime.threads import ThreadPool
from tests.cases import plan_of
from tests.methods.spacetime.problems import DENSITIES, EVERY_TERM, random_problem

LINE = {"bounds": [[0, 1]], "cells": [4], "degree": 2}


@pytest.mark.parametrize(("dimension", "degree"), list(product([1, 2], [1, 2, 3, 4])))
def test_the_whole_and_the_factored_form_give_one_operator_and_residual(dimension, degree):
    box = {"bounds": [[0, 1.5], [1, 2]][:dimension], "cells": [3, 2][:dimension]}
    plan, state = random_problem(DENSITIES[:2], degree=degree, alpha=[1, 2], network=[[1, 0.5], [-2, 0]], **box)
    model, spacetime = plan.model, state.spacetime

    forms = WholeForms(model, spacetime)
    forms.assign(state, plan.data)
    dofs, count = forms.extruded.dofs(forms.scalars), spacetime.time.node_count
    stiffness, mass = spacetime.space.matrices(degree + 1)
    in_time = [m.reshape(2, count, 2, count) for m in time_factors(model, spacetime.time, paper_steps(model), 1.0)]
    residual, _ = Descent(model, plan.data, plan.scheme.bounds, state, paper_steps(model), ThreadPool()).rows
    for i, j in np.ndindex(2, 2):
        forms.select(i, j)
        whole = local_matrix(forms.operator)[dofs.ravel()][:, dofs.ravel()]
        factored = sparse.kron(mass, in_time[0][i, :, j]) + sparse.kron(stiffness, in_time[1][i, :, j])
        assert abs(whole - factored).max() < 1e-12 * abs(whole).max()
        whole = dolfinx.fem.assemble_vector(forms.residual).array[dofs]
        factored = metric_weights(model)[0][i] * residual[:, spacetime.columns[i]] @ spacetime.from_nodal
        assert abs(whole - factored).max() < 1e-12 * abs(whole).max()


@pytest.mark.parametrize("mean", ["geometric", "harmonic", "arithmetic", "constant"])
def test_each_mean_gives_the_plain_energy(mean):
    plan, state = random_problem(alpha=2, network=[[1], [-1], [2]], reaction_mobility=mean, mass=1, **LINE)
    plain = plan.model.weights @ costs(plan.model, plan.data, state)
    assert objective(plan.model, plan.data, state) == pytest.approx(plain, rel=1e-13)


@pytest.mark.parametrize(
    "domain",
    [
        {"bounds": [[0, 1], [0, 1]], "cells": [2, 2], "degree": 2, "obstacle": "x > 0.8 and y > 0.8"},
        {"domain": "sphere", "cells": [1], "degree": 1},
    ],
    ids=["extruded", "by Gauss times"],
)
def test_the_assembled_objective_is_that_of_the_kernels(domain):
    plan, state = random_problem([f"({d})*(x < 0.8 or y < 0.8)" for d in DENSITIES], **EVERY_TERM, **domain)
    sums = Descent(plan.model, plan.data, plan.scheme.bounds, state, paper_steps(plan.model), ThreadPool())(1.0)
    kernels = plan.model.weights.mean() * (sums.transport + sums.reaction + sums.running)
    assert objective(plan.model, plan.data, state) == pytest.approx(kernels, rel=1e-12)


def test_the_derivative_of_the_lagrangian_vanishes_within_the_bounds_where_the_kernels_converge():
    options = EVERY_TERM | LINE | {"time_cells": 2, "max_density": 3.0, "potential": ["-9*rho*x", "rho*x*t", "0"]}
    state = fb.barycenter(DENSITIES, [1, 2, 3], tolerance=1e-10, max_iterations=99999, **options)._source.solution.state
    plan, spacetime = plan_of(DENSITIES, [1, 2, 3], **options), state.spacetime
    problem = Problem(plan.model, spacetime)
    problem.assign(state, plan.data)
    phi = as_rows(state.phi)[:, spacetime.columns] @ spacetime.to_nodal.T
    problem.phi.x.array.reshape(-1, 3)[problem.extruded.dofs(problem.phi.function_space)] = phi.mT

    def slope(field):
        return dolfinx.fem.assemble_vector(compiled(ufl.derivative(problem.lagrangian, field))).array

    u = problem.u
    assert max(abs(slope(field)).max() for field in (u.m, u.s, problem.phi)) < 1e-8
    assert slope(u.rho).min() < -1e-3, "the cap holds some density back"
    # ϱ is one function, for all species and all times.
    in_varrho = np.zeros((4, 2))
    for cell, point in np.ndindex(4, 2):
        direction = dolfinx.fem.Function(u.rho_end.function_space)
        problem.extruded.assign(
            direction, np.broadcast_to(np.eye(8)[2 * cell + point].reshape(4, 1, 2, 1), (4, 3, 2, 1))
        )
        in_varrho[cell, point] = direction.x.array @ slope(u.rho_end)
    for value, gradient in (u.rho.x.array, slope(u.rho)), (state.varrho, in_varrho):
        assert abs(np.clip(value - gradient, 0, 3) - value).max() < 1e-8


def test_every_function_of_a_formula_is_the_same_in_ufl():
    calls = [f"{name}({', '.join(['x/3', 'y', '2'][:fewest])})" for name, (fewest, _) in FUNCTIONS.items()]
    texts = [text.replace("acosh(", "acosh(2 + ") for text in calls] + ["floor(y) % 2 == 1", "ceil(3*x) - (-x % 0.3)"]
    texts += ["(x < 0.4) + 2*(x <= y) + 4*(x > y or not y >= 1) + 8*(x != 0 and +y)", "where(x < 9, x**y, 1/0)"]
    mesh, x = dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, 1), np.array([0.1, 0.25, 0.5, 0.9])
    place = ufl.SpatialCoordinate(mesh)[0]
    formulas = [Expression(text, ("x", "y")) for text in texts]
    vector = ufl.as_vector([as_ufl(formula, mesh, x=place, y=2 - 4 * place) for formula in formulas])
    values = dolfinx.fem.Expression(vector, x[:, None]).eval(mesh, np.array([0], dtype=np.int32))
    np.testing.assert_allclose(values[0].T, [formula.evaluate(x=x, y=2 - 4 * x) for formula in formulas], rtol=1e-13)
