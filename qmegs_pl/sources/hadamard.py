"""The Hadamard test on a PennyLane device."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
from numpy.typing import ArrayLike
from pennylane.tape import QuantumScript

from .. import _checks
from .._checks import Window
from ..circuits.evolutions import Exact, Trotter
from ..circuits.operation import ControlledEvolution
from ..circuits.problems import BlackBoxProblem, ExactProblem, Problem, TrotterProblem
from ..circuits.programs import Program
from ..circuits.tapes import Tapes, check_size
from ..circuits.tracing import is_traced, plain, product
from ..device.qubit import QMEGSQubit
from ..execution.backend import DeviceExperiment, SweepExperiment
from ..execution.target import Target
from ..gradients.bridge import flattened
from ..gradients.means import traced_means
from ..signal import both_quadratures
from .base import Source

DEFAULT_DEVICE = "qmegs.qubit"


class HadamardTest(Source):
    """Circuits whose ancilla reads out Z(t) = ⟨ψ|exp(-iHt)|ψ⟩.

    Args:
        hamiltonian: A PennyLane operator or PauliSentence on any wire labels, or a dense or sparse
            matrix, which is padded to a power of two. OpenFermion and Qiskit operators work too.
        state: A bit string, a state vector, an operator or a quantum function. Bits and amplitudes
            follow `wires`, with the first wire leftmost.
        device: A device's name, or a device with one more wire than the problem.
        evolution: `Trotter` or `Exact`. None means ``Trotter()``.
    """

    def __init__(
        self,
        hamiltonian: Any,
        state: Any,
        *,
        device: Any = DEFAULT_DEVICE,
        evolution: Trotter | Exact | None = None,
    ) -> None:
        if not isinstance(evolution, Trotter | Exact | None):
            raise TypeError(f"evolution must be Trotter(...) or Exact(), but got {evolution!r}.")
        with qml.QueuingManager.stop_recording():
            if isinstance(evolution, Exact):
                self._attach(ExactProblem(hamiltonian, state), device)
            else:
                self._attach(TrotterProblem(hamiltonian, state, evolution or Trotter()), device)
        if isinstance(evolution, Exact) and not self._target.vendor.simulator:
            raise ValueError(
                f"Exact() is for simulators, and {self._target.name} is not known as one: hardware "
                "has no gate for exp(-iHt). Use Trotter()."
            )

    @classmethod
    def from_unitary(
        cls, unitary: Any, state: Any, *, device: Any = DEFAULT_DEVICE
    ) -> HadamardTest:
        """Test the integer powers of a black box, with U\\|ψ⟩ = exp(-iE)\\|ψ⟩ and E in [-π, π).

        Args:
            unitary: An operator, a quantum function or a matrix.
            state: As for the class.
            device: As for the class.
        """
        source = cls.__new__(cls)
        with qml.QueuingManager.stop_recording():
            source._attach(BlackBoxProblem(unitary, state), device)
        return source

    def _attach(self, problem: Problem, device: Any) -> None:
        self._problem = problem
        self._target = Target(device, problem.register, problem.wires)
        self._experiments: dict[float | None, DeviceExperiment] = {}
        self.integer_times = problem.bounds is None

    @property
    def wires(self) -> qml.wires.Wires:
        """The system's wires: 0..n-1 for integer labels, idle ones included."""
        return qml.wires.Wires(self._problem.wires)

    @property
    def ancilla(self) -> Hashable:
        """The ancilla's label."""
        return self._target.labels[-1]

    @property
    def window(self) -> Window:
        """Bounds on the spectrum."""
        return self._problem.bounds or (-np.pi, np.pi)

    def expectation(self, times: ArrayLike) -> Any:
        """The circuits' Z(t) without shot noise, in the shape of ``times``.

        It is differentiable in the Hamiltonian's coefficients, the state's parameters and time.
        """
        shape, at = plain(times).shape, self._checked_times(plain(times).ravel())
        means = Source.measure(self, at, shots=None).means if at.size else np.empty(0)
        if not (self._traced or is_traced(times)):
            return means.view(complex).reshape(shape).copy()[()]
        if is_traced(times):
            if self.integer_times:
                raise ValueError("A black box has whole powers only, so no derivative in time.")
            at = flattened(times if isinstance(times, list | tuple) else [times])
        rows, phases = at[np.arange(means.size) // 2], both_quadratures(plain(at))[1]
        traced = traced_means(self, self._experiment(None), rows, phases, means.copy())
        values, constant = traced[::2] + 1j * traced[1::2], self._problem.traced()[0]
        if is_traced(constant):
            shift = product(constant - float(plain(constant)), plain(at))
            values = product(values, qml.math.exp(-1j * shift))
        return qml.math.reshape(values, shape)

    def qnode(self, time: Any, phase: Any = 0.0) -> qml.QNode:
        """A QNode that gives Re(exp(-i·phase)·Z(time)). Its two arguments default to these."""
        self._check_circuit(time, phase)
        return self._qnode(self._labelled.program, time, phase)

    def _qnode(self, program: Program, time: Any, phase: Any, fixed_constant: bool = False) -> Any:
        problem, wires = self._problem, self._target.labels
        device = self._target.with_user_labels()
        dense = not program.for_vendors
        if (
            (dense or self.integer_times)
            and self._target.direct
            and (self._traced or is_traced(time))
        ):
            # Lightning's adjoint method cannot differentiate a matrix.
            device = qml.device("default.qubit", wires=wires)

        def hadamard_test(time: Any = time, phase: Any = phase) -> Any:
            at = float(self._checked_times(_checks.real("time", plain(time)))[0])
            sign = -1.0 if at < 0 else 1.0
            with qml.QueuingManager.stop_recording():
                constant, traced = problem.traced()
                ops = [*problem.state, qml.Hadamard(wires[-1])]
                if dense and isinstance(device, QMEGSQubit) and not is_traced(time):
                    ops.append(ControlledEvolution(program, abs(at), wires))
                elif at or is_traced(time):
                    ops += program.templates(sign * time, wires, traced)
            for op in ops:
                qml.apply(op)
            constant = constant if is_traced(constant) and not fixed_constant else program.constant
            qml.RZ(-sign * (phase + constant * time), wires[-1])
            qml.Hadamard(wires[-1])
            return qml.expval(qml.Z(wires[-1]))

        return qml.QNode(hadamard_test, device)

    @property
    def _traced(self) -> bool:
        """Whether a derivative is being taken through this source."""
        constant, parameters = self._problem.traced()
        return bool(parameters) or is_traced([constant, *(op.data for op in self._problem.state)])

    def circuit(self, time: float, phase: float = 0.0) -> QuantumScript:
        """The tape that hardware is sent, in one-qubit gates, CNOT and IsingZZ."""
        with qml.QueuingManager.stop_recording():
            return self._labelled.hardware(self._check_circuit(time, phase), float(plain(phase)))

    def _check_circuit(self, time: Any, phase: Any) -> float:
        _checks.real("phase", plain(phase))
        at = float(self._checked_times(_checks.real("time", plain(time)))[0])
        if at and self._labelled.program.for_vendors:
            with qml.QueuingManager.stop_recording():
                check_size(self._labelled.program.for_simulator(abs(at), self._target.labels), at)
        return at

    @cached_property
    def _labelled(self) -> Tapes:
        """The circuits at the default step, on the user's labels."""
        program = self._experiment(None).tapes.program
        with qml.QueuingManager.stop_recording():
            return Tapes(self._problem.preparation, program, self._target.labels)

    def _experiment(
        self, tolerance: float | None, at_most_default: bool = False
    ) -> DeviceExperiment:
        problem = self._problem
        with qml.QueuingManager.stop_recording():
            step = problem.step(tolerance, at_most_default)
            if step not in self._experiments:
                kind = SweepExperiment if self._target.sweeps else DeviceExperiment
                self._experiments[step] = kind(problem, step, self._target)
        return self._experiments[step]

    def __repr__(self) -> str:
        return f"HadamardTest({self._problem}, on {self._target.name})"
