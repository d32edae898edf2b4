"""What the devices behind a vendor's queue share: from tapes to an order, and back to means."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from .._checks import Array
from ..execution.service import Order, Reading, Service
from .backend import Backend


class Queued(Backend, ABC):
    """A device whose plugin only translates. Its `service` sends the jobs and fetches them.

    A plugin's own ``execute`` keeps a job's id to itself, and loses it if anything interrupts it.
    """

    @abstractmethod
    def service(self) -> Service:
        """The queue, with the device's credentials."""

    @abstractmethod
    def _request(self, tapes: list[QuantumScript], seed: int) -> Any:
        """One job in the vendor's form, by the plugin's translation."""

    def _outcomes(self, found: Array, shots: list[int], seed: int) -> Array:
        """The means over the shots, given what the vendor returned."""
        return found

    def order(self, tapes: Iterable[QuantumScript], seed: int) -> Order:
        sent = list[QuantumScript]()
        joins = list[tuple[slice, Callable]]()
        for tape in tapes:
            made, join = self.transformed(tape)
            joins.append((slice(len(sent), len(sent) + len(made)), join))
            sent += made
        qubits = [*map(self._qubit, sent)]
        shots = [tape.shots.total_shots or 0 for tape in sent]

        def finish(readings: list[Reading]) -> tuple[Array, Array]:
            found, counts = np.reshape(readings, (-1, 2)).T
            means = self._outcomes(found, shots, seed)
            counts = np.where(np.isnan(counts), shots, counts)
            if (tracker := self.device.tracker).active:
                ran = np.isfinite(means)
                tracker.update(batches=1, executions=int(ran.sum()), shots=int(ran @ counts))
                tracker.record()
            joined = [
                join(tuple(means[part]))[0] if np.isfinite(means[part]).all() else np.nan
                for part, join in joins
            ]
            shares = np.divide(counts, shots, out=np.ones(len(shots)), where=np.array(shots) > 0)
            return np.array(joined, float), np.array([shares[part].min() for part, _ in joins])

        return Order(self._request(sent, seed), qubits, finish)

    def _qubit(self, tape: QuantumScript) -> int:
        wire = tape.measurements[0].wires[0]
        if len(tape.measurements) > 1 or not qml.equal(tape[-1], qml.expval(qml.Z(wire))):
            raise ValueError(
                f"On {self.name}, a transform must leave one expectation of Z to be measured, "
                f"but it left {tape.measurements}."
            )
        return int(self.device.wires.index(wire))


def mean_of(outcomes: Iterable[tuple[int, float]]) -> float:
    """⟨Z⟩ from bits and their weights, which need not sum to 1. NaN if there are none."""
    weights = [0.0, 0.0]
    for bit, weight in outcomes:
        weights[bit] += weight
    return (weights[0] - weights[1]) / sum(weights) if sum(weights) else np.nan
