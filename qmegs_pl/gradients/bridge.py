"""Gives a value computed in NumPy a derivative in autograd, JAX or Torch."""

from collections.abc import Callable, Sequence

import numpy as np
import pennylane as qml
from autograd.extend import defvjp, primitive
from autograd.tracer import Box, trace_stack
from pennylane.typing import TensorLike

from .._checks import Array
from ..operators.tracing import is_traced, plain

#: From the cotangent of a value to the gradient in the inputs.
Pullback = Callable[[Array], Array]

_FIRST_ONLY = "qmegs_pl gives first derivatives only. For a second, take differences of those."


def flattened(parts: Sequence[TensorLike]) -> TensorLike:
    """Real scalars and arrays, some of them traced, as one traced vector."""
    model = qml.math.reshape(next(part for part in parts if is_traced(part)), (-1,))
    return qml.math.concatenate(
        [
            qml.math.reshape(part, (-1,))
            if is_traced(part)
            else qml.math.cast_like(qml.math.convert_like(plain(part).ravel(), model), plain(model))
            for part in parts
        ]
    )


def attach(value: Array, inputs: TensorLike, pullback: Pullback) -> TensorLike:
    """A real array, as a function of a traced vector. ``pullback`` runs only when it is needed."""
    interface = qml.math.get_interface(inputs)
    return {"jax": _jax, "torch": _torch}.get(interface, _autograd)(inputs, value, pullback)


def refusing(value: Array, traced: Sequence[TensorLike], message: str) -> TensorLike:
    """The value, but a derivative through it raises an error where it would have been 0.

    Once the derivative has been taken, the traced values are stale and it is the plain value.
    """

    def refuse(*_: object) -> Array:
        raise NotImplementedError(message)

    if not (live := [each for each in traced if _is_live(each)]):
        return value
    inputs = flattened([qml.math.real(each) for each in live])
    if qml.math.get_interface(inputs) != "jax":
        return attach(value, inputs, refuse)
    import jax

    # In a callback, the error would reach the user as a failure of JAX's own.
    function = jax.custom_vjp(lambda inputs: jax.numpy.asarray(value, inputs.dtype))
    function.defvjp(lambda inputs: (function(inputs), None), refuse)
    return function(inputs)


def _is_live(value: TensorLike) -> bool:
    """Whether the derivative that traces a value is still being taken."""
    if isinstance(value, Box):
        # Autograd has no public name for the trace that a value belongs to.
        return bool(value._trace <= trace_stack.top)
    if qml.math.get_interface(value) == "jax":
        import jax

        try:
            jax.lax.stop_gradient(value)
        except jax.errors.UnexpectedTracerError:
            return False
    return True


@primitive
def _autograd(inputs: TensorLike, value: Array, pullback: Pullback) -> Array:
    if is_traced(inputs):
        raise NotImplementedError(_FIRST_ONLY)
    return value


def _autograd_pullback(
    answer: TensorLike, inputs: TensorLike, value: Array, pullback: Pullback
) -> Pullback:
    if is_traced(inputs):
        raise NotImplementedError(_FIRST_ONLY)
    return lambda cotangent: pullback(plain(cotangent))


defvjp(_autograd, _autograd_pullback)


def _jax(inputs: TensorLike, value: Array, pullback: Pullback) -> TensorLike:
    import jax

    def backward(inputs: TensorLike, cotangent: TensorLike) -> tuple[TensorLike]:
        # Passing the inputs makes a second derivative an error, and not a silent zero.
        def call(_: TensorLike, cotangent: TensorLike) -> Array:
            return pullback(np.asarray(cotangent, float)).astype(inputs.dtype)

        shape = jax.ShapeDtypeStruct(inputs.shape, inputs.dtype)
        return (jax.pure_callback(call, shape, inputs, cotangent, vmap_method="sequential"),)

    function = jax.custom_vjp(lambda inputs: jax.numpy.asarray(value, inputs.dtype))
    function.defvjp(lambda inputs: (function(inputs), inputs), backward)
    return function(inputs)


def _torch(inputs: TensorLike, value: Array, pullback: Pullback) -> TensorLike:
    import torch

    class Attached(torch.autograd.Function):
        @staticmethod
        def forward(context: object, inputs: TensorLike) -> TensorLike:
            return torch.tensor(value, device=inputs.device)

        @staticmethod
        def backward(context: object, cotangent: TensorLike) -> TensorLike:
            if torch.is_grad_enabled():
                raise NotImplementedError(_FIRST_ONLY)
            return torch.tensor(pullback(plain(cotangent))).to(inputs)

    return Attached.apply(inputs)
