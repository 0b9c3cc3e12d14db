"""A transport loss for PyTorch."""

from typing import TYPE_CHECKING, Any, Unpack

from fenicsbary.errors import InputError, InstallError
from fenicsbary.runtime.backend import load_dolfinx

try:
    import torch
except ImportError as error:
    raise InstallError(
        f"PyTorch cannot be loaded: {error}.\n  Install the extra `torch`, as with pip install '.[torch]'."
    ) from error

load_dolfinx()

from fenicsbary.api.losses import batch_size, loss_and_gradients  # noqa: E402

if TYPE_CHECKING:
    from fenicsbary.api.arguments import Options

__all__ = ["loss"]


@torch.compiler.disable  # The solver is no graph of tensor operations.
def loss(a: torch.Tensor, b: torch.Tensor, *, domain: object = None, **options: "Unpack[Options]") -> torch.Tensor:
    """The `objective` of the distance from each density in `a` to its own in `b`: half the squared distance.

    Both are (batch, *grid), or (batch, vertices) on a mesh, and a batch of one is broadcast. The result is (batch,), in
    the type and on the device of `a`. It is differentiable once, in both. The rest is as for `fenicsbary.distance`.
    """
    a, b = torch.as_tensor(a), torch.as_tensor(b)
    batch_size(a.shape, b.shape)
    if a.is_complex() or b.is_complex():
        raise InputError(f"a is of type {a.dtype}, and b of type {b.dtype}.\n  Give real numbers.")
    ends = [end for end, tensor in enumerate((a, b)) if tensor.requires_grad and torch.is_grad_enabled()]
    return _Loss.apply(a, b, a.ndim - 1, tuple(ends), {"domain": domain, **options})[0]


class _Loss(torch.autograd.Function):
    """The solve gives the gradients with the values, so nothing of it is kept for the backward pass but those."""

    @staticmethod
    def forward(a: torch.Tensor, b: torch.Tensor, axes: int, ends: tuple[int, ...], options: Any) -> Any:
        arrays = [tensor.detach().cpu().double().numpy() for tensor in (a, b)]
        found = loss_and_gradients(arrays[0], arrays[1], axes, ends, options, torch.get_num_threads())
        kind = a.dtype if a.is_floating_point() else torch.get_default_dtype()
        # The gradients in many pixels are too small for half precision until the loss has been scaled.
        likes = [(a, kind), *(((a, b)[end], torch.promote_types((a, b)[end].dtype, torch.float32)) for end in ends)]
        return tuple(torch.from_numpy(values).to(like.device, kind) for values, (like, kind) in zip(found, likes))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[torch.Tensor, ...]) -> None:
        ctx.ends, ctx.shapes = inputs[3], [tensor.shape for tensor in inputs[:2]]
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[1:])

    @staticmethod
    def backward(ctx: Any, weights: torch.Tensor | None, *of_gradients: Any) -> tuple[torch.Tensor | None, ...]:
        if any(given is not None for given in of_gradients):
            raise RuntimeError("fenicsbary's loss is differentiable only once.\n  Detach its gradient.")
        found: list[torch.Tensor | None] = [None] * 5
        for end, gradients in zip(ctx.ends, ctx.saved_tensors):
            if weights is not None:
                scaled = gradients * weights.to(gradients).reshape(
                    *weights.shape, *[1] * (gradients.ndim - weights.ndim)
                )
                found[end] = scaled.sum_to_size(ctx.shapes[end])
        return tuple(found)

    @staticmethod
    def vmap(info: Any, places: tuple[Any, ...], a: torch.Tensor, b: torch.Tensor, *rest: Any) -> tuple[Any, Any]:
        """The solver gets the further axis too, and makes one batch of all."""
        a, b = (tensor[None] if axis is None else tensor.movedim(axis, 0) for tensor, axis in zip((a, b), places))
        found = _Loss.apply(a, b, *rest)
        return found, (0,) * len(found)
