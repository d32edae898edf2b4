"""Tells a matrix over a molecule's orbitals from one over the states of its qubits."""

from typing import Any

import numpy as np
import pennylane as qml

from .. import _checks
from .._checks import Array
from .molecule import MolecularHamiltonian, one_electron

# Entries below this share of a matrix's largest are rounding.
_ROUNDING = 1e-9


def as_observable(given: Any, molecule: MolecularHamiltonian) -> Any:
    """The one-electron operator that a matrix over orbitals stands for. Anything else passes."""
    if (found := _over_orbitals("The observable", given, molecule)) is None:
        return given
    matrix, core = found
    return one_electron(molecule, matrix, core.real)


def as_fermions(given: Any, molecule: MolecularHamiltonian) -> qml.FermiSentence | None:
    """Σ matrix_pq·a†_pσ·a_qσ for a probe's matrix over orbitals, which need not be Hermitian."""
    if (found := _over_orbitals("The probe", given, molecule)) is None:
        return None
    matrix, core = found
    sizes = np.abs(matrix)
    terms = {
        qml.FermiC(2 * p + spin) * qml.FermiA(2 * q + spin): matrix[p, q]
        for p, q in np.argwhere(sizes > _ROUNDING * sizes.max()).tolist()
        for spin in (0, 1)
    }
    return qml.FermiSentence({qml.FermiWord({}): core} | terms)


def _over_orbitals(
    name: str, given: Any, molecule: MolecularHamiltonian
) -> tuple[Array, complex] | None:
    """The matrix over the molecule's orbitals and the frozen core's share, if it is such a matrix.

    Only a matrix over all the orbitals of an active space's calculation has a share for the core.
    """
    shape = np.asarray(given, object).shape
    n = len(molecule.one_body)
    partition = molecule._details.partition
    over_all = partition is not None and shape == (partition.n_orbitals,) * 2
    over_qubits = shape == (4**n, 4**n)
    if not (shape == (n, n) or over_all or over_qubits):
        return None
    matrix = _checks.finite_array(name, given, complex)
    if shape == (n, n):
        return matrix, 0.0
    # A property of the molecule, as an operator on its qubits, keeps the number of electrons.
    if over_qubits and _keeps_electrons(matrix) == over_all:
        raise ValueError(
            f"The {len(matrix)} × {len(matrix)} matrix is ambiguous: it could be over orbitals, or "
            f"over the states of the {2 * n} qubits. Pass its block for the {n} active orbitals, "
            f"or qml.Hermitian(matrix, wires=range({2 * n}))."
        )
    return partition.cut(matrix) if partition and over_all else None


def _keeps_electrons(matrix: Array) -> bool:
    counts = np.bitwise_count(np.arange(len(matrix)))
    return np.abs(matrix[counts[:, None] != counts]).max() <= _ROUNDING * np.abs(matrix).max()
