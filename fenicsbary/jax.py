"""A transport loss for JAX."""

import json
import os
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np

from fenicsbary.errors import InputError, InstallError
from fenicsbary.runtime.backend import load_dolfinx

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise InstallError(
        f"JAX cannot be loaded: {error}.\n  Install the extra `jax`, as with pip install '.[jax]'."
    ) from error

load_dolfinx()

from fenicsbary.api.losses import batch_size, loss_and_gradients  # noqa: E402

if TYPE_CHECKING:
    from fenicsbary.api.arguments import Options

__all__ = ["loss"]


def loss(a: Any, b: Any, *, domain: object = None, **options: "Unpack[Options]") -> jax.Array:
    """The `objective` of the distance from each density in `a` to its own in `b`: half the squared distance.

    Both are (batch, *grid), or (batch, vertices) on a mesh, and a batch of one is broadcast. The result is (batch,), in
    the type and on the device of `a`. It is differentiable once, in both, and works under `jit` and `vmap`. The rest is
    as for `fenicsbary.distance`, and must not be traced.
    """
    a, b, settings = jnp.asarray(a), jnp.asarray(b), {"domain": domain, **options}
    batch_size(a.shape, b.shape)
    if jnp.iscomplexobj(a) or jnp.iscomplexobj(b):
        raise InputError(f"a is of type {a.dtype}, and b of type {b.dtype}.\n  Give real numbers.")
    for key, value in settings.items():
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            raise InputError(f"{key} is traced, but only a and b can be.\n  Close over it, or make it static.")
    a, b = (x if jnp.issubdtype(x.dtype, jnp.floating) else x.astype(float) for x in (a, b))
    return _loss(a, b, _Settings(json.dumps(settings, default=_key, skipkeys=True), settings))


def _key(value: Any) -> object:
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if isinstance(value, np.ndarray | np.generic | jax.Array) else id(value)


@dataclass(frozen=True)
class _Settings:
    """Equal from one step to the next, so that JAX does not compile and keep a callback for each."""

    key: str
    options: dict[str, Any] = field(compare=False)


@dataclass(frozen=True)
class _Solver:
    settings: _Settings
    axes: int
    ends: tuple[int, ...]

    def __call__(self, a: Any, b: Any) -> list[np.ndarray]:
        a, b = np.asarray(a), np.asarray(b)
        found = loss_and_gradients(a.astype(float), b.astype(float), self.axes, self.ends, self.settings.options)
        return [values.astype(kind) for values, kind in zip(found, self.types(a, b))]

    def types(self, a: Any, b: Any) -> list[Any]:
        """The gradients in many pixels are too small for half precision until the loss has been scaled."""
        return [a.dtype, *(np.float64 if (a, b)[end].dtype == np.float64 else np.float32 for end in self.ends)]


def _solved(a: Any, b: Any, settings: _Settings, ends: tuple[int, ...]) -> list[jax.Array]:
    solver, count = _Solver(settings, a.ndim - 1, ends), batch_size(a.shape, b.shape)
    if not any(isinstance(x, jax.core.Tracer) for x in (a, b)):  # Then an error can keep its class.
        device = a.device if a.committed and len(a.devices()) == 1 else None
        return [jax.device_put(values, device) for values in solver(a, b)]
    shapes = [(count,), *[(count, *a.shape[1:])] * len(ends)]
    # Under `vmap` the solver gets the further axes too, and makes one batch of all.
    expected = list(map(jax.ShapeDtypeStruct, shapes, solver.types(a, b)))
    return list(jax.pure_callback(solver, expected, a, b, vmap_method="expand_dims"))


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _loss(a: Any, b: Any, settings: _Settings) -> jax.Array:
    return _solved(a, b, settings, ())[0]


@partial(_loss.defjvp, symbolic_zeros=True)
def _derivative(settings: _Settings, primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """It is linear in the tangents, so JAX finds the backward pass from it."""
    ends = tuple(end for end in (0, 1) if not isinstance(tangents[end], jax.custom_derivatives.SymbolicZero))
    values, *gradients = _solved(primals[0], primals[1], settings, ends)
    changes = ((g * tangents[end]).sum(axis=tuple(range(1, g.ndim))) for end, g in zip(ends, gradients))
    return values, sum(changes, jnp.zeros_like(values)).astype(values.dtype)
