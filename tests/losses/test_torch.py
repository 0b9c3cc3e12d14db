import gc
import threading
import tracemalloc
from unittest.mock import patch

import numpy as np
import pytest
import torch

import fenicsbary as fb
from fenicsbary import batches
from fenicsbary.torch import loss
from tests.losses.shapes import CODES, GOALS, START, WIDTH, X, bumps, cases

A, B = map(torch.tensor, cases()["pixels"][:2])


@pytest.mark.parametrize("case", cases())
def test_the_loss_is_the_objective_and_matches_central_differences_in_single_precision(case):
    *arrays, options, wave = cases()[case]
    a, b, wave = (torch.tensor(array, dtype=torch.float32) for array in (*arrays, wave))
    values = loss(a.requires_grad_(), b.requires_grad_(), **options)
    assert (values.shape, values.dtype) == ((len(a),), torch.float32)
    assert values[0].item() == pytest.approx(fb.distance(a[0].detach(), b[0].detach(), **options).objective, rel=1e-3)
    (values @ (weights := torch.tensor([1.0, 0.4][: len(a)]))).backward()

    def total(h, k):
        return (loss(a * (1 + h * wave), b * (1 + k * wave), **options) @ weights).item()

    with torch.no_grad():
        in_a, in_b = (total(0.02, 0) - total(-0.02, 0)) / 0.04, (total(0, 0.02) - total(0, -0.02)) / 0.04
    assert (a.grad * a * wave).sum().item() == pytest.approx(in_a, rel=0.02)
    assert (b.grad * b * wave).sum().item() == pytest.approx(in_b, rel=0.02)


def trained(criterion):
    """How far the network's bumps end from their goals."""
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(3, 16), torch.nn.Tanh(), torch.nn.Linear(16, 2))
    codes, x, start, goals = (torch.tensor(v).float() for v in (CODES, X, START, bumps(GOALS, WIDTH)))
    optimiser = torch.optim.Adam(network.parameters(), 0.03, (0.7, 0.99))
    for _ in range(40):
        centres = start + 0.3 * network(codes)
        exponents = -((x - centres[:, None, None]) ** 2).sum(-1) / 2 / WIDTH**2
        optimiser.zero_grad()
        criterion(exponents.flatten(1).softmax(1).view_as(goals) * goals[0].numel(), goals).mean().backward()
        optimiser.step()
    return np.linalg.norm(centres.detach().numpy() - GOALS, axis=1)


def test_a_network_learns_to_move_a_shape_where_a_squared_loss_stalls():
    assert trained(loss).max() < 0.02
    assert trained(lambda a, b: (a - b) ** 2).min() > 0.3


@pytest.mark.parametrize("kind", [torch.float64, torch.float16, torch.bfloat16])
def test_the_result_and_the_gradient_have_the_type_of_a(kind):
    a = A.to(kind).transpose(1, 2).detach().requires_grad_()
    (values := loss(a, (B > 1).numpy())).sum().backward()
    assert values.dtype == a.grad.dtype == kind and a.grad.abs().max() > 0
    assert values.tolist() == pytest.approx(loss(a.double(), (B > 1).double()).tolist(), rel=0.01)


def test_equal_densities_and_empty_batches_cost_nothing():
    a = A.clone().requires_grad_()
    (values := loss(a, A)).sum().backward()
    assert not values.any() and not a.grad.any() and loss(a[:0], B[:1]).shape == (0,)


def test_it_works_in_function_transforms_and_compiled_code_but_has_no_second_derivative():
    a = A.clone().requires_grad_()
    (gradient,) = torch.autograd.grad((values := loss(a, B)).sum(), a, create_graph=True)
    assert torch.equal(torch.func.grad(lambda a: loss(a, B).sum())(A), gradient)
    assert torch.equal(torch.vmap(loss, (0, None))(A[:, None], B[:1]), loss(A, B[:1])[:, None])
    assert torch.equal(torch.compile(lambda a: 2 * loss(a, B), backend="eager")(a), 2 * values)
    with pytest.raises(RuntimeError, match="differentiable only once"):
        gradient.square().sum().backward()


def test_bad_input_is_named():
    for a, b, message in [
        (A[0, 0], B[0, 0], "first axis is the batch"),
        (A, B[:, 1:], "same grid"),
        (A, B[[0, 1, 1]], "same length"),
        (A * 1j, B, "real numbers"),
        (A, B * torch.tensor([1, np.nan])[:, None, None], r"b\[1\].*NaN"),
        (A - 5, B, r"a\[0\].*negative"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            loss(a, b)


def test_it_takes_no_more_threads_than_pytorch_and_leaves_its_count(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    before = torch.get_num_threads()
    for count in 2, before:
        torch.set_num_threads(count)
        with patch.object(batches, "solve_together", wraps=batches.solve_together) as solve:
            loss(A, B)
        assert solve.call_args.args[1].size == torch.get_num_threads() == count


def test_nothing_is_left_of_a_step():
    def held_after(steps):
        for _ in range(steps):
            loss(A.clone().requires_grad_(), B).sum().backward()
        gc.collect()
        return tracemalloc.get_traced_memory()[0], threading.active_count()

    held_after(1)
    tracemalloc.start()
    try:
        first, second = held_after(3), held_after(10)
    finally:
        tracemalloc.stop()
    assert second[0] - first[0] < 10 * A[0].nbytes and second[1] == first[1]
