"""The means of rows as a differentiable function of a source's traced parameters."""

from functools import partial

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike

from .._checks import Array
from ..execution.runner import Options
from ..operators.states import is_noisy
from ..operators.tracing import is_traced, plain, product
from ..signal import both_quadratures
from ..simulation.adjoint import exact_gradient, trotter_gradient
from ..simulation.exact import ExactSimulator
from ..simulation.trotter import TrotterSimulator
from ..sources.on_device import DeviceExperiment
from ..sources.problems import HamiltonianProblem, Problem
from ..sources.qnode import build_qnode
from .bridge import attach, flattened
from .shifts import Shifts


def traced_expectation(experiment: DeviceExperiment, times: TensorLike, means: Array) -> TensorLike:
    """Z(t) with its derivatives, given the exact X and Y at each time."""
    at = plain(times).ravel().astype(float)
    if is_traced(times):
        if experiment.integer_times:
            raise ValueError("A black box runs only whole powers, so it has no derivative in time.")
        at = flattened(times if isinstance(times, list | tuple) else [times])
    rows = at[np.arange(means.size) // 2]
    _, phases = both_quadratures(plain(at))
    traced = traced_means(experiment, rows, phases, means)
    values = traced[::2] + 1j * traced[1::2]
    constant, _ = experiment.problem.traced()
    if is_traced(constant):
        shift = product(constant - float(plain(constant)), plain(at))
        values = product(values, qml.math.exp(-1j * shift))
    return qml.math.reshape(values, plain(times).shape)


def traced_means(
    experiment: DeviceExperiment,
    times: TensorLike,
    phases: Array,
    means: Array,
    shots: int = 0,
    rng: np.random.Generator | None = None,
    options: Options | None = None,
) -> TensorLike:
    """Measured means, with derivatives in everything but H's constant, which callers add exactly.

    Noiseless simulators share one adjoint sweep, and shots use parameter shifts. Anything else is
    left to PennyLane, one QNode a row.
    """
    problem = experiment.problem
    propagator = experiment.tapes.propagator
    if shots and propagator.for_vendors:
        assert rng is not None and options is not None
        shifts = Shifts(experiment, shots)
        if not shifts.inputs:
            return means
        pull = partial(shifts.pull, times, phases, rng=rng, options=options)
        return attach(means, flattened(shifts.inputs), pull)
    ideal = experiment.backend.untouched_simulator and not is_noisy(problem.preparation)
    if ideal and isinstance(problem, HamiltonianProblem):
        return _by_adjoint(experiment, times, phases, means)
    rows = [
        build_qnode(experiment, times[k], phase, fixed_constant=True)()
        for k, phase in enumerate(phases)
    ]
    return flattened(rows) if is_traced(rows) else means


def _by_adjoint(
    experiment: DeviceExperiment, times: TensorLike, phases: Array, means: Array
) -> TensorLike:
    problem = experiment.problem
    constant = experiment.tapes.propagator.constant
    at = plain(times).astype(float)
    coefficients = problem.traced()[1] or []
    vector = _traced_state(problem)
    parts = [*coefficients, *vector, *([times] if is_traced(times) else [])]
    if not parts:
        return means

    def pullback(cotangent: Array) -> Array:
        simulator = experiment.simulator()
        sign = np.where(at < 0, -1, 1)
        lengths = np.abs(at)
        # Each row is Re(turn × the simulator's overlap at |t|).
        turns = cotangent * np.exp(-1j * (sign * phases + constant * lengths))
        # Rows stay apart if their times are traced, since each needs its own derivative.
        if is_traced(times):
            order = np.argsort(lengths)
            distinct = lengths[order]
            index = np.argsort(order)
        else:
            distinct, index = np.unique(lengths, return_inverse=True)
        pooled = np.bincount(index, turns.real) + 1j * np.bincount(index, turns.imag)
        if isinstance(simulator, TrotterSimulator):
            gradient = trotter_gradient(simulator, distinct, pooled, is_traced(times))
            basis = simulator.kernels.basis
        else:
            assert isinstance(simulator, ExactSimulator)
            gradient = exact_gradient(simulator, distinct, pooled, is_traced(times))
            basis = simulator.operator.basis
        pieces = [gradient.coefficients] if coefficients else []
        if vector:
            full = np.zeros(2 ** len(problem.register), complex)
            full[basis] = gradient.state
            pieces += [full.real, full.imag]
        if is_traced(times):
            drift = constant * (turns * simulator.overlaps(distinct)[index, 0, 0]).imag
            pieces.append(sign * (gradient.times[index] + drift))
        return np.concatenate(pieces)

    return attach(means, flattened(parts), pullback)


def _traced_state(problem: Problem) -> list[TensorLike]:
    """The real and imaginary parts of the state vector, if its preparation is traced."""
    if not any(is_traced(op.data) for op in problem.state):
        return []
    tape = QuantumScript(problem.state, [qml.state()])
    device = qml.device("default.qubit", wires=problem.register)
    (vector,) = qml.execute([tape], device, diff_method="backprop")
    vector = vector + 0j
    return [qml.math.real(vector), qml.math.imag(vector)]
