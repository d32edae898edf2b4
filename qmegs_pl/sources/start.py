"""What a Hamiltonian's initial states are, and what they leave unseen."""

from collections.abc import Sequence
from dataclasses import asdict
from functools import cached_property
from typing import Any

import numpy as np
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.sector import basis_states
from ..errors import warn
from ..execution.experiment import GroundBound
from ..operators import from_ffsim, selected_ci
from ..operators.chosen_state import NAMES, ChosenState, ci_state, hartree_fock_state
from ..operators.ci_vectors import determinants
from ..operators.electrons import Electrons, spin_name
from ..operators.ground_guess import GroundGuess
from ..operators.hamiltonian import Hamiltonian
from ..operators.hartree_fock import hartree_fock, is_mean_field
from ..operators.mean_field import unrestricted
from ..operators.molecule import at_wanted_spin
from ..operators.paulis import PauliSum
from ..operators.states import preparation
from ..operators.tracing import plain_operator

# Without a molecule, the bound on the ground level comes from this many basis states.
_BOUND_SIZE = 150
_BETTER_STATE = "Give a state with more weight on the ground level, or lower min_weight."


class Start:
    """The states of one problem.

    Attributes:
        chosen: For each state, our choice of it, or None if the user gave it.
    """

    def __init__(self, hamiltonian: Hamiltonian, states: Sequence[object]) -> None:
        self._hamiltonian = hamiltonian
        self._molecule = hamiltonian.molecule
        self.chosen = [*map(self._choice, states)]
        self._electrons: list[Electrons | None] = []

    @cached_property
    def _guess(self) -> GroundGuess:
        assert self._molecule is not None
        guess = GroundGuess(at_wanted_spin(self._molecule))
        if (symmetry := self._molecule._details.symmetry) and guess.bound < symmetry.others_below:
            warn(
                f"{symmetry.name} is honoured only in the largest Abelian subgroup, where a lower "
                "level may share it. To get the solver's own level, pass the solver as the state."
            )
        return guess

    @property
    def _has_ci(self) -> bool:
        """Whether the small CI is quick."""
        narrow = len(self._hamiltonian.wires) <= selected_ci.MAX_QUBITS
        return narrow and self._hamiltonian.n_terms <= selected_ci.MOST_TERMS

    def _without_ci(self, name: str) -> ChosenState:
        assert self._molecule is not None
        molecule = at_wanted_spin(self._molecule)
        symmetry = molecule._details.symmetry
        filled = hartree_fock(molecule)
        if name or (symmetry and symmetry.irreps_of(filled) != symmetry.irrep):
            raise ValueError(
                "The molecule is past the limits of the small CI that would choose its state: "
                f"{selected_ci.MAX_QUBITS // 2} orbitals and {selected_ci.MOST_TERMS:,} Pauli "
                'terms. Pass state="hf", or the determinants with their amplitudes.'
            )
        if not is_mean_field(molecule, filled):
            warn(
                "The molecule is too large for us to look for a good state, and its orbitals are "
                "not those of a converged mean field. So the Hartree-Fock determinant may have "
                'little weight on the ground level. Give a state, or state="hf" to keep this one.'
            )
        return hartree_fock_state(molecule, name)

    def _choice(self, state: object) -> ChosenState | None:
        if isinstance(state, ChosenState):
            return state
        if not (self._molecule and _is_left_to_us(state)):
            return None
        name = str(state or "")
        if name == "hf":
            return hartree_fock_state(self._molecule, name)
        if not self._has_ci:
            return self._without_ci(name)
        if not name and self._guess.sound:
            return hartree_fock_state(self._guess.molecule, name)
        return ci_state(self._guess, name)

    @property
    def records(self) -> list[dict[str, Any] | None] | None:
        """The choices as a checkpoint holds them, if there are any."""
        return (
            [asdict(each) if each else None for each in self.chosen] if any(self.chosen) else None
        )

    def as_begun(self, records: list[dict[str, Any] | None] | None) -> list[ChosenState | None]:
        """The choices of a checkpoint. One that records none began with Hartree-Fock."""
        if not (self._molecule and any(self.chosen)):
            return self.chosen
        if records is None:
            begun = hartree_fock_state(self._molecule, "", listed=False)
            return [begun if each and each.request[0] != "ci" else each for each in self.chosen]
        stored = [ChosenState(**each) if each else None for each in records]
        # Anything else is another experiment, which the checkpoint will refuse.
        return stored if _requests(stored) == _requests(self.chosen) else self.chosen

    def completed(self, k: int, state: object) -> object:
        """State k in a form that needs no molecule to be understood."""
        if chosen := self.chosen[k]:
            return QuantumScript(chosen.operations())
        if self._hamiltonian.has_spins and from_ffsim.is_blocked_circuit(state):
            ops = preparation(state, self._hamiltonian.wires, None, "qiskit", len(self.chosen) > 1)
            return QuantumScript(from_ffsim.interleaved(ops, len(self._hamiltonian.wires) // 2))
        if self._molecule:
            return determinants(state, self._molecule) or state
        if _is_left_to_us(state) or hasattr(state, "mo_coeff") or hasattr(state, "ci"):
            raise TypeError(
                "A state is needed, such as the bit string '1100'. Only a MolecularHamiltonian "
                "can start from Hartree-Fock, a small CI or a PySCF solver's state."
            )
        return state

    def examine(self, states: Sequence[list[Operator]], n_wires: int) -> None:
        """Count the states' electrons, and warn if their spins look blocked."""
        if not self._hamiltonian.has_spins or n_wires != len(self._hamiltonian.wires):
            return
        for chosen, ops in zip(self.chosen, states, strict=True):
            if chosen:
                amplitudes = chosen.by_index
            else:
                amplitudes = basis_states([*map(plain_operator, ops)], n_wires)
            known = amplitudes and n_wires <= selected_ci.MAX_QUBITS
            self._electrons.append(Electrons(amplitudes, n_wires // 2) if known else None)
        if any(self.chosen):
            return
        others = [each and each.interleaved(self._molecule) for each in self._electrons]
        if all(others):
            ion = " For another spin state, use molecule.with_electrons." * bool(self._molecule)
            warn(
                "The state's spins look blocked, with all the up ones first, as in Qiskit and "
                "ffsim. Here they are interleaved: orbital p is on wires 2p and 2p + 1, so its "
                f"main determinant would be {others[0]}.{ion}"
            )

    def notes(self) -> list[str]:
        """For a molecule, the state that each is, and the electrons and spin that it has."""
        if not (self._molecule and self._electrons):
            return []
        sentences = []
        for k, (chosen, electrons) in enumerate(zip(self.chosen, self._electrons, strict=True)):
            name = f"State {k}" if len(self.chosen) > 1 else "The state"
            sentences.append(f"{name} is {chosen.description if chosen else 'as given'}.")
            sentences += [electrons.describe(self._molecule)] if electrons else []
        sentences.append("Levels of any other spin or symmetry are not seen, and may lie lower.")
        return [" ".join(sentences)]

    def ground_bound(self, paulis: PauliSum | None, state: list[Operator]) -> GroundBound | None:
        """An energy that the ground level cannot exceed.

        Args:
            paulis: H on the register, unless it was given as a matrix that is never decomposed.
            state: The first state's operations there.
        """
        if self._molecule:
            return self._molecules_bound()
        n = paulis.n_qubits if paulis else len(self._hamiltonian.wires)
        if (
            not self._has_ci
            or n > selected_ci.MAX_QUBITS
            or not (amplitudes := basis_states(state, n))
        ):
            return None
        states = np.array([*amplitudes], np.uint64)
        values = np.array([*amplitudes.values()])
        if paulis is None:
            matrix = self._hamiltonian.matrix(self._hamiltonian.wires)
            assert matrix is not None
            mean = np.vdot(values, matrix[states][:, states] @ values).real
            return GroundBound(float(mean), "the initial state", _BETTER_STATE)
        ci = selected_ci.SelectedCI(paulis)
        heaviest = np.argsort(-np.abs(values), kind="stable")[:_BOUND_SIZE]
        start = ci.expansion(states[heaviest], values[heaviest])
        energy = min(start.energy, ci.improved(start, _BOUND_SIZE).energy)
        return GroundBound(energy, "another state", _BETTER_STATE)

    def _molecules_bound(self) -> GroundBound | None:
        assert self._molecule is not None
        own = self._electrons[0] if self._electrons else None
        counts = (own and own.counts) or self._molecule.electrons
        same = counts in (self._molecule.electrons, at_wanted_spin(self._molecule).electrons)
        # A mean energy bounds the lowest level of any spin, and not that of one which is asked for.
        if same and self._molecule._details.spin is not None:
            return None
        if not self._has_ci:
            molecule = self._molecule.with_electrons(counts)
            energy = unrestricted(molecule, hartree_fock(molecule)).energy
            return GroundBound(energy, "a mean field with these electrons", _BETTER_STATE)
        guess = self._guess if same else GroundGuess(self._molecule.with_electrons(counts))
        raised = round(guess.lowest.spin - abs(counts[0] - counts[1]) / 2)
        if raised > 0 and own and guess.lowest.spin > own.spin + 0.5:
            other = max(counts) + raised, min(counts) - raised
            what = f"a state of {spin_name((other[0] - other[1]) / 2)}"
            return GroundBound(
                guess.bound, what, f"For that spin, use molecule.with_electrons({other})."
            )
        untried = same and not (self.chosen[0] and len(self.chosen[0].amplitudes) > 1)
        remedy = 'Start from state="ci".' if untried else _BETTER_STATE
        return GroundBound(guess.bound, "another state with these electrons", remedy)


def _is_left_to_us(state: object) -> bool:
    return state is None or (isinstance(state, str) and state in NAMES)


def _requests(states: Sequence[ChosenState | None]) -> list[list[object] | None]:
    return [each.request if each else None for each in states]
