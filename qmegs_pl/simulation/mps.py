"""A matrix product state, truncated by quimb, that keeps count of what it has lost.

quimb's own circuits show that loss only in the norm. Rounding hides any amplitude below 1e-8 there,
and the norm falls as the square of each step's loss, so it shows nothing of many short steps.
"""

import copy
import math
from collections.abc import Iterable
from functools import cache, reduce
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np

from .. import _optional
from .._checks import Array

# Schmidt coefficients below this share of the largest are rounding. They are always dropped, and a
# cut that takes no more than ten times this is not counted.
_ROUNDING = 1e-12


class Limits(NamedTuple):
    """What each bond keeps: at most so many Schmidt coefficients, above a share of the largest."""

    max_bond: int | None = None
    cutoff: float = 0.0

    def can_truncate(self, n_qubits: int) -> bool:
        """Whether some state of so many qubits would lose more than rounding."""
        return (self.max_bond or math.inf) < 2 ** (n_qubits // 2) or self.cutoff > _ROUNDING


class Dense(NamedTuple):
    """A gate's matrix on the neighbouring qubits that begin at ``first``."""

    first: int
    array: Array


class Products(NamedTuple):
    """A gate Σ_k ⊗_q array[q, k] of 2 × 2 factors, on the neighbours that begin at ``first``."""

    first: int
    array: Array


Gate = Dense | Products


class MatrixProductState:
    """A state of qubits in a line, which begins as all zeros. It is never normalised again.

    Each qubit's tensor has the axes of its left bond, itself and its right bond. Those on either
    side of the *centre* are isometries, so a cut at the centre is a projection of the whole state.
    """

    def __init__(self, n_qubits: int, limits: Limits) -> None:
        self._limits = limits
        self._tensors = [np.array([1, 0], complex).reshape(1, 2, 1)] * n_qubits
        self._centre = 0
        self._earlier_loss = 0.0
        self._pass_loss = 0.0
        self._last_cut = -1

    @property
    def truncation(self) -> float:
        """A bound on the distance from the state that the gates would have given with no cuts.

        The cuts of one pass from left to right take orthogonal pieces, which add in quadrature.
        Those of different passes could line up, so the passes add in size.
        """
        return self._earlier_loss + self._pass_loss

    @property
    def bond(self) -> int:
        """The largest bond dimension."""
        return max(map(len, self._tensors))

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self._tensors)

    def after(self, gates: Iterable[Gate]) -> Self:
        """The state once some gates have acted."""
        state = self._copy()
        for gate in gates:
            if isinstance(gate, Dense):
                state._apply_dense(gate)
            else:
                state._apply_products(gate)
        return state

    def with_amplitudes(self, first: int, vector: Array) -> Self:
        """All zeros, but for a vector on the neighbouring qubits that begin at ``first``."""
        state = self._copy()
        state._split(first, vector.reshape(1, -1, 1))
        return state

    def overlap(self, ket: Self, *, conjugate: bool = True) -> complex:
        """⟨self|ket⟩, or without ``conjugate`` the plain product of their amplitudes."""
        environment = np.ones((1, 1))
        for own, other in zip(self._tensors, ket._tensors, strict=True):
            bra = _left_matrix(own.conj() if conjugate else own).T
            environment = bra @ _left_matrix(_joined(environment, other))
        return complex(environment.item())

    def _copy(self) -> Self:
        # Tensors are replaced and never changed, so copies share them.
        state = copy.copy(self)
        state._tensors = list(self._tensors)
        return state

    def _apply_dense(self, gate: Dense) -> None:
        size = len(gate.array)
        if size == 2:
            # A unitary on one qubit leaves an isometry an isometry.
            self._tensors[gate.first] = gate.array @ self._tensors[gate.first]
            return
        last = gate.first + size.bit_length() - 2
        self._move_centre(gate.first, last)
        block = reduce(_joined, self._tensors[gate.first : last + 1])
        self._split(gate.first, gate.array @ block.reshape(len(block), size, -1))

    def _apply_products(self, gate: Products) -> None:
        tensors = self._tensors
        last = gate.first + len(gate.array) - 1
        self._move_centre(gate.first, last)
        same_term = np.eye(gate.array.shape[1])[:, None, None, :, None]
        for q, factors in enumerate(gate.array, gate.first):
            # Each bond inside the gate carries the number of the term too.
            data = (factors[:, None] @ tensors[q])[:, :, :, None] * same_term
            data = data.sum(axis=0, keepdims=True) if q == gate.first else data
            data = data.sum(axis=3, keepdims=True) if q == last else data
            tensors[q] = data.reshape(data.shape[0] * data.shape[1], 2, -1)
        self._centre = last
        self._move_centre(gate.first, gate.first)
        for q in range(gate.first, last):
            tensors[q + 1] = _joined(self._cut(q, tensors[q]), tensors[q + 1])
        self._centre = last

    def _move_centre(self, first: int, last: int) -> None:
        """Bring the centre to the nearest of some qubits."""
        tensors = self._tensors
        for q in range(self._centre, first):
            isometry, rest = np.linalg.qr(_left_matrix(tensors[q]))
            tensors[q] = isometry.reshape(-1, 2, len(rest))
            tensors[q + 1] = _joined(rest, tensors[q + 1])
        for q in range(self._centre, last, -1):
            isometry, rest = np.linalg.qr(tensors[q].reshape(len(tensors[q]), -1).T)
            tensors[q] = isometry.T.reshape(len(rest), 2, -1)
            tensors[q - 1] = _joined(tensors[q - 1], rest.T)
        self._centre = min(max(self._centre, first), last)

    def _split(self, first: int, block: Array) -> None:
        """Part a block of qubits that holds the centre, between its two bonds, into tensors."""
        right_bond = block.shape[2]
        last = first + block.shape[1].bit_length() - 2
        for q in range(first, last):
            block = self._cut(q, block)
        self._tensors[last] = block.reshape(-1, 2, right_bond)
        self._centre = last

    def _cut(self, q: int, block: Array) -> Array:
        """Split qubit q's tensor off the left of a block within the limits, and give the rest."""
        matrix = np.ascontiguousarray(block.reshape(2 * len(block), -1))
        tensor = _quimb().Tensor(matrix, ("left", "right"))
        isometry, rest = tensor.split(
            left_inds=("left",),
            method="svd",
            max_bond=self._limits.max_bond,
            cutoff=max(self._limits.cutoff, _ROUNDING),
            cutoff_mode="rel",
            absorb="right",
            get="arrays",
        )
        # A slice would keep the columns that were cut in memory.
        self._tensors[q] = isometry.reshape(len(block), 2, -1).copy()
        if q <= self._last_cut:
            self._earlier_loss += self._pass_loss
            self._pass_loss = 0.0
        self._last_cut = q
        if (loss := np.linalg.norm(matrix - isometry @ rest)) > 10 * _ROUNDING:
            self._pass_loss = math.hypot(self._pass_loss, loss)
        return rest


def _left_matrix(tensor: Array) -> Array:
    return tensor.reshape(-1, tensor.shape[-1])


def _joined(left: Array, right: Array) -> Array:
    """Two tensors, contracted over the bond between them."""
    product = _left_matrix(left) @ right.reshape(len(right), -1)
    return product.reshape(*left.shape[:-1], *right.shape[1:])


@cache
def _quimb() -> ModuleType:
    return _optional.require("quimb.tensor", "The device default.tensor")
