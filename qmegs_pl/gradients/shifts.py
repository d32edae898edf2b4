"""An unbiased gradient from shots, at a cost that does not grow with the number of steps.

A coefficient's derivative is a sum of parameter shifts, over every gate that holds it in every
row's circuit. That sum is sampled: a row by its share of the gradient, and a gate by its duration.
"""

from collections.abc import Iterator

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import TensorLike

from .._checks import Array
from ..circuits.propagator import Pieces, vendor_gates
from ..circuits.trotter import TrotterPropagator
from ..operators.tracing import is_traced, plain_operator
from ..operators.unitary import decomposed
from ..signal import Cost
from ..sources.on_device import DeviceExperiment

#: A circuit's preparation, evolution, time and phase, and its factor in the derivative.
_Shifted = tuple[list[Operator], Pieces, float, float, float]


class Shifts:
    """The shifted circuits of one experiment.

    Args:
        everything: Whether to count all parameters, and not only those being traced.

    Attributes:
        inputs: The parameters, in the order of the gradient.
    """

    def __init__(self, experiment: DeviceExperiment, shots: int, everything: bool = False) -> None:
        self._experiment, self._shots, self._tapes = experiment, shots, experiment.tapes
        problem = experiment.problem
        propagator, traced = self._tapes.propagator, problem.traced()[1]
        self._terms: list[int] = []
        self.inputs: list[TensorLike] = []
        if isinstance(propagator, TrotterPropagator):
            values = traced or propagator.formula.paulis.coefficients
            self._terms = [j for j, c in enumerate(values) if everything or is_traced(c)]
            self.inputs = [values[j] for j in self._terms]
        elif traced:
            raise ValueError(
                "A black box's own parameters are differentiable only with shots=None."
            )

        def varies(op: Operator) -> bool:
            if isinstance(op, qml.GlobalPhase | qml.operation.Channel | qml.BasisState):
                return False
            return bool(op.data) if everything else is_traced(op.data)

        wires = dict(zip(problem.register, self._tapes.wires, strict=False))
        with qml.QueuingManager.stop_recording():
            ops = decomposed(problem.state, lambda op: not varies(op) or _has_shift_rule(op))
            self._gates = [k for k, op in enumerate(ops) if varies(op)]
            self.inputs += [ops[k].data[0] for k in self._gates]
            self._ops = [plain_operator(op).map_wires(wires) for op in ops]

    def cost(self, times: Array) -> Cost:
        """The cost of one gradient at these rows. Its times are bounded by the longest row's."""
        each = 2 * len(self._terms) + sum(len(self._rule(k)) for k in self._gates)
        n, t_max = each * self._draws(times), float(np.abs(times).max())
        return Cost(t_max, t_max * n * self._shots, n, n * self._shots)

    def pull(
        self, times: Array, phases: Array, cotangent: Array, rng: np.random.Generator
    ) -> Array:
        """An estimate of Σ cotangent·∂mean/∂parameter for each input."""
        gradient, n = [], self._draws(times)
        for k in range(len(self.inputs)):
            term = k < len(self._terms)
            sizes = np.abs(cotangent) * (np.abs(times) if term else times != 0)
            if not sizes.any():
                gradient.append(0.0)
                continue
            # One systematic draw leaves less to chance than n independent ones.
            marks = (np.arange(n) + rng.random()) / n
            rows = np.searchsorted(np.cumsum(sizes) / sizes.sum(), marks * (1 - 1e-12))
            scale = sizes.sum() / n
            circuits = (
                (ops, pieces, times[r], phases[r], factor * cotangent[r] * scale / sizes[r])
                for r in rows
                for ops, pieces, factor in (
                    self._shifted_term(self._terms[k], self._tapes.evolved(times[r]), rng)
                    if term
                    else self._shifted_gate(self._gates[k - len(self._terms)], times[r])
                )
            )
            with qml.QueuingManager.stop_recording():
                gradient.append(self._weighted_sum(circuits, rng))
        return np.array(gradient)

    def _weighted_sum(self, circuits: Iterator[_Shifted], rng: np.random.Generator) -> float:
        backend, drawn, total = self._experiment.backend, self._experiment.exact, 0.0
        for batch in self._batches(circuits, 0 if drawn else self._shots):
            tapes, factors = zip(*batch, strict=True)
            means = backend.execute(tapes, int(rng.integers(2**31)))
            if drawn:
                zeros = rng.binomial(self._shots, np.clip((1 + means) / 2, 0, 1))
                means = 2 * zeros / self._shots - 1
            total += float(means @ factors)
        return total

    def _batches(
        self, circuits: Iterator[_Shifted], shots: int
    ) -> Iterator[list[tuple[QuantumScript, float]]]:
        backend = self._experiment.backend
        most = min(backend.batch_circuits, backend.batch_shots // self._shots)
        batch, gates = list[tuple[QuantumScript, float]](), 0
        for ops, pieces, time, phase, factor in circuits:
            tape = self._tapes.assemble(ops, pieces, time, phase, shots)
            if batch and (len(batch) >= most or gates + len(tape) > backend.batch_gates):
                yield batch
                batch, gates = [], 0
            batch.append((tape, factor))
            gates += len(tape)
        yield batch

    def _shifted_term(
        self, term: int, time: float, rng: np.random.Generator
    ) -> Iterator[tuple[list[Operator], Pieces, float]]:
        propagator, backend = self._tapes.propagator, self._experiment.backend
        assert isinstance(propagator, TrotterPropagator)
        rotations = backend.takes_rotations(propagator.widest)
        for pieces, factor in propagator.shifted(
            time, self._tapes.wires, term, rng.random(), rotations
        ):
            yield self._tapes.vendor_preparation, pieces, factor

    def _shifted_gate(self, k: int, time: float) -> Iterator[tuple[list[Operator], Pieces, float]]:
        op = self._ops[k]
        for factor, shift in self._rule(k):
            moved = qml.ops.functions.bind_new_parameters(op, [op.data[0] + shift])
            ops = vendor_gates([*self._ops[:k], moved, *self._ops[k + 1 :]])
            yield ops, self._experiment.pieces(time), float(factor)

    def _rule(self, k: int) -> Array:
        return qml.gradients.generate_shift_rule(self._ops[k].parameter_frequencies[0])

    @staticmethod
    def _draws(times: Array) -> int:
        """Each parameter gets as many circuits as the experiment had, for a two-term rule."""
        return max(int(np.count_nonzero(times)) // 2, 1)


def _has_shift_rule(op: Operator) -> bool:
    return op.num_params == 1 and op.ndim_params == (0,) and op.has_generator
