"""Hadamard tests between several states."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from .. import _checks
from .._checks import Array
from ..operators.formula import Exact, Trotter
from ..operators.tracing import plain
from .base import Source
from .drawing import drawable
from .hadamard import DEFAULT_DEVICE, CircuitSource

# The circuits grow as the square of the states, and the fit's work faster still.
_MAX_STATES = 16


class CrossHadamardTest(CircuitSource):
    """Circuits whose ancilla reads out Z_lr(t) = ⟨ψ_l|exp(-iHt)|ψ_r⟩, for `QFAMES`.

    The ancilla selects which of two states is prepared. Only l ≤ r is measured, since Z_rl(t) is
    the conjugate of Z_lr(-t). States that a conserved parity or particle number keeps apart are not
    paired at all.

    Args:
        hamiltonian: As for `HadamardTest`.
        states: A list of up to 16 pure states, each in any form that `HadamardTest` takes. The rows
            of a matrix serve too. They need not be orthogonal.
        device: As for `HadamardTest`.
        evolution: `Trotter` or `Exact`. None means ``Trotter()``.
    """

    def __init__(
        self,
        hamiltonian: object,
        states: Sequence[object],
        *,
        device: str | Device = DEFAULT_DEVICE,
        evolution: Trotter | Exact | None = None,
    ) -> None:
        rows = isinstance(states, np.ndarray) and states.ndim > 1
        if not (rows or isinstance(states, list | tuple)):
            raise TypeError(
                f"states must be a list, such as ['01', '10'], but got {type(states).__name__}."
            )
        if not 0 < len(states) <= _MAX_STATES:
            raise ValueError(
                f"There must be from 1 to {_MAX_STATES} states, but got {len(states)}."
            )
        self._build(hamiltonian, list(states), device, evolution)
        if self._traced:
            raise ValueError("A CrossHadamardTest is not differentiable. Pass plain numbers.")

    def expectation(self, times: ArrayLike) -> Array:
        """The circuits' Z(t) without shot noise: a matrix for each of ``times``."""
        at = self._checked_times(np.ravel(times))
        n = self._n_states
        values = np.zeros((2 * at.size, n, n), complex)
        if at.size:
            signal = Source.measure(self, np.append(at, -at), shots=None)
            rows = np.arange(len(signal)) * 2 * at.size // len(signal)
            parts = signal.means * np.where(signal.phases, 1j, 1)
            np.add.at(values, (rows, signal.bras, signal.kets), parts)
        upper = values[: at.size]
        mirrored = values[at.size :].conj().swapaxes(1, 2)
        return (upper + np.tril(mirrored, -1)).reshape(*np.shape(times), n, n)

    def circuit(self, time: float, phase: float = 0.0, *, bra: int, ket: int) -> QuantumScript:
        """The tape for Re(exp(-i·phase)·Z_bra,ket(time)), in one-qubit gates, CNOT and IsingZZ.

        ``qml.draw(source.circuit)(time, bra=0, ket=1)`` draws it.
        """
        for name, number in (("bra", bra), ("ket", ket)):
            _checks.choice(name, number, tuple(range(self._n_states)))
        at = self._check_circuit(time, phase)
        states = self._problem.preparations
        with qml.QueuingManager.stop_recording():
            tapes = self._labelled.for_pair(states[bra], states[ket])
            tape = tapes.hardware(at, float(plain(phase)))
        return drawable(tape)
