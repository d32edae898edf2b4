"""Tells a matrix over a molecule's orbitals from one over the states of its qubits."""

from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .molecule import MolecularHamiltonian, one_electron

# A matrix conserves the electrons if the entries that would not are below this share of it.
_ROUNDING = 1e-9


def as_observable(given: Any, molecule: MolecularHamiltonian) -> Any:
    """The one-electron operator that a matrix over orbitals stands for. Anything else passes.

    A matrix over all the orbitals of an active space's calculation includes the core's share.
    """
    shape = np.asarray(given, object).shape
    n = len(molecule.one_body)
    if shape == (n, n):
        return one_electron(molecule, given)
    partition = molecule._details.partition
    over_all = partition is not None and shape == (partition.n_orbitals,) * 2
    over_qubits = shape == (4**n, 4**n)
    if not (over_all or over_qubits):
        return given
    matrix = _checks.finite_array("The observable", given, complex)
    # A property of the molecule, as an operator on its qubits, keeps the number of electrons.
    if over_qubits and _keeps_electrons(matrix) == over_all:
        raise ValueError(
            f"The {len(matrix)} × {len(matrix)} matrix is ambiguous: it could be over orbitals, or "
            f"over the states of the {2 * n} qubits. Pass its block for the {n} active orbitals, "
            f"or qml.Hermitian(matrix, wires=range({2 * n}))."
        )
    if partition is None or not over_all:
        return given
    active, core = partition.cut(matrix)
    return one_electron(molecule, active, core.real)


def _keeps_electrons(matrix: Array) -> bool:
    counts = np.bitwise_count(np.arange(len(matrix)))
    return np.abs(matrix[counts[:, None] != counts]).max() <= _ROUNDING * np.abs(matrix).max()
