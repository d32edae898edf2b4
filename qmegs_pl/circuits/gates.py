"""Gates as plain values, and the merging of one-qubit gates that follow each other."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from .._checks import Array

PAULI = {"X": np.array([[0, 1], [1, 0]]), "Y": np.array([[0, -1j], [1j, 0]]), "Z": np.diag([1, -1])}
_HADAMARD = (PAULI["X"] + PAULI["Z"]) / np.sqrt(2)
# Euler's three rotations make any one-qubit gate.
_LONGEST_RUN = 3


class Gate(NamedTuple):
    """A gate by its name in PennyLane.

    Attributes:
        term: For a rotation of the product formula, its term. ``angle`` is then for each unit of
            that term's coefficient times duration.
    """

    name: str
    qubits: tuple[int, ...]
    angle: float | None = None
    term: int | None = None


def two_qubit_count(gates: Iterable[Gate]) -> int:
    return sum(len(gate.qubits) == 2 for gate in gates)


def mirrored(gates: list[Gate]) -> list[Gate]:
    """The terms' rotations in reverse order, with the gates between them undone."""
    return [
        Gate(gate.name, gate.qubits, -gate.angle) if gate.angle and gate.term is None else gate
        for gate in reversed(gates)
    ]


def merged_runs(gates: Iterable[Gate]) -> list[Gate]:
    """The same circuit up to a phase, with at most three one-qubit gates in a row on any qubit.

    Which gates come out does not depend on the angles, so one count holds for every time.
    """
    done: list[Gate] = []
    runs: dict[int, list[Gate]] = {}
    for gate in gates:
        if len(gate.qubits) > 1:
            for qubit in gate.qubits:
                if qubit in runs:
                    done += _shortest(runs.pop(qubit))
            done.append(gate)
        elif (run := runs.setdefault(gate.qubits[0], [])) and run[-1].name == gate.name:
            earlier = run.pop().angle
            # The gates without an angle are their own inverses.
            if earlier is not None and gate.angle is not None:
                run.append(Gate(gate.name, gate.qubits, earlier + gate.angle))
        else:
            run.append(gate)
    return done + [gate for run in runs.values() for gate in _shortest(run)]


def _shortest(run: list[Gate]) -> list[Gate]:
    """A long run of one-qubit gates as Euler's rotations, U = RZ(c)·RY(b)·RZ(a) up to a phase.

    In SU(2), U's first column is exp(-i(c + a)/2)·cos(b/2) and exp(i(c - a)/2)·sin(b/2).
    """
    if len(run) <= _LONGEST_RUN:
        return run
    matrix = reduce(np.matmul, map(_matrix, reversed(run)))
    upper, lower = matrix[:, 0] / np.sqrt(complex(np.linalg.det(matrix)))
    total = -np.angle(upper)
    difference = np.angle(lower)
    angles = total - difference, 2 * np.arctan2(abs(lower), abs(upper)), total + difference
    names = "RZ", "RY", "RZ"
    return [Gate(name, run[0].qubits, float(a)) for name, a in zip(names, angles, strict=True)]


def _matrix(gate: Gate) -> Array:
    axis = _HADAMARD if gate.name == "Hadamard" else PAULI[gate.name[-1]]
    if gate.angle is None:
        return axis
    return np.cos(gate.angle / 2) * np.eye(2) - 1j * np.sin(gate.angle / 2) * axis
