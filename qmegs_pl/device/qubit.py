"""A simulator that runs a whole experiment for the price of its longest circuit."""

from collections.abc import Sequence
from itertools import chain
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.devices.preprocess import validate_device_wires
from pennylane.measurements import ShotsLike
from pennylane.operation import Operator
from pennylane.tape import QuantumScript
from pennylane.typing import Result, TensorLike
from pennylane.wires import WiresLike

from .._checks import Array
from ..circuits.propagator import ControlledEvolution, Propagator
from ..circuits.selection import Selection
from ..operators.states import is_noisy
from ..simulation.base import Preparations, Simulator
from ..simulation.memory import require
from .prefixes import run_sharing
from .simulators import simulator_of

# The work of this many propagators is kept, since a run may alternate between four Trotter steps.
_KEPT_PROPAGATORS = 4
# Each has a simulator for every sector of its states. This bounds their memory.
_KEPT_SIMULATORS = 16
# Lightning holds a state of complex doubles, and one copy of it.
_BYTES_AN_AMPLITUDE = 32
# The gates of a Hadamard test that is written out, each of which Lightning has a kernel for.
_NATIVE_GATES = frozenset(
    [qml.PauliRot, qml.RX, qml.RY, qml.RZ, qml.IsingZZ, qml.Hadamard, qml.X, qml.CNOT]
)

Config: TypeAlias = ExecutionConfig | None
Tapes: TypeAlias = Sequence[QuantumScript]


class _Test(NamedTuple):
    """A tape of the form: preparation and H, or a selection; controlled evolution, RZ, H, ⟨Z⟩."""

    preparation: list[Operator]
    selection: Selection | None
    evolution: ControlledEvolution
    turn: float


@simulator_tracking
@single_tape_support
class QMEGSQubit(Device):
    """The ``qmegs.qubit`` device.

    Hadamard tests that share a state and an evolution are simulated together, on the system
    register alone, and their shots are drawn from the ancilla's exact probabilities. Tests written
    out gate by gate share their common beginning. Every other circuit goes to Lightning.

    Args:
        wires: A number of wires, their labels, or None for whichever a circuit uses.
        shots: The default shots, as for any device.
        seed: A seed, or ``"global"`` to draw one from NumPy's global generator.
    """

    def __init__(
        self, wires: WiresLike = None, shots: ShotsLike = None, seed: Any = "global"
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        seed = np.random.randint(2**31) if isinstance(seed, str) and seed == "global" else seed
        self._rng = np.random.default_rng(seed)
        self._lightning = qml.device("lightning.qubit", wires=wires, seed=self._rng)
        self._simulators: list[tuple[Propagator, Preparations, Simulator]] = []

    @property
    def name(self) -> str:
        return "qmegs.qubit"

    def __getstate__(self) -> dict[str, object]:
        state = {**self.__dict__, "_simulators": []}
        del state["_lightning"]
        return state

    def __setstate__(self, state: dict[str, object]) -> None:
        self.__dict__.update(state)
        self._lightning = qml.device("lightning.qubit", wires=self.wires, seed=self._rng)

    def setup_execution_config(
        self, config: Config = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        return self._lightning.setup_execution_config(config, circuit)

    def preprocess_transforms(self, execution_config: Config = None) -> qml.CompilePipeline:
        if execution_config is not None and execution_config.gradient_method == "adjoint":
            return self._lightning.preprocess_transforms(execution_config)
        # Decomposing waits until `execute` knows which gates are really needed.
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(validate_device_wires, self.wires, name=self.name)
        return pipeline

    def execute(self, circuits: Tapes, execution_config: Config = None) -> Result:
        results: list[Result] = [None] * len(circuits)
        groups: dict[tuple, list[tuple[int, _Test]]] = {}
        others = []
        with qml.QueuingManager.stop_recording():
            for k, tape in enumerate(circuits):
                if (test := _recognise(tape)) is None:
                    others.append(k)
                    continue
                states = test.selection.hyperparameters["states"] if test.selection else None
                propagator = test.evolution.hyperparameters["propagator"]
                # An experiment's tapes share these very objects. An operator's own hash rounds
                # its angles, and so could join two states that differ.
                key = (propagator, test.evolution.wires, id(states), *map(id, test.preparation))
                groups.setdefault(key, []).append((k, test))
            for members in groups.values():
                means = self._means([test for _, test in members])
                for (k, _), mean in zip(members, means, strict=True):
                    results[k] = self._read_out(mean, circuits[k].shots)
            tapes = [circuits[k] for k in others]
            for tape in tapes:
                n_wires = len(self.wires or tape.wires)
                require(_BYTES_AN_AMPLITUDE * 2**n_wires, f"Simulating {n_wires} qubits")
            for j, result in run_sharing(tapes, lambda t: self._delegate(t, execution_config)):
                results[others[j]] = result
        return tuple(results)

    def simulator(self, propagator: Propagator, states: Preparations) -> Simulator:
        """The simulator of some states, with whatever work earlier batches left in it."""
        for known, held, simulator in self._simulators:
            if known is propagator and _same(held, states):
                return simulator
        latest = list(dict.fromkeys([propagator, *(known for known, _, _ in self._simulators)]))
        kept = latest[:_KEPT_PROPAGATORS]
        self._simulators = [each for each in self._simulators if each[0] in kept]
        simulator = simulator_of(propagator, states)
        self._simulators = [(propagator, states, simulator), *self._simulators][:_KEPT_SIMULATORS]
        return simulator

    def _means(self, tests: list[_Test]) -> Array:
        """The exact means of tests that share their states and their propagator."""
        preparation, selection, evolution, _ = tests[0]
        positions = {wire: q for q, wire in enumerate(evolution.wires)}
        states = [[op.map_wires(positions) for op in preparation]]
        pairs = np.zeros((2, len(tests)), int)
        if selection:
            states = selection.hyperparameters["states"]
            pairs = np.transpose(
                [each.selection.hyperparameters["pair"] for each in tests if each.selection]
            )
        asked = np.array([test.evolution.hyperparameters["time"] for test in tests], float)
        times, index = np.unique(np.abs(asked), return_inverse=True)
        overlaps = self.simulator(evolution.hyperparameters["propagator"], states).overlaps(times)
        # Z(-t) is the adjoint of Z(t).
        values = np.where(asked < 0, overlaps[index, *pairs[::-1]].conj(), overlaps[index, *pairs])
        return (values * np.exp(1j * np.array([test.turn for test in tests]))).real

    def _read_out(self, mean: float, shots: qml.measurements.Shots) -> Result:
        if not shots:
            return mean
        chance = min(max((1 + mean) / 2, 0.0), 1.0)
        means = tuple(np.float64(2 * self._rng.binomial(n, chance) / n - 1) for n in shots)
        return means if shots.has_partitioned_shots else means[0]

    def _delegate(self, tape: QuantumScript, config: Config) -> Result:
        if config is not None and config.gradient_method == "adjoint":
            return self._lightning.execute(tape, config)
        if _is_native(tape):
            # Preprocessing would break each rotation into several gates, and take far longer.
            return self._lightning.execute(tape)
        options = {}
        if config is not None:
            mcm = config.mcm_config
            options = {"mcm_method": mcm.mcm_method, "postselect_mode": mcm.postselect_mode}
        return qml.execute([tape], self._lightning, diff_method=None, **options)[0]

    def supports_derivatives(
        self, execution_config: Config = None, circuit: QuantumScript | None = None
    ) -> bool:
        return self._lightning.supports_derivatives(execution_config, circuit)

    def supports_vjp(
        self, execution_config: Config = None, circuit: QuantumScript | None = None
    ) -> bool:
        return self._lightning.supports_vjp(execution_config, circuit)

    def compute_derivatives(self, circuits: Tapes, execution_config: Config = None) -> Result:
        return self._lightning.compute_derivatives(circuits, execution_config)

    def execute_and_compute_derivatives(
        self, circuits: Tapes, execution_config: Config = None
    ) -> Result:
        return self._lightning.execute_and_compute_derivatives(circuits, execution_config)

    def compute_vjp(
        self, circuits: Tapes, cotangents: TensorLike, execution_config: Config = None
    ) -> Result:
        return self._lightning.compute_vjp(circuits, cotangents, execution_config)


def _same(first: Preparations, second: Preparations) -> bool:
    return [*map(len, first)] == [*map(len, second)] and all(
        a is b or qml.equal(a, b, rtol=0, atol=0)
        for a, b in zip(chain(*first), chain(*second), strict=True)
    )


def _is_native(tape: QuantumScript) -> bool:
    """Whether Lightning runs it as it stands: a state, plain gates, and the mean of one Z."""
    gates = tape.operations
    if gates and type(gates[0]) is qml.StatePrep and gates[0].batch_size is None:
        gates = gates[1:]
    return _reads_one_z(tape) and all(map(_is_native_gate, gates))


def _is_native_gate(op: Operator) -> bool:
    if type(op) is qml.PauliRot and not op.hyperparameters["pauli_word"].strip("I"):
        return False
    return type(op) in _NATIVE_GATES and all(isinstance(angle, float) for angle in op.data)


def _reads_one_z(tape: QuantumScript) -> bool:
    return (
        len(tape.measurements) == 1
        and type(reading := tape.measurements[0]) is qml.measurements.ExpectationMP
        and type(reading.obs) is qml.Z
    )


def _recognise(tape: QuantumScript) -> _Test | None:
    ops = tape.operations
    if len(ops) < 4 or type(ops[-3]) is not ControlledEvolution or not _reads_one_z(tape):
        return None
    *preparation, first, evolution, turn, last = ops
    (reading,) = tape.measurements
    *register, ancilla = evolution.wires.labels
    selects = type(first) is Selection and not preparation and first.wires == evolution.wires
    shaped = (
        (selects or (type(first) is qml.Hadamard and first.wires.labels == (ancilla,)))
        and type(last) is qml.Hadamard
        and type(turn) is qml.RZ
        and np.ndim(turn.data[0]) == 0
        and all(op.wires.labels == (ancilla,) for op in (turn, last, reading.obs))
        and all(wire in register for op in preparation for wire in op.wires.labels)
        and not is_noisy(preparation)
        and not any(isinstance(op, qml.ops.MidMeasure) for op in preparation)
    )
    return (
        _Test(preparation, first if selects else None, evolution, float(turn.data[0]))
        if shaped
        else None
    )
