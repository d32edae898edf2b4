"""Values that autograd, JAX or Torch may be tracing."""

import sys
import traceback
from collections.abc import Callable

import numpy as np
import pennylane as qml
from autograd.core import VJPNode
from autograd.tracer import Box, getval, new_box, trace, trace_stack
from pennylane.typing import TensorLike

from .._checks import Array


def is_traced(value: TensorLike) -> bool:
    """Whether a derivative is being taken through the value, or through an item of a list."""
    if isinstance(value, list | tuple):
        return any(map(is_traced, value))
    if isinstance(value, Box):
        return True
    if _is_instance(value, "torch", "Tensor"):
        return bool(value.requires_grad)
    return _is_instance(value, "jax.core", "Tracer")


def _is_instance(value: object, module: str, name: str) -> bool:
    """`isinstance` for a class of an optional library. If that is not loaded, nothing is one."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def autograd_is_tracing() -> bool:
    """Whether it is differentiating a caller. Its own count of traces stays up after an error."""
    return any(frame.f_code is trace.__code__ for frame, _ in traceback.walk_stack(None))


def stand_in() -> TensorLike:
    """A value that autograd is now tracing, in place of one that has been lost."""
    return new_box(np.zeros(1), trace_stack.top, VJPNode.new_root())


def plain(value: TensorLike) -> Array:
    """The value as a NumPy array, cut off from any derivative."""
    if isinstance(value, list | tuple) and is_traced(value):
        return np.array([plain(item) for item in value])
    if isinstance(value, Box):
        return np.asarray(getval(value))
    if _is_instance(value, "torch", "Tensor"):
        return value.detach().cpu().resolve_conj().numpy()
    if is_traced(value):
        import jax

        try:
            return np.asarray(jax.lax.stop_gradient(value))
        except jax.errors.TracerArrayConversionError:
            raise ValueError(
                "qmegs_pl needs concrete values to choose its circuits, so it cannot run under "
                "jax.jit or jax.vmap. Use jax.grad or jax.jacobian without them."
            ) from None
    return np.asarray(value)


def product(a: TensorLike, b: TensorLike) -> TensorLike:
    """a·b, where either may be traced. Torch does not multiply with NumPy arrays."""
    if not is_traced(a):
        a, b = b, a
    return a * (b if is_traced(b) else qml.math.convert_like(np.asarray(b), a))


def plain_operator(op: qml.operation.Operator) -> qml.operation.Operator:
    """The operator with NumPy parameters."""
    if all(type(value) in (float, int, np.ndarray, np.float64) for value in op.data):
        return op
    return map_data(op, lambda value: value if hasattr(value, "tocsr") else plain(value))


def map_data(
    op: qml.operation.Operator, change: Callable[[TensorLike], TensorLike]
) -> qml.operation.Operator:
    """The operator with each parameter changed."""
    leaves, structure = qml.pytrees.flatten(op)
    # An evolution's data lacks H's coefficients, which bind_new_parameters looks for there.
    if len(leaves) > len(op.data):
        return qml.pytrees.unflatten([change(leaf) for leaf in leaves], structure)
    return qml.ops.functions.bind_new_parameters(op, [change(value) for value in op.data])
