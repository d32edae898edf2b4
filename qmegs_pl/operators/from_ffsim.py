"""ffsim's Hamiltonians, with the spins of orbital p on wires 2p and 2p + 1."""

from typing import Any

import numpy as np
import pennylane as qml

from .molecule import MolecularHamiltonian, jordan_wigner
from .paulis import PauliSum


def is_ffsim(given: object) -> bool:
    return type(given).__module__.partition(".")[0] == "ffsim"


def converted(given: Any) -> MolecularHamiltonian | PauliSum | qml.FermiSentence:
    """A molecule if it knows its electrons, and otherwise an operator."""
    import ffsim

    if isinstance(given, ffsim.MolecularData):
        return _molecule(given.hamiltonian, given.nelec)
    if isinstance(given, ffsim.MolecularHamiltonianSpinless):
        raise TypeError(
            "A spinless Hamiltonian has one wire an orbital. Pass it as a FermiSentence."
        )
    if isinstance(given, ffsim.MolecularHamiltonian) and _has_real_orbitals(given):
        return jordan_wigner(_molecule(given, 0))
    try:
        terms = given if isinstance(given, ffsim.FermionOperator) else ffsim.fermion_operator(given)
    except TypeError:
        raise TypeError(f"ffsim's {type(given).__name__} is not a Hamiltonian.") from None
    return qml.FermiSentence({_word(actions): value for actions, value in terms.items()})


def _molecule(given: Any, electrons: int | tuple[int, int]) -> MolecularHamiltonian:
    parts = given.one_body_tensor, given.two_body_tensor, given.constant
    return MolecularHamiltonian(*parts, electrons)


def _has_real_orbitals(given: Any) -> bool:
    h, g = given.one_body_tensor, given.two_body_tensor
    swaps = g.transpose(1, 0, 2, 3), g.transpose(2, 3, 0, 1)
    return not (h.imag.any() or g.imag.any()) and all(np.allclose(g, each) for each in swaps)


def _word(actions: tuple[tuple[bool, bool, int], ...]) -> qml.FermiWord:
    return qml.FermiWord(
        {
            (place, 2 * orbital + is_down): "+" if creates else "-"
            for place, (creates, is_down, orbital) in enumerate(actions)
        }
    )
