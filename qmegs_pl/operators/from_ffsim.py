"""ffsim's Hamiltonians, with the spins of orbital p on wires 2p and 2p + 1."""

from itertools import combinations
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .from_qiskit import is_qiskit
from .molecule import MolecularHamiltonian, jordan_wigner
from .paulis import PauliSum


def is_ffsim(given: object) -> bool:
    return type(given).__module__.partition(".")[0] == "ffsim"


def converted(given: Any) -> MolecularHamiltonian | PauliSum | qml.FermiSentence:
    """A molecule if the number of electrons is given with it, and otherwise an operator."""
    import ffsim

    if isinstance(given, ffsim.MolecularData):
        return _molecule(given.hamiltonian, given.nelec)
    if isinstance(given, ffsim.MolecularHamiltonianSpinless):
        raise TypeError(
            "ffsim's spinless Hamiltonians are not read, since each orbital is given two wires "
            "here, one for each spin. Pass it as a FermiSentence."
        )
    if isinstance(given, ffsim.MolecularHamiltonian) and _has_real_orbitals(given):
        return jordan_wigner(_molecule(given, 0))
    try:
        terms = given if isinstance(given, ffsim.FermionOperator) else ffsim.fermion_operator(given)
    except TypeError:
        raise TypeError(
            f"ffsim's {type(given).__name__} is not a Hamiltonian. Pass a MolecularData, or "
            "anything that ffsim.fermion_operator takes."
        ) from None
    return qml.FermiSentence({_word(actions): value for actions, value in terms.items()})


def is_blocked_circuit(state: Any) -> bool:
    """Whether it is a circuit with a gate of ffsim's for both spins, on its qubits in order."""
    return is_qiskit(state) and any(
        is_ffsim(each.operation)
        and list(each.qubits) == state.qubits
        and 2 * getattr(each.operation, "norb", 0) == state.num_qubits
        for each in (state.data if hasattr(state, "qubits") else ())
    )


def interleaved(ops: list[Operator], n_orbitals: int) -> list[Operator]:
    """A preparation with all the up spins first, as one with the spins interleaved.

    Each down electron passes the up ones of higher orbitals, and gains a sign from each.
    """
    places = {s * n_orbitals + p: 2 * p + s for s in (0, 1) for p in range(n_orbitals)}
    signs = [qml.CZ([2 * p + 1, 2 * q]) for p, q in combinations(range(n_orbitals), 2)]
    return [*(op.map_wires(places) for op in ops), *signs]


def _molecule(given: Any, electrons: int | tuple[int, int]) -> MolecularHamiltonian:
    parts = given.one_body_tensor, given.two_body_tensor, given.constant
    return MolecularHamiltonian(*parts, electrons)


def _has_real_orbitals(given: Any) -> bool:
    h = given.one_body_tensor
    g = given.two_body_tensor
    swaps = g.transpose(1, 0, 2, 3), g.transpose(2, 3, 0, 1)
    return not (h.imag.any() or g.imag.any()) and all(np.allclose(g, each) for each in swaps)


def _word(actions: tuple[tuple[bool, bool, int], ...]) -> qml.FermiWord:
    return qml.FermiWord(
        {
            (place, 2 * orbital + is_down): "+" if creates else "-"
            for place, (creates, is_down, orbital) in enumerate(actions)
        }
    )
