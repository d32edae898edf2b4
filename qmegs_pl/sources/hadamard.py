"""The Hadamard test on a PennyLane device."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Sequence
from functools import cached_property

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike

from .. import _checks
from .._checks import Window
from ..circuits.tapes import HadamardTapes, check_count
from ..execution.experiment import Stepping
from ..io.checkpoint import Part
from ..operators.formula import Exact, Trotter
from ..operators.tracing import autograd_is_tracing, is_traced, plain, stand_in
from ..vendors import backend_of
from .base import Aim, Source
from .drawing import drawable
from .experiments import experiment_on
from .formulas import cheapest, cheapest_bounded
from .on_device import DeviceExperiment
from .probed import Probing, check_both_probed
from .problems import BlackBoxProblem, ExactProblem, HamiltonianProblem, Problem, TrotterProblem
from .qnode import build_qnode

DEFAULT_DEVICE = "qmegs.qubit"


class CircuitSource(Source):
    """A problem on a device."""

    _probing: Probing | None = None

    def _build(
        self,
        hamiltonian: object,
        states: Sequence[object],
        device: str | Device,
        evolution: Trotter | Exact | None,
        reference: object = None,
        probe: object = None,
    ) -> None:
        if isinstance(hamiltonian, Problem):
            self._attach(hamiltonian, device)
            return
        if not isinstance(evolution, Trotter | Exact | None):
            raise TypeError(f"evolution must be Trotter(...) or Exact(), but got {evolution!r}.")
        with qml.QueuingManager.stop_recording():
            problem: HamiltonianProblem = (
                ExactProblem(hamiltonian, states)
                if isinstance(evolution, Exact)
                else TrotterProblem(hamiltonian, states, evolution)
            )
            if probe is None:
                problem = problem.with_reference(reference)
            else:
                self._probing = Probing(probe, problem, hamiltonian, states[0], reference)
                problem = self._probing.problem
            self._attach(problem, device)
        if isinstance(evolution, Exact) and not self._backend.simulator:
            raise ValueError(
                f"Exact() is for simulators, and {self._backend.name} is not known to be one. "
                "Hardware has no gate for exp(-iHt), so use evolution=Trotter()."
            )

    def _attach(self, problem: Problem, device: str | Device) -> None:
        self._problem = problem
        self._device = device
        self._backend = backend_of(device, problem.register, problem.wires)
        self._experiments: dict[Stepping | None, DeviceExperiment] = {}
        self.integer_times = problem.bounds is None
        self._traced = problem.is_traced
        self._n_states = len(problem.preparations)

    def _traced_values(self) -> list[TensorLike]:
        problem = self._problem
        lost = isinstance(problem, HamiltonianProblem) and problem.hamiltonian.may_lack_factor
        return problem.traced_values or ([stand_in()] if lost and autograd_is_tracing() else [])

    @property
    def wires(self) -> qml.wires.Wires:
        """The system's wires: 0..n-1 for integer labels, idle ones included."""
        return qml.wires.Wires(self._problem.wires)

    @property
    def ancilla(self) -> Hashable:
        """The ancilla's label."""
        return self._backend.labels[-1]

    @property
    def window(self) -> Window:
        """Bounds on the spectrum."""
        return self._problem.bounds or (-np.pi, np.pi)

    def _check_circuit(self, time: TensorLike, phase: TensorLike) -> float:
        _checks.real("phase", plain(phase))
        return float(self._checked_times(_checks.real("time", plain(time)))[0])

    @cached_property
    def _labelled(self) -> HadamardTapes:
        """The circuits at the default step, on the user's labels."""
        tapes = self._experiment(None).tapes
        with qml.QueuingManager.stop_recording():
            return HadamardTapes(
                self._problem.preparation, tapes.propagator, self._backend.labels, tapes.reverses
            )

    def _experiment(
        self, tolerance: float | None, at_most_default: bool = False
    ) -> DeviceExperiment:
        with qml.QueuingManager.stop_recording():
            return self._stepped(self._problem.stepping(tolerance, at_most_default))

    def _cheapest(self, tolerance: float, aim: Aim) -> DeviceExperiment:
        if not isinstance(self._problem, TrotterProblem):
            return self._stepped(aim.stored) if aim.stored else self._experiment(tolerance)
        limits = self._backend.gate_limits()[0], aim.two_qubit_max
        with qml.QueuingManager.stop_recording():
            stepping = aim.stored or cheapest(self._problem, tolerance, aim.precision, limits)
            return self._stepped(stepping)

    def _cheapest_bounded(self, tolerance: float, stored: Stepping | None) -> DeviceExperiment:
        problem = self._problem
        if not (isinstance(problem, TrotterProblem) and problem.any_order):
            return self._experiment(tolerance)
        with qml.QueuingManager.stop_recording():
            return self._stepped(stored or cheapest_bounded(problem, tolerance))

    def _as_begun(self, stored: Part) -> Source:
        check_both_probed(stored, bool(self._probing))
        with qml.QueuingManager.stop_recording():
            problem = (self._probing or self._problem).as_begun(stored)
        if problem is self._problem:
            return self
        twin = copy.copy(self)
        vars(twin).pop("_labelled", None)
        with qml.QueuingManager.stop_recording():
            twin._attach(problem, self._device)
        return twin

    def _stepped(self, stepping: Stepping | None) -> DeviceExperiment:
        if stepping not in self._experiments:
            self._experiments[stepping] = experiment_on(self._backend, self._problem, stepping)
        return self._experiments[stepping]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._problem}, on {self._backend.name})"


class HadamardTest(CircuitSource):
    """Circuits whose ancilla reads out Z(t) = ⟨ψ|exp(-iHt)|ψ⟩.

    Args:
        hamiltonian: A PennyLane operator or PauliSentence on any wire labels, a
            `MolecularHamiltonian`, or a dense or sparse matrix, which is padded to a power of two.
            Fermionic operators, and those of OpenFermion, Qiskit and ffsim, work too.
        state: A bit string, a mapping of bit strings to amplitudes, a state vector, an operator, a
            quantum function, or Qiskit's state or circuit. Bits and amplitudes follow `wires`, with
            the first wire leftmost. A molecule also takes PySCF's CI or CISD vector, or its solver,
            ``"hf"`` for Hartree-Fock, and ``"ci"`` for the heaviest determinants of a small CI.
            None takes Hartree-Fock, unless that CI finds it a poor start.
        device: A device's name, or a device with one more wire than the problem.
        evolution: `Trotter` or `Exact`. None means ``Trotter()``, except that a run to a
            precision may also choose the order.
        reference: The bits of a basis state that is an eigenstate of H, such as the vacuum of one
            that conserves particles. The circuits then have no controlled evolution, which suits a
            lattice on a machine with local wiring.
        probe: An operator O. The state is then O\\|ψ⟩, normalised, and `SpectralFunction` gives
            the spectrum that O excites. It takes any form that ``hamiltonian`` takes, and need
            not be Hermitian. For a molecule, a matrix over its orbitals stands for a one-electron
            operator. If ``state`` is a circuit, O must be a multiple of a unitary operator.
    """

    def __init__(
        self,
        hamiltonian: object,
        state: object = None,
        *,
        device: str | Device = DEFAULT_DEVICE,
        evolution: Trotter | Exact | None = None,
        reference: object = None,
        probe: object = None,
    ) -> None:
        self._build(hamiltonian, [state], device, evolution, reference, probe)

    @property
    def probe_norm(self) -> float | None:
        """⟨O†O⟩, the sum of all the lines' strengths. It is None if there is no probe."""
        return self._problem.probe_norm

    @classmethod
    def from_unitary(
        cls, unitary: object, state: object, *, device: str | Device = DEFAULT_DEVICE
    ) -> HadamardTest:
        """Test the integer powers of a black box, with U\\|ψ⟩ = exp(-iE)\\|ψ⟩ and E in [-π, π).

        Args:
            unitary: An operator, a list of them, a quantum function, a matrix, or Qiskit's circuit
                or operator.
            state: As for the class.
            device: As for the class.
        """
        # A subclass's own __init__ may take other arguments, so it is not called.
        source = cls.__new__(cls)
        with qml.QueuingManager.stop_recording():
            HadamardTest.__init__(source, BlackBoxProblem(unitary, state), device=device)
        return source

    def _of(self, problem: Problem) -> HadamardTest:
        """Another problem on the same device."""
        return HadamardTest(problem, device=self._device)

    def expectation(self, times: ArrayLike) -> TensorLike:
        """The circuits' Z(t) without shot noise, in the shape of ``times``.

        It is differentiable in the Hamiltonian's coefficients, the state's parameters and time.
        """
        at = self._checked_times(plain(times).ravel())
        means = Source.measure(self, at, shots=None).means if at.size else np.empty(0)
        if not (self._problem.is_traced or is_traced(times)):
            return means.view(complex).reshape(plain(times).shape).copy()[()]
        from ..gradients.means import traced_expectation

        return traced_expectation(self._experiment(None), times, means.copy())

    def qnode(self, time: TensorLike, phase: TensorLike = 0.0) -> qml.QNode:
        """A QNode that gives Re(exp(-i·phase)·Z(time)). Its two arguments default to these.

        It is for simulating and differentiating, so it holds templates on all the wires. Hardware
        is sent `circuit`, which drops the qubits that symmetry fixes and shares gates between
        terms. So ``qml.specs`` of this QNode differs from a bill. `circuit` shows how to count
        the gates that are billed.
        """
        at = self._check_circuit(time, phase)
        check_count(self._labelled.propagator.template_size(abs(at)), at)
        return build_qnode(self._experiment(None), time, phase)

    def circuit(self, time: float, phase: float = 0.0) -> QuantumScript:
        """The tape that hardware is sent, in one-qubit gates, CNOT and IsingZZ.

        ``qml.draw(source.circuit)(time)`` draws it. A bill counts these gates, and not the
        templates of `qnode`, which are what ``qml.specs`` sees. This is ``bill.two_qubit_max``::

            sum(len(op.wires) == 2 for op in source.circuit(bill.t_max).operations)

        The two agree if the source has ``evolution=Trotter(step=...)``. Otherwise each run chooses
        its own step. A vendor's bill also counts the gates that its compiler adds.
        """
        at = self._check_circuit(time, phase)
        with qml.QueuingManager.stop_recording():
            tape = self._labelled.hardware(at, float(plain(phase)))
        return drawable(tape)
