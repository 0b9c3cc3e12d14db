import gc
import tracemalloc
from functools import partial
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fenicsbary as fb
from fenicsbary.api import losses
from fenicsbary.jax import loss
from tests.losses.shapes import CODES, GOALS, START, WIDTH, X, bumps, cases

A, B = map(jnp.asarray, cases()["pixels"][:2])


@pytest.mark.parametrize("case", cases())
def test_the_loss_is_the_objective_and_matches_central_differences_in_single_precision(case):
    *arrays, options, wave = cases()[case]
    a, b, wave = map(jnp.asarray, (*arrays, wave))
    values = loss(a, b, **options)
    assert (values.shape, values.dtype) == ((len(a),), jnp.float32)
    assert values[0] == pytest.approx(fb.distance(a[0], b[0], **options).objective, rel=1e-3)

    def total(h):
        return loss(a * (1 + h[0] * wave), b * (1 + h[1] * wave), **options) @ jnp.array([1.0, 0.4][: len(a)])

    ahead, behind = jax.vmap(jax.vmap(total))(0.02 * jnp.array([jnp.eye(2), -jnp.eye(2)]))
    assert np.array(jax.jit(jax.grad(total))(jnp.zeros(2))) == pytest.approx(np.array(ahead - behind) / 0.04, rel=0.02)


def trained(criterion):
    """How far the network's bumps end from their goals."""
    random, goals = np.random.default_rng(0), bumps(GOALS, WIDTH)
    layers = [jnp.asarray(random.normal(0, 0.6, (3, 16))), jnp.zeros((16, 2))]

    def centres(layers):
        return START + jnp.tanh(CODES @ layers[0]) @ layers[1]

    def error(layers):
        exponents = -((X - centres(layers)[:, None, None]) ** 2).sum(-1) / 2 / WIDTH**2
        return criterion(jax.nn.softmax(exponents, (1, 2)) * goals[0].size, goals).mean()

    step = jax.jit(lambda layers: [layer - 0.3 * slope for layer, slope in zip(layers, jax.grad(error)(layers))])
    for _ in range(20):
        layers = step(layers)
    return np.linalg.norm(centres(layers) - GOALS, axis=1)


def test_a_network_learns_to_move_a_shape_where_a_squared_loss_stalls():
    assert trained(loss).max() < 0.02
    assert trained(lambda a, b: (a - b) ** 2).min() > 0.3


def test_vmap_makes_one_batch_and_every_transform_gives_the_same():
    rows = jax.vmap(lambda a, b: loss(a[None], b[None])[0], (None, 0))
    with patch.object(losses, "solve_pairs", wraps=losses.solve_pairs) as solve:
        matrix = np.array(jax.jit(jax.vmap(rows, (0, None)))(A, B))
    assert solve.call_count == 1 and matrix == pytest.approx(fb.distances(A, B) ** 2 / 2, rel=1e-6)
    gradient = jax.grad(lambda a: loss(a, B).sum())(A)
    assert np.allclose(jax.vmap(jax.grad(lambda a, b: loss(a[None], b[None])[0]))(A, B), gradient, 1e-6, 1e-12)
    assert np.allclose(jax.jvp(lambda a: loss(a, B), (A,), (B,))[1], (gradient * B).sum(axis=(1, 2)))
    assert np.allclose(jax.lax.map(lambda pair: loss(*pair)[0], (A[:, None], B[:, None])), np.diag(matrix))
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.hessian(lambda h: loss(A + h, B).sum())(0.0)


@pytest.mark.parametrize("kind", [jnp.float64, jnp.bfloat16])
def test_the_result_and_the_gradient_have_the_type_of_a(kind):
    with jax.enable_x64():
        value, gradient = jax.jit(jax.value_and_grad(lambda a: loss(a, B > 1)[0]))(A.astype(kind))
    assert value.dtype == gradient.dtype == kind and np.array(gradient).any()
    assert float(value) == pytest.approx(float(loss(A, 1.0 * (B > 1))[0]), rel=0.01)


def test_bad_input_is_named():
    bad = B.at[1, 0, 0].set(np.nan)
    for function, message in [
        (lambda: jax.jit(loss)(A, B[:, 1:]), "same grid"),
        (lambda: loss(A * 1j, B), "real numbers"),
        (lambda: jax.jit(loss)(A, B, mass=2.0), "mass is traced"),
        (lambda: jax.grad(lambda a: loss(a, bad).sum())(A), r"b\[1\].*NaN"),
    ]:
        with pytest.raises(fb.InputError, match=message):
            function()
    with pytest.raises(Exception, match=r"b\[1\].*NaN"):
        jax.jit(loss)(A, bad).block_until_ready()
    assert np.array_equal(jax.jit(loss)(A, B), loss(A, B))


@pytest.mark.parametrize("transform", [jax.jit, partial], ids=["compiled", "eager"])
def test_nothing_is_left_of_a_step(transform):
    step = transform(jax.vmap(jax.grad(lambda a: loss(a[None], B[:1], bounds=np.array([[0, 1], [0, 1]]))[0])))

    def held_after(steps):
        for _ in range(steps):
            step(A).block_until_ready()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    held_after(1)
    tracemalloc.start()
    try:
        first, second = held_after(3), held_after(10)
    finally:
        tracemalloc.stop()
    assert second - first < 10 * A.nbytes
