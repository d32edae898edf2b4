"""The problem whose state is a probe O applied to another problem's state, and normalised."""

import math
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..circuits.sector import basis_states
from ..errors import CheckpointError, QMEGSWarning
from ..execution.experiment import GroundBound
from ..io.checkpoint import Part
from ..operators import from_qiskit
from ..operators.hamiltonian import Hamiltonian
from ..operators.paulis import PauliSum
from ..operators.probe import Amplitudes, Probe
from ..operators.states import amplitudes, is_circuit, is_sparse
from ..operators.tracing import is_traced
from .problems import HamiltonianProblem
from .start import Start

# A state that we chose in rotated orbitals is simulated on at most this many wires: 16 MiB.
_MAX_SIMULATED = 20
# The key under which a checkpoint's last record of states holds ⟨O†O⟩.
_NORM = "probe_norm"
# Two norms this close differ only by rounding.
_SAME_NORM = 1e-9
_UNITARY = "a unitary probe, such as one Pauli string, a gate, or a multiple of either"


class Probing:
    """A probe, with the problem of the state that it acts on.

    Args:
        hamiltonian: As the user gave it.
        state: Likewise.
        reference: Likewise.

    Attributes:
        problem: That of O\\|ψ⟩.
    """

    def __init__(
        self,
        probe: object,
        unprobed: HamiltonianProblem,
        hamiltonian: object,
        state: object,
        reference: object,
    ) -> None:
        self._probe = Probe(probe, unprobed.wires, unprobed.hamiltonian)
        self._unprobed = unprobed
        self._hamiltonian = hamiltonian
        self._is_circuit = _is_given_as_circuit(state)
        self._reference = reference
        self.problem = self._problem_after(unprobed)

    def as_begun(self, stored: Part) -> HamiltonianProblem:
        """The problem with the ψ that a checkpoint chose for it. Today's might differ."""
        begun = self._unprobed.as_begun(replace(stored, states=(stored.states or [None])[:1]))
        problem = self.problem if begun is self._unprobed else self._problem_after(begun)
        # Two probes that differ by a factor have the same circuits, so only this tells them apart.
        then = _stored_norm(stored) or 1.0
        if not math.isclose(then, problem.probe_norm or 1.0, rel_tol=_SAME_NORM):
            raise _different(f"its probe had ⟨O†O⟩ = {then:.9g}, not {problem.probe_norm:.9g}")
        return problem

    def _problem_after(self, unprobed: HamiltonianProblem) -> HamiltonianProblem:
        state, norm = self._probed(unprobed)
        # H and the user's state have been warned of, and the new state is not the user's to mend.
        with warnings.catch_warnings(action="ignore", category=QMEGSWarning):
            problem = unprobed._like(self._hamiltonian, [state])
        problem.probe_norm = norm
        problem.start = _ProbedStart(problem.hamiltonian, unprobed.start, norm)
        return problem.with_reference(self._reference)

    def _probed(self, problem: HamiltonianProblem) -> tuple[object, float]:
        """O\\|ψ⟩ normalised, in a form that a source takes, and ⟨O†O⟩."""
        obstacle = self._obstacle(problem)
        if obstacle or self._probe.is_gates:
            if (unitary := self._probe.unitary()) is None:
                raise ValueError(obstacle)
            return QuantumScript([*problem.state, *unitary.gates]), unitary.norm
        n = len(problem.wires)
        indices, values = self._probe.applied(_amplitudes_of(problem))
        if not indices.size:
            raise ValueError(
                "The probe annihilates the state: O|ψ⟩ is 0, so the spectrum is 0 everywhere."
            )
        if (levels := problem.hamiltonian.levels) and indices.max() >= levels:
            raise ValueError(f"The probe takes the state outside the matrix's {levels} levels.")
        length = float(scipy.linalg.norm(values))
        # Bit strings would then take more memory than the vector does.
        if indices.size * n > 16 * 2**n:
            vector = np.zeros(2**n, complex)
            vector[indices] = values / length
            return vector, length**2
        bits = (f"{index:0{n}b}" for index in indices.tolist())
        return dict(zip(bits, values / length, strict=True)), length**2

    def _obstacle(self, problem: HamiltonianProblem) -> str:
        """Why the probe cannot be applied to the state's amplitudes, if it cannot."""
        if self._is_circuit:
            return (
                f"A state that is a circuit takes only {_UNITARY}. For any other probe, give the "
                "state as a vector, or as a mapping of bit strings to amplitudes."
            )
        if any(is_traced(op.data) for op in problem.state):
            return f"A state that is being differentiated takes only {_UNITARY}."
        chosen = problem.start.chosen[0]
        if chosen and chosen.orbitals is not None and len(problem.wires) > _MAX_SIMULATED:
            return (
                "This molecule's chosen state is a circuit that rotates its orbitals, so it takes "
                f'only {_UNITARY}. For any other probe, give a CI vector or state="hf".'
            )
        return ""


def check_both_probed(stored: Part, probed: bool) -> None:
    """Refuse a checkpoint that began with a probe for a source with none, and the reverse."""
    if (_stored_norm(stored) is not None) != probed:
        raise _different("only one of it and this source has a probe")


def _stored_norm(stored: Part) -> float | None:
    last = (stored.states or [None])[-1]
    return last.get(_NORM) if last else None


def _different(reason: str) -> CheckpointError:
    return CheckpointError(
        f"This is the checkpoint of a different experiment: {reason}. It is untouched. Repeat its "
        "call, or use a new path."
    )


def _is_given_as_circuit(state: object) -> bool:
    # PySCF's solvers can be called, as a quantum function can.
    is_solver = hasattr(state, "mo_coeff") or hasattr(state, "ci")
    if is_solver or from_qiskit.is_statevector(state):
        return False
    return is_circuit(state) or from_qiskit.circuit_of(state) is not None


def _amplitudes_of(problem: HamiltonianProblem) -> Amplitudes:
    n = len(problem.wires)
    places = {wire: q for q, wire in enumerate(problem.wires)}
    named = dict(enumerate(problem.register))
    ops = [op.map_wires(named).map_wires(places) for op in problem.preparation]
    if not is_sparse(ops, n):
        return Amplitudes(*amplitudes(ops, n))
    listed = basis_states(ops, n)
    return Amplitudes(np.array([*listed], object), np.array([*listed.values()], complex))


class _ProbedStart(Start):
    """What is known of O\\|ψ⟩. A checkpoint records the choice of ψ, and then ⟨O†O⟩."""

    def __init__(self, hamiltonian: Hamiltonian, unprobed: Start, norm: float) -> None:
        super().__init__(hamiltonian, [])
        self._unprobed = unprobed
        self._norm = norm

    @property
    def records(self) -> list[dict[str, Any] | None]:
        return [*(self._unprobed.records or [None]), {_NORM: self._norm}]

    def notes(self) -> list[str]:
        chosen = self._unprobed.chosen[0]
        return [
            f"The state is the probe applied to {chosen.description if chosen else 'the given one'}"
            f". A weight times ⟨O†O⟩ = {self._norm:.6g} estimates its line's strength, with no "
            "interval and with any Trotter error left in. SpectralFunction gives strengths with "
            "error bars. Levels that the probe does not reach are not seen, and may lie lower."
        ]

    def ground_bound(self, paulis: PauliSum | None, state: list[Operator]) -> GroundBound | None:
        """There is none to hold the levels to, since a probe is meant to leave the ground level."""
        return None
