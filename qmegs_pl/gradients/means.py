"""The means of rows as a differentiable function of a source's traced parameters."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .._checks import Array
from ..circuits.problems import HamiltonianProblem
from ..circuits.states import is_noisy
from ..circuits.tracing import is_traced, plain
from ..execution.backend import DeviceExperiment
from ..simulation.adjoint import exact_gradient, trotter_gradient
from ..simulation.exact import ExactSimulator
from ..simulation.trotter import TrotterSimulator
from .bridge import attach, flattened
from .shifts import Shifts

if TYPE_CHECKING:
    from ..sources.hadamard import HadamardTest


def traced_means(
    source: HadamardTest,
    experiment: DeviceExperiment,
    times: Any,
    phases: Array,
    means: Array,
    shots: int = 0,
    rng: np.random.Generator | None = None,
) -> Any:
    """Measured means, with derivatives in everything but H's constant, which callers add exactly.

    Noiseless simulators share one adjoint sweep, and shots use parameter shifts. Anything else is
    left to PennyLane, one QNode a row.
    """
    problem, program = source._problem, experiment.tapes.program
    if shots and program.for_vendors:
        assert rng is not None
        shifts = Shifts(problem, experiment, shots)
        if not shifts.inputs:
            return means
        return attach(means, flattened(shifts.inputs), partial(shifts.pull, times, phases, rng=rng))
    ideal = experiment.target.untouched_simulator and not is_noisy(problem.preparation)
    if ideal and isinstance(problem, HamiltonianProblem):
        return _by_adjoint(problem, experiment, times, phases, means)
    rows = [
        source._qnode(program, times[k], phase, fixed_constant=True)()
        for k, phase in enumerate(phases)
    ]
    return flattened(rows) if is_traced(rows) else means


def _by_adjoint(
    problem: HamiltonianProblem,
    experiment: DeviceExperiment,
    times: Any,
    phases: Array,
    means: Array,
) -> Any:
    tapes, at = experiment.tapes, plain(times).astype(float)
    coefficients, vector = problem.traced()[1] or [], _traced_state(problem)
    parts = [*coefficients, *vector, *([times] if is_traced(times) else [])]
    if not parts:
        return means

    def pullback(cotangent: Array) -> Array:
        if experiment.target.sweeps:
            device = experiment.target.device
            simulator = device.simulator(tapes.program, tapes.wires, tapes.preparation)
        else:
            simulator = tapes.program.simulator(problem.preparation)
        sign, lengths = np.where(at < 0, -1, 1), np.abs(at)
        # Each row is Re(turn × the simulator's overlap at |t|).
        turns = cotangent * np.exp(-1j * (sign * phases + tapes.program.constant * lengths))
        # Rows stay apart if their times are traced, since each needs its own derivative.
        if is_traced(times):
            order = np.argsort(lengths)
            distinct, index = lengths[order], np.argsort(order)
        else:
            distinct, index = np.unique(lengths, return_inverse=True)
        a = np.bincount(index, turns.real) + 1j * np.bincount(index, turns.imag)
        if isinstance(simulator, TrotterSimulator):
            gradient = trotter_gradient(simulator, distinct, a, is_traced(times))
            basis = simulator.kernels.basis
        else:
            assert isinstance(simulator, ExactSimulator)
            gradient = exact_gradient(simulator, distinct, a, is_traced(times))
            basis = simulator.operator.basis
        pieces = [gradient.coefficients] if coefficients else []
        if vector:
            full = np.zeros(2 ** len(problem.register), complex)
            full[basis] = gradient.state
            pieces += [full.real, full.imag]
        if is_traced(times):
            drift = tapes.program.constant * (turns * simulator.overlaps(distinct)[index]).imag
            pieces.append(sign * (gradient.times[index] + drift))
        return np.concatenate(pieces)

    return attach(means, flattened(parts), pullback)


def _traced_state(problem: HamiltonianProblem) -> list[Any]:
    """The real and imaginary parts of the state vector, if its preparation is traced."""
    if not any(is_traced(op.data) for op in problem.state):
        return []
    tape = QuantumScript(problem.state, [qml.state()])
    device = qml.device("default.qubit", wires=problem.register)
    (vector,) = qml.execute([tape], device, diff_method="backprop")
    vector = vector + 0j
    return [qml.math.real(vector), qml.math.imag(vector)]
