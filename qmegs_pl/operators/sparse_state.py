"""A few basis states in superposition, prepared in gates that grow with their number.

The method is that of Gleinig and Hoefler, "An Efficient Algorithm for Sparse Quantum State
Preparation", 2021. It merges two basis states at a time until one is left, and the circuit runs
those steps backwards. It needs no work wire.
"""

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.wires import WiresLike

from .._checks import Array


class SparseState(qml.operation.Operation):
    """Takes all zeros to Σ amplitudes[k]·\\|bits[k]⟩, where the bits are strings such as 1100."""

    num_params = 1
    ndim_params = (1,)
    grad_method = None

    def __init__(
        self, amplitudes: Array, wires: WiresLike, bits: tuple[str, ...], id: str | None = None
    ) -> None:
        self._hyperparameters = {"bits": bits}
        super().__init__(amplitudes, wires=wires, id=id)

    @staticmethod
    def compute_decomposition(
        amplitudes: Array, wires: WiresLike, bits: tuple[str, ...]
    ) -> list[Operator]:
        rows = np.array([[bit == "1" for bit in row] for row in bits])
        values = np.array(amplitudes, complex)
        labels = list(wires)
        gates: list[Operator] = []
        with qml.QueuingManager.stop_recording():
            while len(rows) > 1:
                rows, values, step = _merge(rows, values, labels)
                gates += step
            gates += [qml.X([labels[q]]) for q in np.flatnonzero(rows[0])]
            gates.append(qml.GlobalPhase(-np.angle(values[0])))
        gates.reverse()
        return [qml.apply(op) for op in gates] if qml.QueuingManager.recording() else gates


def _merge(rows: Array, values: Array, wires: list) -> tuple[Array, Array, list[Operator]]:
    """One basis state fewer, and the gates that split it again, last one first.

    Amplitudes a and b become one, which RZ(turn)·RY(tilt) splits: b/a = exp(i·turn)·tan(tilt/2).

    Args:
        rows: The bits of each basis state.
        values: Their amplitudes.
    """
    first, (*controls, target) = _single_out(rows, np.arange(len(rows)))
    alike = np.flatnonzero((rows[:, controls] == rows[first, controls]).all(axis=1))
    second, more = _single_out(rows, alike[alike != first])
    controls += more
    zero, one = (second, first) if rows[first, target] else (first, second)
    # After these CNOTs, the two differ only on the target, and no other matches their controls.
    flipped = [q for q in np.flatnonzero(rows[zero] != rows[one]) if q != target]
    rows[:, flipped] ^= rows[:, [target]]
    gates = [qml.CNOT([wires[target], wires[q]]) for q in flipped]
    a = values[zero]
    b = values[one]
    # The relative phase is taken modulo π, so that real amplitudes need no RZ.
    turn = (np.angle(b / a) + np.pi / 2) % np.pi - np.pi / 2
    tilt = 2 * np.arctan((b / a * np.exp(-1j * turn)).real)
    values[zero] = a * np.exp(0.5j * turn) / np.cos(tilt / 2)
    for axis, angle in (("Z", turn), ("Y", tilt)):
        if abs(angle) > np.finfo(float).eps * 8:
            named = [wires[q] for q in controls]
            gates.append(_rotation(axis, angle, named, rows[zero, controls], [wires[target]]))
    return np.delete(rows, one, axis=0), np.delete(values, one), gates


def _single_out(rows: Array, among: Array) -> tuple[int, list[int]]:
    """One of these rows, and columns that tell it from the others. Each at least halves them."""
    columns = []
    while among.size > 1:
        ones = rows[among].sum(axis=0)
        fewer = np.minimum(ones, among.size - ones)
        columns.append(int(np.where(fewer > 0, fewer, among.size).argmin()))
        among = among[rows[among, columns[-1]] == (2 * ones[columns[-1]] <= among.size)]
    return int(among[0]), columns


def _rotation(axis: str, angle: float, controls: list, bits: Array, target: list) -> Operator:
    if not controls:
        return (qml.RY if axis == "Y" else qml.RZ)(angle, target)
    angles = np.zeros((2,) * len(controls))
    angles[tuple(bits.astype(int))] = angle
    return qml.SelectPauliRot(angles.ravel(), controls, target, axis)
