"""IBM's machines and the Aer simulator, through pennylane-qiskit."""

import copy
from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from .backend import Backend, private_copy


class Aer(Backend):
    def _configure(self, device: Device) -> None:
        self.simulator, self.batch_circuits = True, 100
        self.analytic, self.exact_on_request = device._is_state_backend, self.created

    def _submit(self, device: Device, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        if self.created and not tapes[0].shots:
            device = qml.device(self.name, wires=len(self.wires), method="statevector")
        # One fixed seed would repeat the same random numbers in every batch.
        device = private_copy(device)
        mixed = (device.run_args.get("seed_simulator", 0) + seed) % 2**31
        device.target_device.run_args = {**device.run_args, "seed_simulator": mixed}
        return super()._submit(device, tapes, seed)


class QiskitRemote(Backend):
    max_shots = 10_000_000
    analytic = False

    def _configure(self, device: Device) -> None:
        self.simulator, self.batch_circuits, self.machine = False, 1, device.backend.name

    def _submit(self, device: Device, tapes: Sequence[QuantumScript], seed: int) -> ResultBatch:
        # An expectation would go to IBM's Estimator, which picks its own shots and mitigates them.
        sampled = [t.copy(measurements=[qml.probs(t.measurements[0].wires)]) for t in tapes]
        results = super()._submit(copy.copy(device), sampled, seed)
        return [np.ravel(probabilities) @ [1, -1] for probabilities in results]
