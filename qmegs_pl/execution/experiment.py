"""A source made ready to run, and the batches that it runs."""

from __future__ import annotations

import hashlib
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypedDict

import numpy as np
from scipy.stats import binom

from .._checks import Array, Window
from ..round import Known
from ..signal import INSTANT, Signal, cost_of, distinct_circuits
from .bill import Bill, GateCounter, Gates, bill_of, total
from .service import Order, Service


@dataclass(frozen=True)
class Batch:
    """Rows that are measured together.

    Attributes:
        shots: 0 asks for an exact mean.
        draws: One uniform number a row. A simulator turns it into that row's shots, so results do
            not depend on how rows are batched, or on where a batch runs.
        numbers: Each row's place in its round.
    """

    times: Array
    phases: Array
    shots: Array
    draws: Array
    numbers: Array

    def __getitem__(self, rows: Array) -> Batch:
        return Batch(*(column[rows] for column in vars(self).values()))

    @property
    def seed(self) -> int:
        return int(self.draws[0] * (2**31 - 1))


class Stepping(NamedTuple):
    """A product formula.

    Attributes:
        measured: Whether its shift is not bounded, but found from shorter steps.
        split: Whether half of the diagonal terms run in the middle of a step.
    """

    order: int
    step: float
    measured: bool = False
    split: bool = False


class Circuits:
    """The distinct circuits behind some rows, in order of time, with their shots pooled.

    Attributes:
        entries: Each circuit's pair of states, by its place among the experiment's.
        index: Each row's circuit, or -1 if it needs none.
        signs: The sign that turns a circuit's outcome into its row's.
        merged: Whether each row shares the circuit of an earlier one.
        backwards: Whether each row is really run backwards in time.
        directions: -1 for a circuit that evolves backwards, with its phase negated too, else 1.
    """

    def __init__(self, rows: Batch, reverses: bool, pairs: Sequence[tuple[int, int]]) -> None:
        entries = rows.numbers % len(pairs)
        crossed = np.array([bra != ket for bra, ket in pairs])[entries]
        times = np.where(crossed & (rows.times == 0), INSTANT, rows.times)
        self.backwards = reverses & (times < 0)
        at, turns, index, self.signs = distinct_circuits(
            times, rows.phases, self.backwards, entries
        )
        idle = np.count_nonzero(at == 0)
        self.times = at[idle:]
        self.phases = turns[idle:]
        self.shots = np.bincount(index, rows.shots)[idle:].astype(np.int64)
        self.directions = np.where(np.bincount(index, self.backwards)[idle:], -1.0, 1.0)
        self.index = np.maximum(index - idle, -1)
        self.merged = times != 0
        firsts = np.unique(index, return_index=True)[1]
        self.merged[firsts] = False
        self.entries = entries[firsts][idle:]

    def __len__(self) -> int:
        return self.times.size

    @property
    def signed(self) -> tuple[Array, Array]:
        """The times and phases to run."""
        return self.directions * self.times, self.directions * self.phases


class Placement(TypedDict):
    """What stays the same on a machine for a whole run, so that its noise does.

    Attributes:
        qubits: The qubit of each wire of the register, and then the ancilla's.
        decoupling: Whether dynamical decoupling is on, unless the user has set it.
    """

    qubits: list[int]
    decoupling: bool


class GroundBound(NamedTuple):
    """A state's mean energy, with words for that state, and for how to reach a lower level."""

    energy: float
    state: str
    remedy: str


class Experiment(ABC):
    """A source whose Trotter step is fixed. It can be pickled and sent to a worker.

    Attributes:
        any_phase: Whether single rows can be asked for, and not only X, Y pairs.
        exact: Whether `run` gives exact means, from which the shots are then drawn here.
        reverses: Whether negative times really run backwards, as they must on a device that may be
            noisy. A stray phase on the ancilla is even in time, and an energy's is odd.
        ideal: Whether it is known to have no noise but its shots.
        traced: Whether a derivative is being taken through it.
        paid: Whether a batch may cost money, so that it must never be sent twice.
        queued: Whether its circuits go through a vendor's queue.
        circuit_fee: Whether each circuit may be charged for, so that a round should have few.
        shot_range: The fewest and the most shots that a circuit may have.
        copies: How many circuits a vendor is sent for each of ours.
        pairs: The states, as (bra, ket), between which every time and phase is measured. A round's
            rows go through them in turn.
        kind: "signal", "gradient" if the rows are shifted circuits, or "observable".
        counted: For a bill, what its two-qubit gates are.
        probe_norm: ⟨O†O⟩, if the state is that of a probe O.
        states: For each state that was chosen for the user, its record for a checkpoint.
    """

    origin: str = ""
    counted: str = ""
    integer_times: bool = False
    bias: float = 0.0
    bias_from: str = ""
    stepping: Stepping | None = None
    step: float | None = None
    step_limit: float | None = None
    bias_order: int | None = None
    any_phase: bool = True
    exact: bool = True
    reverses: bool = False
    ideal: bool = False
    traced: bool = False
    paid: bool = False
    queued: bool = False
    circuit_fee: bool = False
    shot_range: tuple[float, float] = (1, np.inf)
    copies: int = 1
    kind: str = "signal"
    pairs: tuple[tuple[int, int], ...] = ((0, 0),)
    sectors: tuple[int, ...] = ()
    real: bool = False
    noisy: bool = False
    probe_norm: float | None = None
    states: list[dict[str, Any] | None] | None = None

    @property
    def n_states(self) -> int:
        return len(self.sectors) or 1

    def _stand_in_for(self, other: Experiment) -> None:
        """Take every attribute that is listed above from another experiment."""
        for name in Experiment.__annotations__:
            setattr(self, name, getattr(other, name))

    @abstractmethod
    def window(self, depth: float) -> Window | None:
        """The energies to search at this depth."""

    def run(self, times: Array, phases: Array, shots: Array, seed: int) -> Array:
        """The means of circuits with times other than 0. ``shots`` is 0 for an exact mean."""
        raise TypeError(f"{self.origin} is run only through its measure method.")

    @abstractmethod
    def identity(self) -> object:
        """What tells this experiment from another, as nested lists of arrays and plain values."""

    def at_step(self, step: float) -> Experiment:
        """The same experiment at another step, where ``stepping`` is measured."""
        raise TypeError(f"{self.origin} has no Trotter step.")

    def variant(self, known: Known) -> Experiment:
        """The experiment that a round asks for, in a run of several."""
        return self.at_step(known["steps"]) if known.get("steps") else self

    def bounded(self, tolerance: float) -> Experiment:
        """The same experiment at a step whose bound is within a tolerance."""
        return self

    def guess(self) -> float | None:
        """c in the Trotter shift c·step², if the state is simple enough to guess it."""
        return None

    def likely_spectrum(self, one_level: bool) -> tuple[Array, Array] | None:
        """Levels and weights to rehearse a run on, which may ask for ``one_level`` only."""
        return None

    def placement(self) -> Placement | None:
        """Where its wires lie on a machine that is compiled for here."""
        return None

    def place(self, placement: Placement) -> None:  # noqa: B027
        """Take an earlier `placement` as its own."""

    def cheaper(self, t_max: float) -> str:
        """Any option that would save many of the deepest circuit's gates, in words."""
        return ""

    def most_shots(self, time: float) -> float:
        """The most shots that a circuit of this length may have."""
        return self.shot_range[1]

    def notes(self) -> list[str]:
        """What a reader of the results should know of the initial state."""
        return []

    def ground_bound(self) -> GroundBound | None:
        """An energy that the ground level cannot exceed, if one is known."""
        return None

    def settings(self) -> object:
        """The device's settings that change the data, in the form of `identity`.

        They are kept apart because checkpoints of version 1 know only the identity.
        """
        return []

    def attributes(self) -> dict[str, str]:
        """For a user's source, a digest of each value that it holds. Measuring may change some."""
        return {}

    def check(self, circuits: Circuits) -> None:  # noqa: B027
        """Refuse, before anything runs, what the device cannot do."""

    def foresee(self, circuits: Circuits) -> None:
        """`check`, for a dry run."""
        self.check(circuits)

    def advice(self, circuits: Circuits) -> str | None:
        """A warning to give before these circuits are paid for."""
        return None

    def gate_counter(self) -> GateCounter | None:
        """What counts gates. It holds no device, so it may be kept and pickled."""
        return None

    def bill(self, circuits: Circuits, gates: bool = True) -> Bill:
        cost = cost_of(circuits.times, circuits.shots, circuits.times > 0)
        once = bill_of(cost, self.gates(circuits) if gates else None, circuits.shots)
        return total([replace(once, note=once.note or self.counted)] * self.copies)

    def gates(self, circuits: Circuits) -> Gates | None:
        """All the counts for each circuit, if there are hardware circuits."""
        count = self.gate_counter()
        if count is None or (two_qubit := self.two_qubit_gates(circuits)) is None:
            return None
        return count.beside(two_qubit, circuits.times, circuits.entries)

    def two_qubit_gates(self, circuits: Circuits) -> Array | None:
        """The count in each circuit, if there are hardware circuits."""
        count = self.gate_counter()
        return count(circuits.times, circuits.entries) if count else None

    def service(self) -> Service | None:
        """The vendor's queue, if circuits go through one by `order`, and not through `run`."""
        return None

    def order(self, circuits: Circuits, seed: int) -> Order:
        """The circuits as one job for `service`."""
        raise TypeError(f"{self.origin} has no queue.")

    def circuits(self, rows: Batch) -> Circuits:
        return Circuits(rows, self.reverses, self.pairs)

    def for_workers(self) -> Experiment:
        """A form whose copies on several workers draw independent shots."""
        return self

    def group(self, circuits: Circuits) -> Array:
        """The batch of each circuit, numbered in the order to run."""
        return np.zeros(len(circuits), int)

    def batches(self, rows: Batch, size: int | None) -> list[Array]:
        """The rows of each batch, of at most ``size`` circuits.

        Equal circuits stay together, and times of 0 join the first batch.
        """
        circuits = self.circuits(rows)
        if not len(circuits):
            return [np.arange(rows.times.size)]
        number = self.group(circuits).astype(np.int64) * len(circuits)
        if size:
            order = np.argsort(number, kind="stable")
            number[order] += (
                np.arange(order.size) - number[order].searchsorted(number[order])
            ) // size
        number = np.append(number, number.min())[circuits.index]
        order = np.argsort(number, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(number[order])) + 1)

    def measure(self, batch: Batch) -> Signal:
        """Run each distinct circuit once, and share its shots among its rows."""
        circuits = self.circuits(batch)
        found = np.empty(0)
        if len(circuits):
            found = self._means(circuits, circuits.shots * (not self.exact), batch.seed)
            if np.shape(found) != (len(circuits),) or not np.isfinite(found).all():
                raise RuntimeError("The device returned empty or non-finite results.")
        return self.signal(batch, found)

    def _means(self, circuits: Circuits, shots: Array, seed: int) -> Array:
        return self.run(*circuits.signed, shots, seed)

    def signal(self, batch: Batch, found: Array) -> Signal:
        """A batch's rows, given the mean of each of its circuits."""
        circuits = self.circuits(batch)
        means = np.cos(batch.phases)
        real = circuits.index >= 0
        means[np.abs(means) < 1e-15] = 0
        if len(circuits):
            share = _sampled if self.exact else _shared_out
            means[real] = circuits.signs[real] * share(found, circuits.index[real], batch[real])
        bras, kets = np.array(self.pairs)[batch.numbers % len(self.pairs)].T
        return Signal(
            batch.times,
            batch.phases,
            batch.shots,
            means,
            merged=circuits.merged,
            backwards=circuits.backwards,
            bras=bras,
            kets=kets,
            **self.details(),
        )

    def details(self) -> dict[str, Any]:
        """What a signal remembers of this experiment."""
        names = ("origin", "integer_times", "bias", "bias_from", "step", "step_limit", "bias_order")
        of_states = ("sectors", "real", "noisy", "probe_norm")
        return {name: getattr(self, name) for name in (*names, *of_states)}


def digest(value: object) -> str:
    """A hash of nested values, which ignores memory addresses and the last bits of floats."""
    if isinstance(value, list | tuple):
        content = ",".join(map(digest, value)).encode()
    elif isinstance(value, np.ndarray):
        parts = np.array([value.real, value.imag], float)
        exponent = np.frexp(np.abs(parts).max(initial=0) * 1.01)[1]
        content = (np.round(np.ldexp(parts, 36 - exponent)) + 0.0).tobytes() + b"%d" % exponent
    else:
        content = re.sub(r" at 0x[0-9a-fA-F]+", "", str(value)).encode()
    return hashlib.sha256(content).hexdigest()


def _sampled(exact: Array, index: Array, batch: Batch) -> Array:
    means = np.clip(exact[index], -1, 1)
    shot = batch.shots > 0
    zeros = binom.ppf(batch.draws[shot], batch.shots[shot], (1 + means[shot]) / 2)
    means[shot] = 2 * np.maximum(zeros, 0) / batch.shots[shot] - 1
    return means


def _shared_out(pooled: Array, index: Array, batch: Batch) -> Array:
    """Deal each circuit's outcomes at random to the rows that asked for them."""
    means = np.clip(pooled[index], -1, 1)
    rng = np.random.default_rng(batch.seed)
    for circuit in np.flatnonzero(np.bincount(index, batch.shots > 0) > 1):
        shots = batch.shots[index == circuit]
        zeros = (1 + np.clip(pooled[circuit], -1, 1)) / 2 * shots.sum()
        # A mitigated or rounded mean is no count of outcomes, so every row keeps it as it is.
        if abs(zeros - round(zeros)) < 1e-6:
            dealt = rng.multivariate_hypergeometric(shots, round(zeros))
            means[index == circuit] = 2 * dealt / shots - 1
    return means
