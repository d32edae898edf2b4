"""The exponential of commuting terms, in gates between the qubits that those terms act on."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ..operators.paulis import PauliSum, letters
from .gates import Gate

_QUARTER = np.pi / 2


def layer_gates(paulis: PauliSum, layer: int, duration: float) -> list[Gate]:
    """exp(-i·duration·layer), up to a phase. Which gates come out does not depend on the angles."""
    bonds: dict[tuple[int, ...], dict[str, float]] = {}
    gates: list[Gate] = []
    for j in paulis.terms(layer):
        named = letters(paulis.words[j], paulis.n_qubits)
        angle = 2 * duration * float(paulis.coefficients[j])
        if len(named) == 2 and len(set(named.values())) == 1:
            bonds.setdefault(tuple(named), {})[named[min(named)]] = angle
        else:
            gates += _rotation(named, angle)
    return [*(gate for bond, angles in bonds.items() for gate in _exchange(bond, angles)), *gates]


def _rotation(named: dict[int, str], angle: float) -> list[Gate]:
    """exp(-i·angle·P/2) for a Pauli string, by a ladder of CNOTs along its qubits."""
    qubits = tuple(named)
    if len(qubits) == 1:
        return [Gate(f"R{named[qubits[0]]}", qubits, angle)]
    ladder = [Gate("CNOT", pair) for pair in pairwise(qubits[:-1])]
    core = [*ladder, Gate("IsingZZ", qubits[-2:], angle), *ladder[::-1]]
    return [*_to_z(named, 1), *core, *_to_z(named, -1)]


def _to_z(named: dict[int, str], sign: int) -> Iterator[Gate]:
    for qubit, letter in named.items():
        if letter == "X":
            yield Gate("Hadamard", (qubit,))
        elif letter == "Y":
            yield Gate("RX", (qubit,), sign * _QUARTER)


def _exchange(bond: tuple[int, ...], angles: dict[str, float]) -> list[Gate]:
    """exp(-i(x·XX + y·YY + z·ZZ)/2), in as many two-qubit gates as it has terms.

    The circuit for three is that of Vatan and Williams, "Optimal Quantum Circuits for General
    Two-Qubit Gates".
    """
    a, b = bond
    if len(angles) == 1:
        ((letter, angle),) = angles.items()
        return _rotation({a: letter, b: letter}, angle)
    if len(angles) == 2:
        # A CNOT takes XX to X on its control, and ZZ to Z on its target. YY is turned into the one
        # of those that is missing.
        x, z = (angles.get(letter, angles.get("Y")) for letter in "XZ")
        axis = "RX" if "X" in angles else "RZ"
        turned = (a, b) if "Y" in angles else ()
        core = [
            Gate("CNOT", (a, b)),
            Gate("RX", (a,), x),
            Gate("RZ", (b,), z),
            Gate("CNOT", (a, b)),
        ]
        before, after = ([Gate(axis, (q,), s * _QUARTER) for q in turned] for s in (1, -1))
        return [*before, *core, *after]
    return [
        Gate("RZ", (b,), -_QUARTER),
        Gate("CNOT", (b, a)),
        Gate("RZ", (a,), angles["Z"] - _QUARTER),
        Gate("RY", (b,), _QUARTER - angles["X"]),
        Gate("CNOT", (a, b)),
        Gate("RY", (b,), angles["Y"] - _QUARTER),
        Gate("CNOT", (b, a)),
        Gate("RZ", (a,), _QUARTER),
    ]
