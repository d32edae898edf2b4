"""The states S^n·ψ of one repeated unitary step, by stepping or by diagonalising it."""

import contextlib
from collections.abc import Callable
from typing import Generic, Protocol, TypeVar

import numpy as np
import scipy.linalg

from .._checks import Array
from ..errors import LimitError
from .memory import available

#: The largest dense matrix that is diagonalised.
MAX_DENSE = 4096
# Stepping this often takes hours even for a few qubits.
_MAX_SWEPT_STEPS = 10**8
# Memory for the states that let a later batch start part of the way along.
_STORED_BYTES = 2**27
_STORED_STATES = 512
# What rounding leaves in a matrix that is unitary, or in its eigenvectors.
_EXACT = 1e-11
# The angles of a permutation have no mean, and one of them is π. This turns them off it.
_ASKEW = 1e-3 * np.exp(0.3j)


def dense_seconds(size: int) -> float:
    """The rough time to diagonalise a matrix, or infinity if it is too large."""
    fits = size <= MAX_DENSE and 100 * size**2 < available()
    return 2e-10 * size**3 + 2e-7 * size**2 if fits else np.inf


def check_sweep(n_steps: float) -> None:
    if n_steps > _MAX_SWEPT_STEPS:
        raise LimitError(
            f"Simulating this system takes {n_steps:.1e} steps in turn, past the limit of "
            f"{_MAX_SWEPT_STEPS:.0e}. Lower the depth, or take a longer step or a higher order."
        )


class _Sized(Protocol):
    @property
    def nbytes(self) -> int: ...


_State = TypeVar("_State", bound=_Sized)


class Ladder(Generic[_State]):
    """Steps a state along, keeping the latest one and a bounded number of evenly spaced ones.

    Args:
        advance: Gives the state a number of steps later, and leaves its argument unchanged.
        n_bytes: The memory for the stored states, if not the usual.

    Attributes:
        nbytes: The memory that they take.
    """

    def __init__(
        self, start: _State, advance: Callable[[_State, int], _State], n_bytes: int | None = None
    ) -> None:
        self._n_bytes = n_bytes or _STORED_BYTES
        self._advance = advance
        self._stored = [start]
        self.nbytes = start.nbytes
        self._stride = 1
        self._position = 0
        self._state = start

    def at(self, n: int) -> _State:
        rung = min(n // self._stride, len(self._stored) - 1)
        if not rung * self._stride <= self._position <= n:
            self._position = rung * self._stride
            self._state = self._stored[rung]
        while self._position < n:
            following = len(self._stored) * self._stride
            stop = min(n, following) if following > self._position else n
            self._state = self._advance(self._state, stop - self._position)
            self._position = stop
            if stop == following:
                self._store()
        return self._state

    def _store(self) -> None:
        self._stored.append(self._state)
        self.nbytes += self._state.nbytes
        if self.nbytes > self._n_bytes or len(self._stored) > _STORED_STATES:
            self._stored = self._stored[::2]
            self.nbytes = sum(each.nbytes for each in self._stored)
            self._stride *= 2


def diagonalise(unitary: Array) -> tuple[Array, Array]:
    """The angles θ and orthonormal vectors V of U = V·exp(-iθ)·V†."""
    # The Cayley transform has the eigenvalues tan(θ/2), measured from the mean angle. It is
    # Hermitian, and real if U is symmetric, as the symmetric formulas of a real H are.
    shifted = unitary * np.exp(-1j * np.angle(np.trace(unitary) + _ASKEW))
    shifted[np.diag_indices(len(shifted))] += 1
    with contextlib.suppress(np.linalg.LinAlgError):
        inverse = np.linalg.inv(shifted)
        real = np.abs(unitary - unitary.T).max() < _EXACT
        vectors = np.linalg.eigh(inverse.imag if real else (inverse - inverse.conj().T) / 2j)[1]
        del shifted, inverse
        moved = (
            unitary.real @ vectors + 1j * (unitary.imag @ vectors) if real else unitary @ vectors
        )
        values = np.einsum("ij,ij->j", vectors.conj(), moved)
        if np.abs(moved - vectors * values).max() < _EXACT:
            return -np.angle(values), vectors + 0j
    triangle, vectors = scipy.linalg.schur(unitary, output="complex")
    return -np.angle(np.diag(triangle)), vectors
