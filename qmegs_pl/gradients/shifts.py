"""An unbiased gradient from shots, at a cost that does not grow with the number of steps.

A coefficient's derivative is a sum of parameter shifts, over every gate that holds it in every
row's circuit. That sum is sampled: a row by its share of the gradient, and a gate by its duration.
"""

from functools import partial

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.typing import TensorLike

from .._checks import Array
from ..circuits.tapes import HadamardTapes
from ..circuits.trotter import TrotterPropagator
from ..errors import CheckpointError
from ..execution.runner import Options, Runner
from ..operators.tracing import is_traced, plain_operator
from ..operators.unitary import decomposed
from ..round import Round
from ..signal import Cost
from ..sources.on_device import DeviceExperiment
from .shifted import Shifted, ShiftedExperiment

#: A shifted circuit: its input, its row, the draw that picks its gate, and its term of the rule.
_Choice = tuple[int, int, float, int]


class Shifts:
    """The shifted circuits of one experiment.

    Args:
        everything: Whether to count all parameters, and not only those being traced.

    Attributes:
        inputs: The parameters, in the order of the gradient.
    """

    def __init__(self, experiment: DeviceExperiment, shots: int, everything: bool = False) -> None:
        self._experiment = experiment
        self._shots = shots
        self._tapes = experiment.tapes.controlled()
        problem = experiment.problem
        propagator = self._tapes.propagator
        traced = problem.traced()[1]
        self._terms: list[int] = []
        self.inputs: list[TensorLike] = []
        if isinstance(propagator, TrotterPropagator):
            values = traced or propagator.formula.paulis.coefficients
            self._terms = [j for j, c in enumerate(values) if everything or is_traced(c)]
            self.inputs = [values[j] for j in self._terms]
        elif traced:
            raise ValueError(
                "A black box's own parameters are differentiable only with shots=None. With shots, "
                "pass the Hamiltonian itself, or differentiate only the state."
            )

        def varies(op: Operator) -> bool:
            if isinstance(op, qml.GlobalPhase | qml.operation.Channel | qml.BasisState):
                return False
            return bool(op.data) if everything else is_traced(op.data)

        wires = {wire: q for q, wire in enumerate(problem.register)}
        self._states: dict[tuple[int, int], HadamardTapes] = {}
        with qml.QueuingManager.stop_recording():
            ops = decomposed(problem.state, lambda op: not varies(op) or _has_shift_rule(op))
            self._gates = [k for k, op in enumerate(ops) if varies(op)]
            self.inputs += [ops[k].data[0] for k in self._gates]
            self._ops = [plain_operator(op).map_wires(wires) for op in ops]

    def __getstate__(self) -> dict[str, object]:
        # A worker only builds circuits, and traced values cannot be pickled.
        return vars(self) | {"inputs": [], "_experiment": self._experiment.for_workers()}

    def cost(self, times: Array) -> Cost:
        """The cost of one gradient at these rows. Its times are bounded by the longest row's."""
        each = 2 * len(self._terms) + sum(len(self._rule(k)) for k in self._gates)
        n = each * self._draws(times)
        t_max = float(np.abs(times).max())
        return Cost(t_max, t_max * n * self._shots, n, n * self._shots)

    def check(self, times: Array) -> None:
        """Refuse now the shifted circuits of the longest row, if the device would."""
        if (t_max := float(np.abs(times).max())) and self.inputs:
            plan = [(k, 0, 0.5, b) for k in range(len(self.inputs)) for b in self._branches(k)]
            experiment = self._shifted(plan, np.array([t_max]))
            n = len(plan)
            runner = Runner(experiment, 0, Options())
            runner.propose(np.full(n, t_max), np.zeros(n), self._shots, {})

    def pull(
        self,
        times: Array,
        phases: Array,
        cotangent: Array,
        rng: np.random.Generator,
        options: Options,
    ) -> Array:
        """An estimate of Σ cotangent·∂mean/∂parameter for each input."""
        plan = list[_Choice]()
        gradient = np.zeros(len(self.inputs))
        request = [times, phases, self._shots, self._terms, self._gates]
        if not cotangent[times != 0].any():
            return gradient
        # The plan is drawn inside the run, whose seed a checkpoint may replace.
        with Runner(self._shifted(plan, times), rng, options, request) as runner:
            weights = self._draw(plan, times, cotangent, runner.generator())
            inputs, rows = np.array([choice[:2] for choice in plan]).T
            coming = runner.propose(times[rows], phases[rows], self._shots, {})
            _check_same(coming, times[rows], phases[rows], options)
            means = runner.measure(coming).means
        with qml.QueuingManager.stop_recording():
            factors = [self._circuit(choice, times)[2] for choice in plan]
        return np.bincount(inputs, weights * factors * means, gradient.size)

    def _draw(
        self, plan: list[_Choice], times: Array, cotangent: Array, rng: np.random.Generator
    ) -> Array:
        """Fill the plan, and return the weight of each of its circuits."""
        weights = list[float]()
        n = self._draws(times)
        for k in range(len(self.inputs)):
            sizes = np.abs(cotangent) * (np.abs(times) if k < len(self._terms) else times != 0)
            # One systematic draw leaves less to chance than n independent ones.
            marks = (np.arange(n) + rng.random()) / n
            rows = np.searchsorted(np.cumsum(sizes) / sizes.sum(), marks * (1 - 1e-12))
            branches = self._branches(k)
            for row, draw in zip(rows.tolist(), rng.random(n).tolist(), strict=True):
                plan += [(k, row, draw, branch) for branch in branches]
                weights += [cotangent[row] * sizes.sum() / n / sizes[row]] * len(branches)
        return np.array(weights)

    def _shifted(self, plan: list[_Choice], times: Array) -> ShiftedExperiment:
        return ShiftedExperiment(self._experiment, partial(self._planned, plan, times))

    def _planned(self, plan: list[_Choice], times: Array, number: int) -> Shifted:
        return self._circuit(plan[number], times)

    def _branches(self, k: int) -> range:
        return range(2 if k < len(self._terms) else len(self._rule(self._gate_of(k))))

    def _gate_of(self, k: int) -> int:
        return self._gates[k - len(self._terms)]

    def _circuit(self, choice: _Choice, times: Array) -> Shifted:
        k, row, draw, branch = choice
        tapes = self._tapes
        time = float(times[row])
        if k < len(self._terms):
            assert isinstance(tapes.propagator, TrotterPropagator)
            rotations = self._experiment.backend.takes_rotations(tapes.propagator.widest)
            pieces, factor = tapes.propagator.shifted(
                tapes.evolved(time), tapes.wires, self._terms[k], draw, rotations
            )[branch]
            return tapes.vendor_preparation, pieces, factor
        place = self._gate_of(k)
        op = self._ops[place]
        factor, shift = self._rule(place)[branch]
        # A shift can break a symmetry, so each shifted state is tapered in its own right.
        if (place, branch) not in self._states:
            moved = qml.ops.functions.bind_new_parameters(op, [op.data[0] + shift])
            ops = [*self._ops[:place], moved, *self._ops[place + 1 :]]
            self._states[place, branch] = tapes.for_state(ops)
        return *self._experiment.from_state(self._states[place, branch], time), float(factor)

    def _rule(self, k: int) -> Array:
        return qml.gradients.generate_shift_rule(self._ops[k].parameter_frequencies[0])

    @staticmethod
    def _draws(times: Array) -> int:
        """Each parameter gets as many circuits as the experiment had, for a two-term rule."""
        return max(int(np.count_nonzero(times)) // 2, 1)


def _check_same(coming: Round, times: Array, phases: Array, options: Options) -> None:
    """A stored round serves any cotangent that draws its rows, and no other."""
    if not (np.array_equal(coming.times, times) and np.array_equal(coming.phases, phases)):
        raise CheckpointError(
            f"{options.checkpoint} holds the gradient of a different function of the peaks. It is "
            "untouched. Repeat its call, or use a new path."
        )


def _has_shift_rule(op: Operator) -> bool:
    return op.num_params == 1 and op.ndim_params == (0,) and op.has_generator
