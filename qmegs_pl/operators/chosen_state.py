"""The state that a molecule starts from, where the user leaves the choice to us."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from .determinants import bits_of
from .ground_guess import GroundGuess
from .hartree_fock import hartree_fock
from .molecule import MolecularHamiltonian
from .states import preparation

#: The names by which a user asks for Hartree-Fock, or for the small CI. None leaves that open too.
NAMES = ("hf", "ci")


@dataclass(frozen=True)
class ChosenState:
    """Some determinants, in plain values that a checkpoint can hold.

    Attributes:
        amplitudes: Each one's amplitude, by its bits.
        description: What it is, for the user.
        request: What it was chosen for. It begins with one of `NAMES`, or with an empty one.
        orbitals: The orbitals that they are in, as columns over the molecule's. None is those.
    """

    amplitudes: dict[str, float]
    description: str
    request: list[object]
    orbitals: list[list[float]] | None = None

    @property
    def by_index(self) -> dict[int, complex]:
        return {int(bits, 2): value for bits, value in self.amplitudes.items()}

    def operations(self) -> list[Operator]:
        wires = tuple(range(len(next(iter(self.amplitudes)))))
        ops = preparation(self.amplitudes, wires)
        if self.orbitals is None:
            return ops
        # The template takes an electron on wire p to row p of its matrix.
        return [*ops, qml.BasisRotation(wires, np.kron(self.orbitals, np.eye(2)).T)]


def hartree_fock_state(
    molecule: MolecularHamiltonian, name: str, *, listed: bool = True
) -> ChosenState:
    filled = hartree_fock(molecule, listed=listed)
    bits = "".join("01"[int(each)] for each in filled.T.ravel())
    return ChosenState({bits: 1.0}, f"Hartree-Fock {bits}", _request(molecule, name))


def ci_state(guess: GroundGuess, name: str) -> ChosenState:
    """The guess's heaviest determinants."""
    orbitals = guess.best.orbitals
    n = len(guess.molecule.one_body)
    found = guess.amplitudes
    norm = float(np.linalg.norm([*found.values()]))
    amplitudes = {bits_of(state, n): value / norm for state, value in found.items()}
    description = f"a small CI of {len(amplitudes)} determinant{'s' * (len(amplitudes) > 1)}"
    description += "" if orbitals is None else " in a mean field's natural orbitals"
    if symmetry := guess.molecule._details.symmetry:
        description += f" with the symmetry of {symmetry.name}"
    description += "" if name else ", since Hartree-Fock has little weight on the lowest level"
    return ChosenState(
        amplitudes,
        description,
        _request(guess.molecule, name),
        None if orbitals is None else orbitals.tolist(),
    )


def _request(molecule: MolecularHamiltonian, name: str) -> list[object]:
    """All that decides a choice, beside the integrals."""
    symmetry = molecule._details.symmetry
    irrep = symmetry.irrep if symmetry else None
    return [name, len(molecule.one_body), *molecule.electrons, irrep, molecule._details.spin]
