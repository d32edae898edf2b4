"""Sends an experiment's circuits to a PennyLane device, by the fastest path that skips nothing."""

import copy
import threading
from collections.abc import Iterator
from functools import cached_property, partial
from itertools import pairwise, permutations

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .._checks import Array, Window
from ..circuits.propagator import ControlledEvolution, Pieces, describe, gates_in, vendor_gates
from ..circuits.selection import Selection
from ..circuits.tapes import Entries, HadamardTapes, check_count, check_size, check_steps
from ..device.simulators import simulator_of
from ..errors import LimitError
from ..execution.bill import GateCounter
from ..execution.experiment import Circuits, Experiment, GroundBound, Placement, Stepping
from ..execution.service import Order, Service
from ..operators.reference import NoReferenceError
from ..operators.states import is_noisy
from ..simulation.base import Simulator
from ..vendors.backend import Backend
from ..vendors.queued import Queued
from .base import PADDING
from .problems import Problem, TrotterProblem

# The direct path shares each gate among the steps and circuits, so its batches can hold more.
_BATCH_GATES_DIRECT = 2_000_000
# A sweep is cut into batches of about this long, and of at most this many circuits.
_BATCH_SECONDS = 1.0
_BATCH_SWEPT = 20_000
# PennyLane's queuing and its simulators' state are not thread-safe. Waiting for a vendor is.
_PENNYLANE = threading.RLock()
# A vendor's fee for a circuit is that of tens or hundreds of shots, so this many are a mistake.
_MANY_SINGLE_SHOTS = 100
# A transform is probed on every pair among this many wires, and elsewhere on neighbours.
_PROBED = 8
# A layout is chosen for circuits of a time of so many steps, between at most so many pairs.
_SAMPLED_STEPS = 16
_SAMPLED_PAIRS = 3
# A dry run tells of an option that leaves at most this share of the gates.
_WORTH_TELLING = 2 / 3
# A reference suits lattices. Past so many terms, trying one would take most of a dry run's time.
_MOST_COMPARED = 1000
_LOOSE_BOUND = (
    "The Trotter step comes from a bound, which is very loose for so many terms. "
    "QMEGS(precision=...) measures the error instead, and can take far fewer gates."
)


class DeviceExperiment(Experiment):
    """A problem's tapes at one step, on one backend."""

    def __init__(self, problem: Problem, stepping: Stepping | None, backend: Backend) -> None:
        self.pairs = problem.pairs
        self.sectors = problem.sectors
        self.real = problem.real
        # Between two states, Z(-t) is the conjugate of Z(t) only if all is real.
        self.reverses = not backend.ideal or (len(self.pairs) > self.n_states and not self.real)
        self.any_phase = self.n_states == 1
        self.noisy = not backend.ideal
        self.tapes = HadamardTapes(
            problem.preparation, problem.propagator(stepping), backend.wires, self.reverses
        )
        self.problem = problem
        self.backend = backend
        self._bounds = problem.bounds
        self._states = problem.preparations
        self._ready = dict[int, list[Operator]]()
        self._entries = Entries(self.tapes, problem.preparations, self.pairs)
        self.origin = f"{'Cross' * (self.n_states > 1)}HadamardTest({problem}, on {backend.name})"
        self.integer_times = problem.bounds is None
        self.traced = problem.is_traced
        self.stepping = stepping
        self._others = dict[float, Experiment]()
        vars(self).update(problem.details(stepping))
        self.paid = self.circuit_fee = not backend.simulator
        self.queued = isinstance(backend, Queued)
        self.counted = backend.counted
        self._recounted: dict[tuple[float, int], int] = {}
        self._placement: Placement | None = None
        self.ideal = backend.ideal
        self.states = problem.start.records if problem.start else None
        self.probe_norm = problem.probe_norm
        self.exact = backend.asked_for_means
        self.shot_range = (backend.min_shots, backend.circuit_shots)
        if isinstance(backend, Queued) and len(backend.layers) > 1:
            self.copies = len(backend.transformed(self._probe())[0])

    def identity(self) -> object:
        preparation = [describe(op) for op in self.tapes.preparation]
        others = [[*map(describe, ops)] for ops in self._states[1:]]
        return [self.tapes.propagator.identity(), preparation, self.backend.identity(), *others]

    def at_step(self, step: float) -> Experiment:
        assert self.stepping is not None
        if step != self.step and step not in self._others:
            with qml.QueuingManager.stop_recording():
                other = type(self)(self.problem, self.stepping._replace(step=step), self.backend)
            self._others[step] = other
        return self._others.get(step, self)

    def bounded(self, tolerance: float) -> Experiment:
        with qml.QueuingManager.stop_recording():
            stepping = self.problem.stepping(tolerance, like=self.stepping)
            return type(self)(self.problem, stepping, self.backend)

    def guess(self) -> float | None:
        problem = self.problem
        if not (isinstance(problem, TrotterProblem) and problem.outlook.simple):
            return None
        return problem.outlook.shift(bool(self.stepping and self.stepping.split))

    def likely_spectrum(self, one_level: bool) -> tuple[Array, Array] | None:
        if not isinstance(self.problem, TrotterProblem) or self.n_states > 1:
            return None
        return self.problem.outlook.likely_spectrum(one_level)

    def notes(self) -> list[str]:
        return self.problem.start.notes() if self.problem.start else []

    def ground_bound(self) -> GroundBound | None:
        return self.problem.ground_bound

    def settings(self) -> object:
        with _PENNYLANE, qml.QueuingManager.stop_recording():
            return self.backend.fingerprint(self._probe)

    def _probe(self) -> QuantumScript:
        """Each gate that vendors take, on every wire and on pairs of them.

        It is no circuit of the experiment's, so that a better synthesis leaves checkpoints valid.
        """
        *_, ancilla = wires = self.tapes.wires
        pairs = [*permutations(wires[-_PROBED:], 2), *pairwise(wires)]
        ops = [gate(wire) for wire in wires for gate in (qml.Hadamard, qml.X, qml.Y, qml.Z)]
        ops += [gate(1.0, wire) for wire in wires for gate in (qml.RX, qml.RY, qml.RZ)]
        ops += [op for pair in pairs for op in (qml.CNOT(pair), qml.IsingZZ(1.0, pair))]
        return QuantumScript(ops, [qml.expval(qml.Z(ancilla))], shots=1000, trainable_params=[])

    def for_workers(self) -> Experiment:
        # Each copy of a device object would start from the same random state.
        twin = copy.copy(self)
        vars(twin).pop("problem", None)
        twin._others = {}
        twin.exact = self.backend.simulator and self.backend.analytic
        return twin

    def gate_counter(self) -> GateCounter | None:
        if not self.tapes.propagator.for_vendors:
            return None
        sampled = self.tapes.propagator.sampled
        recounts = self.backend.recounts and not sampled
        two_qubit = self._machines_gates if recounts else self._entries.two_qubit_gates
        return GateCounter(two_qubit, self._entries.logical_counts, sampled)

    def _machines_gates(self, times: Array, numbers: Array) -> Array:
        keys = list(zip(times.tolist(), (numbers % len(self.pairs)).tolist(), strict=True))
        self.placement()
        with _PENNYLANE, qml.QueuingManager.stop_recording():
            for time, entry in set(keys) - self._recounted.keys():
                # A first-order formula runs backwards as its mirror image, which routes otherwise.
                ways = (1, -1) if self.stepping and self.stepping.order == 1 else (1,)
                circuits = (self._entries[entry].whole(way * time) for way in ways)
                self._recounted[time, entry] = max(map(self.backend.two_qubit_gates, circuits))
        return np.array([self._recounted[key] for key in keys], np.int64)

    def placement(self) -> Placement | None:
        def sample() -> Pieces:
            time = _SAMPLED_STEPS * (self.step or 1)
            entries = range(min(len(self.pairs), _SAMPLED_PAIRS))
            with _PENNYLANE, qml.QueuingManager.stop_recording():
                return [each for k in entries for each in self._entries[k].whole(time)]

        placement = self.backend.placement(sample)
        if placement != self._placement:
            self._placement = copy.deepcopy(placement)
            self._recounted = {}
        return placement

    def place(self, placement: Placement) -> None:
        self.backend.place(placement)

    def most_shots(self, time: float) -> float:
        limit = self.backend.gate_limits()[1]
        if limit == np.inf:
            return self.shot_range[1]
        entries = np.arange(len(self.pairs))
        gates = self._entries.counts(np.full(entries.size, time), entries)[:, 0].max()
        return min(self.shot_range[1], limit // gates)

    def cheaper(self, t_max: float) -> str:
        problem = self.problem
        count = self.gate_counter()
        if not (count and t_max and isinstance(problem, TrotterProblem) and self.n_states == 1):
            return ""
        if problem.paulis.large:
            return _LOOSE_BOUND if self.bias and problem.evolution.step is None else ""
        if problem.paulis.n_terms > _MOST_COMPARED:
            return ""
        if problem.reference or is_noisy(problem.preparation):
            return ""
        try:
            other = problem.with_reference(zeros := "0" * len(problem.wires))
        except NoReferenceError:
            return ""
        backend = self.backend.unplaced()
        with qml.QueuingManager.stop_recording():
            whole = self.stepping and self.stepping._replace(split=False)
            other_count = DeviceExperiment(other, whole, backend).gate_counter() or count
        now, then = (
            int(each(np.array([t_max]), np.zeros(1, int))[0]) for each in (count, other_count)
        )
        if then > _WORTH_TELLING * now or then == now:
            return ""
        return f'With reference="{zeros}", the deepest circuit would have {then:,} at this step.'

    def window(self, depth: float) -> Window:
        if self._bounds is None:
            return -np.pi, np.pi
        width = self._bounds[1] - self._bounds[0] or 1.0
        margin = PADDING / max(depth, 1 / width) + self.bias
        return self._bounds[0] - margin, self._bounds[1] + margin

    def check(self, circuits: Circuits) -> None:
        if not len(circuits):
            return
        self.backend.check_shots(circuits.shots)
        check_steps(self.tapes.propagator, float(circuits.times[-1]))
        if is_noisy(self.tapes.preparation) and (self.paid or self.backend.direct):
            raise ValueError("The state holds a noise channel. Use device='default.mixed'.")
        with qml.QueuingManager.stop_recording():
            self._check_size(circuits)

    def advice(self, circuits: Circuits) -> str | None:
        if (n := np.count_nonzero(circuits.shots == 1)) < _MANY_SINGLE_SHOTS:
            return None
        return (
            f"{n:,} circuits of one shot each are about to go to {self.backend.name}. Vendors "
            "charge for each circuit, so fewer samples with more shots each cost far less: lower "
            "n_samples, and set shots to 100 or more."
        )

    def _check_size(self, circuits: Circuits) -> None:
        t_max = float(circuits.times[-1])
        self.backend.check_memory()
        if self.tapes.propagator.sampled:
            check_count(self.tapes.gate_counts(t_max)[0], t_max)
        each = ([(self._preparation(k), 1), *self.pieces(t_max, k)] for k in set(circuits.entries))
        longest = max(each, key=gates_in)
        check_size(longest, t_max)
        if self.paid:
            self._check_limits(circuits, longest)
            self.placement()

    def _check_limits(self, circuits: Circuits, longest: Pieces) -> None:
        gates = self._gates(circuits)
        backend = self.backend
        sizes = {"gates": gates.max(), "gates times shots": (gates * circuits.shots).max()}
        if excess := [
            f"{size:,} {unit}, and the limit of {backend.name} is {limit:,}"
            for (unit, size), limit in zip(sizes.items(), backend.gate_limits(), strict=True)
            if size > limit
        ]:
            raise LimitError(
                f"A circuit would have {'. It would have '.join(excess)}. Lower the depth, or "
                "take a longer step."
            )
        backend.check_bytes(longest)

    def _gates(self, circuits: Circuits) -> Array:
        """The gates in each circuit: exact if they are paid for, and otherwise a quick estimate."""
        if self.paid:
            return self._entries.counts(circuits.times, circuits.entries)[:, 0]
        longest = circuits.times[-1]
        gates: Array = check_size(self.pieces(longest), longest) * circuits.times / longest
        prepared = np.array([len(self._preparation(k)) for k in range(len(self.pairs))])
        return gates + self.tapes.propagator.gate_weight + prepared[circuits.entries]

    def group(self, circuits: Circuits) -> Array:
        gates = self._gates(circuits)
        backend = self.backend
        most_gates = _BATCH_GATES_DIRECT if self.backend.direct else backend.batch_gates
        limits = np.array([backend.batch_circuits, most_gates, backend.batch_shots])
        kinds = circuits.shots * (not self.exact and not backend.mixes_shots)
        numbers = np.zeros(len(circuits), int)
        number = 0
        held = np.zeros(3)
        kind = None
        order = np.argsort(kinds, kind="stable")
        # A queue is sent its longest circuits first.
        for k in order[::-1] if isinstance(backend, Queued) else order:
            load = self.copies * np.array([1, gates[k], circuits.shots[k]])
            if kinds[k] != kind or (held + load > limits).any():
                number = number + 1
                held = np.zeros(3)
                kind = kinds[k]
            numbers[k] = number
            held = held + load
        return numbers

    def service(self) -> Service | None:
        return self.backend.service() if isinstance(self.backend, Queued) else None

    def order(self, circuits: Circuits, seed: int) -> Order:
        assert isinstance(self.backend, Queued)
        self.placement()
        with _PENNYLANE, qml.QueuingManager.stop_recording():
            return self.backend.order(self._tapes(circuits, circuits.shots), seed)

    def _means(self, circuits: Circuits, shots: Array, seed: int) -> Array:
        with _PENNYLANE, qml.QueuingManager.stop_recording():
            tapes = list(self._tapes(circuits, shots))
            if not self.paid:
                return self.backend.execute(tapes, seed)
        return self.backend.execute(tapes, seed)

    def _tapes(self, circuits: Circuits, shots: Array) -> Iterator[QuantumScript]:
        times, phases = circuits.signed
        keys = list(zip(times.tolist(), circuits.entries.tolist(), strict=True))
        pieces = self._all_pieces(keys)
        for (time, k), phase, n in zip(keys, phases, shots.tolist(), strict=True):
            yield self._entries[k].assemble(
                self._preparation(k), self.backend.marked(pieces[time, k]), time, phase, n
            )

    def _all_pieces(self, keys: list[tuple[float, int]]) -> dict[tuple[float, int], Pieces]:
        return {key: self.pieces(*key) for key in dict.fromkeys(keys)}

    def simulator(self) -> Simulator:
        """The register's simulator, for adjoint derivatives."""
        return simulator_of(self.tapes.propagator, self._states)

    def pieces(self, time: float, entry: int = 0) -> Pieces:
        """The evolution, in the form that the device takes."""
        return self._pieces_of(self._entries[entry], time)

    def from_state(self, tapes: HadamardTapes, time: float) -> tuple[list[Operator], Pieces]:
        """The preparation's gates and the evolution, for the tapes of another state."""
        return tapes.vendor_preparation, self._pieces_of(tapes, time)

    def _pieces_of(self, tapes: HadamardTapes, time: float) -> Pieces:
        if self.backend.takes_rotations(tapes.propagator.widest):
            return tapes.propagator.for_simulator(tapes.evolved(time), tapes.wires)
        return tapes.propagator.for_hardware(tapes.evolved(time), tapes.wires)

    def _preparation(self, entry: int) -> list[Operator]:
        """The state's operations, decomposed and validated once for all the circuits."""
        tapes = self._entries[entry]
        if not self.backend.untouched_simulator:
            return tapes.vendor_preparation
        if entry not in self._ready:
            tape = QuantumScript(tapes.tapered_preparation, [qml.expval(qml.Z(tapes.wires[-1]))])
            (checked,), _ = self.backend.device.preprocess_transforms()([tape])
            self._ready[entry] = list(checked.operations)
        return self._ready[entry]


class SweepExperiment(DeviceExperiment):
    """Hadamard tests on qmegs.qubit, where a tape holds its whole evolution as one operation."""

    def _check_size(self, circuits: Circuits) -> None:
        for simulator in self._simulators():
            simulator.plan(circuits.times[-1])

    def foresee(self, circuits: Circuits) -> None:
        """A problem that is too large to simulate still has a bill."""

    def group(self, circuits: Circuits) -> Array:
        # Batches go in order of time, so each carries on from the last.
        longest = circuits.times[-1]
        simulators = self._simulators()
        seconds = circuits.times / longest * sum(each.plan(longest) for each in simulators)
        order = np.unique(circuits.times, return_inverse=True)[1]
        seconds += order * sum(each.seconds_a_time for each in simulators)
        return seconds // _BATCH_SECONDS + np.arange(len(circuits)) // _BATCH_SWEPT

    def simulator(self) -> Simulator:
        return self._simulators()[0]

    def _simulators(self) -> list[Simulator]:
        """One for the states of each sector."""
        simulator = partial(self.backend.device.simulator, self.tapes.propagator)
        return [*map(simulator, self._sectors.values())]

    def _all_pieces(self, keys: list[tuple[float, int]]) -> dict[tuple[float, int], Pieces]:
        shared = {time: self.pieces(time) for time in {time for time, _ in keys}}
        return {key: shared[key[0]] for key in keys}

    def pieces(self, time: float, entry: int = 0) -> Pieces:
        evolved = self.tapes.evolved(time)
        return [([ControlledEvolution(self.tapes.propagator, evolved, self._wires)], 1)]

    def from_state(self, tapes: HadamardTapes, time: float) -> tuple[list[Operator], Pieces]:
        return vendor_gates(tapes.preparation), self.pieces(time)

    @cached_property
    def _wires(self) -> qml.wires.Wires:
        return qml.wires.Wires(self.tapes.wires)

    @cached_property
    def _sectors(self) -> dict[int, list[list[Operator]]]:
        states = list(zip(self.sectors or (0,), self._states, strict=True))
        return {label: [ops for own, ops in states if own == label] for label, _ in states}

    def _preparation(self, entry: int) -> list[Operator]:
        if self.n_states == 1:
            return self.tapes.preparation
        if entry not in self._ready:
            label = self.sectors[self.pairs[entry][0]]
            bra, ket = (self.sectors[:k].count(label) for k in self.pairs[entry])
            self._ready[entry] = [Selection(self._sectors[label], (bra, ket), self._wires)]
        return self._ready[entry]
